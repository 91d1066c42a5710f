"""Estimate a free-form kernel, coarse to fine.

At each scale the picture is restored as a cartoon of a few strong edges, under an ℓ0 penalty on
its gradient (Xu, Zheng and Jia, 2013), and the kernel is then fitted to those edges.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.model import Array, Blur
from deblur_cli.operators.bases import Basis, Fourier
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels
from deblur_cli.solvers import learned
from deblur_cli.solvers.parts.data_term import DataTerm
from deblur_cli.solvers.parts.gaps import fill_gaps
from deblur_cli.solvers.problem import Problem

_STEP, _ROUNDS, _HAZE = 2**0.5, 5, 0.11


class Shake:
    def __init__(self, window: Array, noise: float) -> None:
        images = window[None]
        gain = 0.22 / max(float(images.std()), 1e-9)
        self.images, self.noise = (images - images.mean()) * gain + 0.5, noise * gain

    def estimate(self, size: int) -> Array:
        """A kernel of about `size` pixels a side at most."""
        return list(self._coarse_to_fine(size))[-1][1]

    def estimate_if_wider(self, size: int, least: int) -> Array | None:
        """None if the kernel is under `least` pixels at half size: the last two scales cost the most."""
        for scale, kernel in self._coarse_to_fine(size):
            if math.isclose(scale, 0.5) and max(kernel.shape) < least * scale:
                return None
        return kernel

    def _coarse_to_fine(self, size: int) -> Iterator[tuple[float, Array]]:
        levels = max(1, math.ceil(math.log(size / 4.5, _STEP)) + 1)
        weights = np.geomspace(6e-3, 1.2e-3, levels * _ROUNDS).reshape(levels, _ROUNDS)
        kernel = np.pad(np.ones((1, 1)), 1) + 0.15
        for level in range(levels):
            scale = _STEP ** (level + 1 - levels)
            kernel = _enlarged(kernel, _STEP if level else 1, int(size * scale) // 2 * 2 + 3)
            kernel = _refined(_shrunk(self.images, scale), kernel, self.noise * scale, weights[level])
            yield scale, kernel

    def enlarge(self, kernel: Array, factor: int, refine: bool) -> Array:
        """A kernel that was found on a binned copy of the picture, in this one's pixels."""
        kernel = _enlarged(kernel, factor, 301)
        fits = 3 * len(kernel) <= min(self.images.shape[1:])
        return (
            _refined(self.images, kernel, self.noise, np.full(4, 2e-3))
            if refine and fits
            else _cleaned(kernel)
        )

    def polish(self, kernel: Array, rounds: int) -> Array:
        """More rounds, with the learned prior's far better picture in place of the cartoon.

        That picture fits whatever kernel it was given, so a round moves only part of the way. All
        but the last are lengthened.
        """
        layout = Layout.of(self.images.shape[1:], tuple(side + 4 for side in kernel.shape), "unknown")
        data, seen = layout.extend(self.images), layout.embed(np.ones(self.images.shape, bool), False)
        ridge = data.size * (2.5e-5 + 1.5 * self.noise**2)
        for number in range(rounds):
            kernel = np.pad(kernel, 5)
            operator = layout.operator([Blur.uniform(kernel)], [1], np.float32)
            # After the first round, the margin holds a good guess.
            term = DataTerm(data, None if number else seen)
            *_, last = learned.solve(
                Problem(operator, term, noise=max(self.noise, 0.015), doubt=1), learned.Options()
            )
            data = np.where(seen, data, operator.forward(last.x))
            change = _best_kernel(operator.basis, last.x, data, kernel, ridge) - kernel
            kernel = (kernel + (2.2 if number < rounds - 1 else 1) * change).clip(0)
            kernel = _cleaned(kernel / kernel.sum(), float(np.clip(4 * self.noise, 0.04, _HAZE)))
        return kernel


def _shrunk(images: Array, scale: float) -> Array:
    from skimage.transform import resize

    shape = len(images), *(max(8, round(side * scale)) for side in images.shape[1:])
    return images if scale == 1 else resize(images, shape, order=1, anti_aliasing=True).astype(np.float32)


def _refined(images: Array, kernel: Array, noise: float, weights: Array) -> Array:
    layout = Layout.of(images.shape[1:], kernel.shape, "unknown")
    basis = Fourier(layout.grid, np.float32)
    data, gaps = layout.extend(images), layout.embed(np.zeros(images.shape[1:], bool), True)
    for weight in weights:
        response = basis.response(kernel)
        data = fill_gaps(data, gaps, basis, abs(response) ** 2, 0.02 * basis.laplacian, 2, rough=True)
        sharp = _cartoon(basis, data, response, max(float(weight), 3 * noise**2))
        blurred = np.where(gaps, basis.filter(sharp, response), data)
        fitted = _best_kernel(basis, sharp, blurred, kernel, data.size * (6e-5 + 2 * noise**2))
        kernel = kernels.resized(_cleaned(fitted), kernel.shape)
    return kernels.trimmed(kernel, 2)


def _cartoon(basis: Fourier, data: Array, response: Array, weight: float) -> Array:
    """min ‖k ∗ x − data‖² + weight·‖∇x‖₀, by half-quadratic splitting."""
    pull, power = basis.forward(data) * response.conj(), abs(response) ** 2
    x, coupling = data, 2 * weight
    while coupling < 100:
        edges = gradient(x, basis)
        edges *= np.einsum("i...,i...->...", edges, edges) > weight / coupling
        spectrum = pull + coupling * basis.forward(gradient_adjoint(edges, basis))
        x = basis.inverse(spectrum * (1 / (power + coupling * basis.laplacian)))
        coupling *= 2.5
    return x


def _enlarged(kernel: Array, factor: float, most: int) -> Array:
    """Centred and scaled up, with room to grow by a few pixels."""
    side = min(int(max(kernel.shape) * factor) // 2 * 2 + 7, most)
    places = (np.indices((side, side)) - side // 2) / factor + (
        np.array(kernel.shape) // 2 + kernels.centroid(kernel)
    )[:, None, None]
    grown = ndimage.map_coordinates(kernel, places, order=3, mode="grid-constant").clip(0)
    return grown / grown.sum()


def _best_kernel(basis: Basis, sharp: Array, blurred: Array, kernel: Array, ridge: float) -> Array:
    """min ‖k ∗ sharp − blurred‖² + ridge·(‖k‖² + ‖∇k‖²) over k ≥ 0, fitted on the images' gradients."""
    spectrum = basis.forward(sharp)
    of_gradients = spectrum.conj() * basis.laplacian
    auto, cross = (
        basis.inverse((of_gradients * other).sum(0)) for other in (spectrum, basis.forward(blurred))
    )

    def around_origin(image: Array, reach: Sequence[int]) -> Array:
        return image[
            np.ix_(*(np.arange(-r, r + 1) % size for r, size in zip(reach, image.shape, strict=True)))
        ]

    pull = around_origin(cross, [side // 2 for side in kernel.shape])
    small = Fourier(tuple(next_fast_len(2 * side, real=True) for side in kernel.shape), np.float32)
    curvature = small.response(around_origin(auto, [side - 1 for side in kernel.shape])).real + ridge * (
        1 + small.laplacian
    )
    pace, inner = 1 / max(float(curvature.max()), 1e-30), tuple(slice(0, side) for side in kernel.shape)
    padded, ahead = np.zeros(small.shape, np.float32), kernel
    for count in range(40):
        padded[inner] = ahead
        previous, kernel = (
            kernel,
            np.maximum(ahead - pace * (small.filter(padded, curvature)[inner] - pull), 0),
        )
        ahead = kernel + count / (count + 3) * (kernel - previous)
    return kernel / kernel.sum() if kernel.any() else kernels.resized(np.ones((1, 1)), kernel.shape)


def _cleaned(kernel: Array, haze: float = _HAZE) -> Array:
    """Without the faint haze and the stray specks that noise leaves."""
    smooth = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
    # The typical brightness of the path, not its peak: a pause must not hide the faint stretches.
    labels, count = ndimage.label(smooth > haze * np.sum(smooth**2), np.ones((3, 3)))
    masses = ndimage.sum_labels(kernel, labels, np.arange(count + 1))
    masses[0] = 0
    kernel = kernel * (masses >= 0.05 * masses.max())[labels]
    return kernels.trimmed(kernel / kernel.sum(), 2)
