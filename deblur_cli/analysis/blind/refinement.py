"""Refine a PSF against the picture that the learned prior restores under it.

That picture fits whatever PSF it was given, so a least-squares step falls short, and is noisy. A small
network, which has learned what real paths and lenses draw, turns the step into a better PSF.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.analysis.blind.kernel_fit import KernelFit, remove_noise_floor
from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY
from deblur_cli.methods import learned
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.convolution import Convolution
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels

PLANES = 11
# The learned prior is told of at least this much noise, so that it does not follow a wrong PSF.
_LEAST_NOISE = 0.015
# The least room around a PSF, where lost ends of a path can be found.
_ROOM = 7
# Newton steps are taken under these multiples of the usual weight, and shown with these gains.
_NEWTON_STEPS = ((2, 4), (40, 20))
# The noise floor of the network's PSF, as a share of its typical brightness.
_NOISE_FLOOR = 0.01


def refine_psf(scale: Multiscale, kernel: Array, rounds: int) -> Array:
    """Restore the patch and correct the PSF in turn, for so many rounds."""
    refiner = Refiner(scale, kernel)
    for _ in range(rounds):
        kernel = tidy_psf(correct_psf(refiner.evidence(kernel)))
    return kernel


class Refiner:
    """Restores a patch again and again. Its margins are sized, and first filled, for the given PSF."""

    def __init__(self, scale: Multiscale, kernel: Array) -> None:
        self.scale = scale
        layout = Layout.of(scale.linear.shape, tuple(side + 4 for side in kernel.shape), "unknown")
        self.basis = Fourier(layout.grid, np.float32)
        self.gaps = layout.embed(scale.lamps, True)
        power = abs(self.basis.response(kernel)) ** 2
        data = layout.extend(scale.gain * scale.linear)
        self.data = fill_gaps(data, self.gaps, self.basis, power, 0.02 * self.basis.laplacian, 8)

    def evidence(self, kernel: Array) -> Array:
        """Restore the patch under this PSF, and stack the network's input: the PSF, and steps from it."""
        # The network takes sides that are multiples of 8.
        side, scale = -(-(max(kernel.shape) + 2 * _ROOM) // 8) * 8, self.scale
        kernel = kernels.crop_or_pad(kernel.astype(np.float32), (side - 1, side - 1))
        sharp = self._restore(kernel)
        prediction = self.basis.filter(sharp, self.basis.response(kernel))
        self.data = np.where(self.gaps, prediction, self.data)
        residual, count = self.data - prediction, int(np.count_nonzero(~self.gaps))
        fit = KernelFit(self.basis, sharp, residual, kernel.shape)
        weight, unit = count * scale.kernel_weight(), float(np.sum(kernel**2))
        images = [
            kernel / unit,
            np.sqrt(kernel.clip(0) / unit),
            3 * (fit.solve(kernel, weight) - kernel) / unit,
        ]
        for multiple, gain in _NEWTON_STEPS:
            step, unconstrained = fit.newton_step(kernel, multiple * weight)
            images += [np.arcsinh(gain * step / unit), 2 * unconstrained / unit]
        # Each of these is near 1 on an ordinary patch.
        ratios = (
            unit / 0.03,
            scale.noise / 0.015,
            count / 6e4,
            np.sum(residual**2) / count / scale.noise**2 + 0.01,
        )
        levels = np.multiply.outer(np.log(ratios) / 2, np.ones((side, side)))
        return np.concatenate([kernels.crop_or_pad(np.array(images), (side, side)), levels], dtype=np.float32)

    def _restore(self, kernel: Array) -> Array:
        scale = self.scale
        problem = Problem(
            Convolution(kernel[None], self.basis),
            DataTerm(self.data[None] / scale.gain),
            noise=max(scale.noise, _LEAST_NOISE) / scale.encoded_gain,
            doubt=1,
            curve=None if scale.curve == IDENTITY else scale.curve,
        )
        *_, last = learned.solve(problem, learned.Options())
        return last.x[0] * scale.gain


def correct_psf(planes: Array) -> Array:
    """Run the network on its input, and return a better PSF that sums to 1, in the same place."""
    (kernel,), _ = run_network("refiner", planes=planes[None])
    kernel = kernel.clip(0) if kernel.max() > 0 else planes[0]
    return kernel / kernel.sum()


def tidy_psf(kernel: Array) -> Array:
    """Remove a PSF's noise floor, and centre it to the nearest pixel."""
    return kernels.recentre(remove_noise_floor(kernel, _NOISE_FLOOR))
