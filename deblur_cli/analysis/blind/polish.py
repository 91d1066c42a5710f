"""Correct a kernel against the picture that the learned prior restores under it.

That picture fits whatever kernel it was given, so a least-squares step falls short, and is noisy. A
small network, which has learned what real paths and lenses draw, turns the step into a better kernel.
"""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.analysis.blind.kernel_fit import Match, cleaned
from deblur_cli.analysis.blind.shake import Shake
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.methods import learned
from deblur_cli.methods.parts.data_term import DataTerm
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur

PLANES = 11
# The learned prior is told of at least this much noise, so that it does not follow a wrong kernel.
_LEAST_NOISE = 0.015
# The least room around a kernel, where lost ends of a path can be found.
_ROOM = 7
# Unbounded steps are taken under these multiples of the usual ridge, and shown with these gains.
_FREE_STEPS = ((2, 4), (40, 20))
# What is cleaned off the network's kernel, as a share of its path's brightness.
_HAZE = 0.01


def polished(shake: Shake, kernel: Array, rounds: int) -> tuple[Array, float]:
    """As `corrected` answers in the last round."""
    polish, loss = Polish(shake, kernel), 0.0
    for _ in range(rounds):
        kernel, loss = corrected(polish.evidence(kernel))
    return kernel, loss


class Polish:
    def __init__(self, shake: Shake, kernel: Array) -> None:
        """The margins are sized, and first filled, for this kernel."""
        self.shake = shake
        self.layout = Layout.of(shake.light.shape, tuple(side + 4 for side in kernel.shape), "unknown")
        self.basis, self.gaps = Fourier(self.layout.grid, np.float32), self.layout.embed(shake.lamps, True)
        power, penalty = abs(self.basis.response(kernel)) ** 2, 0.02 * self.basis.laplacian
        self.data = fill_gaps(self.layout.extend(shake.light), self.gaps, self.basis, power, penalty, 8)

    def evidence(self, kernel: Array) -> Array:
        """What the network is shown. The first plane is the kernel, in units of its brightness."""
        side = -(-(max(kernel.shape) + 2 * _ROOM) // 8) * 8
        kernel = kernels.resized(kernel.astype(np.float32), (side - 1, side - 1))
        shake, count = self.shake, np.count_nonzero(~self.gaps)
        sharp, residual = self._restored(kernel)
        match, ridge = Match(self.basis, sharp, residual, kernel.shape), count * shake.ridge() / shake.gain**2
        unit, step = float(np.sum(kernel**2)), match.fitted(kernel, ridge) - kernel
        images = [kernel / unit, np.sqrt(kernel.clip(0) / unit), 3 * step / unit]
        for share, gain in _FREE_STEPS:
            free, unknown = match.free_step(kernel, share * ridge)
            images += [np.arcsinh(gain * free / unit), 2 * unknown / unit]
        misfit = float(np.sum(residual**2)) / count * (shake.gain / shake.noise) ** 2
        levels = [
            math.log(unit / 0.03),
            math.log(shake.noise / 0.015),
            math.log(count / 6e4),
            math.log(misfit + 0.01),
        ]
        flat = np.ones((len(levels), side, side)) * np.reshape(levels, (-1, 1, 1)) / 2
        return np.concatenate([kernels.resized(np.array(images), (side, side)), flat], dtype=np.float32)

    def _restored(self, kernel: Array) -> tuple[Array, Array]:
        shake, operator = self.shake, self.layout.operator([Blur.uniform(kernel)], [1], np.float32)
        noise = max(shake.noise, _LEAST_NOISE) / shake.stored_gain
        curve = None if shake.curve == STRAIGHT else shake.curve
        problem = Problem(operator, DataTerm(self.data[None]), noise=noise, doubt=1, curve=curve)
        *_, last = learned.solve(problem, learned.Options())
        prediction = operator.forward(last.x)[0]
        self.data = np.where(self.gaps, prediction, self.data)
        return last.x[0], self.data - prediction


def corrected(evidence: Array) -> tuple[Array, float]:
    """The better kernel, and how many dB it is expected to lose against the true one."""
    (kernel,), (loss,) = run_network("polish", planes=evidence[None])
    return tidied(kernel.clip(0) if kernel.max() > 0 else evidence[0]), math.expm1(max(float(loss), 0))


def tidied(kernel: Array) -> Array:
    return kernels.roughly_centred(cleaned(kernel / kernel.sum(), _HAZE))
