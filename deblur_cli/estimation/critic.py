"""Judge a kernel by the edges of the picture that it restores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.estimation.critic_input import critic_planes, trial_gain
from deblur_cli.model import Array
from deblur_cli.networks import run_network
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.layout import Layout
from deblur_cli.solvers.parts.gaps import fill_gaps

SMALLEST = 32


class Critic:
    """Lower scores are better. A difference of 1 is about 1 dB of error in the result."""

    def __init__(self, windows: Sequence[Array], noise: float, reach: int) -> None:
        # It was trained on pictures of ordinary contrast.
        low, high = np.quantile(windows, [0.005, 0.995])
        gain = (
            float(np.clip(0.55 / max(high - low, 1e-9), 1 / max(high - low, 1), 1e6))
            if not 0.4 < high - low < 1.2
            else 1.0
        )
        self.windows = np.stack(windows) * np.float32(gain)
        self.noise = float(np.clip(noise * gain, 0.3 / 255, 0.1))
        self.layout = Layout.of(windows[0].shape, (reach, reach), "unknown")
        self.basis = Fourier(self.layout.grid, np.float32)
        self.data = self.layout.extend(self.windows)
        self.gaps = self.layout.embed(np.zeros(windows[0].shape, bool), True)

    def with_margins(self, kernel: Array) -> Array:
        """The windows, with what this kernel expects past their borders."""
        power, penalty = (
            abs(self.basis.response(kernel)) ** 2,
            (60 * self.noise**2 + 1e-3) * self.basis.laplacian,
        )
        return fill_gaps(self.data, self.gaps, self.basis, power, penalty, steps=3, rough=True)

    def score(self, kernel: Array, data: Array | None = None) -> float:
        basis, response = self.basis, self.basis.response(kernel)
        data = self.with_margins(kernel) if data is None else data
        trials = self.layout.crop(basis.filter(data, trial_gain(basis, response, self.noise)))
        rim = min(10, (min(trials.shape[1:]) - SMALLEST) // 4)
        inner = (slice(rim, -rim or None),) * 2
        planes = [
            critic_planes(trial[inner], window[inner], self.noise)
            for trial, window in zip(trials, self.windows, strict=True)
        ]
        return float(run_network("critic", planes=np.stack(planes))[0].mean())
