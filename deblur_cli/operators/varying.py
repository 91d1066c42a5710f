"""Spatially varying blur as a sum of product-convolutions.

Ax = Σ mᵢ·(hᵢ ∗ x), or Σ hᵢ ∗ (mᵢ·x) where the source's place decides the PSF.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array, trailing
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis, Fourier
from deblur_cli.operators.convolution import mean_power
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur


class Varying(Operator):
    """A grid of PSFs, reduced to their mean and a few principal components.

    `places` holds the position of each row and column, from 0 to 1 across the whole frame.
    """

    def __init__(self, blur: Blur, basis: Basis, places: tuple[Array, Array]) -> None:
        self.basis, self.power = basis, mean_power(basis, blur.kernels)
        rows, cols, *shape = blur.kernels.shape
        cells = blur.kernels.reshape(rows * cols, -1)
        down, across = (
            interpolation(place, count, blur.layout)
            for place, count in zip(places, (rows, cols), strict=True)
        )
        self.scatters = blur.layout == "sources"
        # Kernels measured from stars are many and inexact, so a tile keeps fewer terms, for its own cells.
        shares, least = np.full(len(cells), 1 / len(cells)), 1e-3
        if self.scatters:
            shares, least = np.outer(down.mean(0), across.mean(0)).ravel(), 8e-3
        mean, used = shares @ cells, shares > 0
        _, sizes, parts = np.linalg.svd((cells - mean)[used] * shares[used, None] ** 0.5, full_matrices=False)
        self.mean = basis.response(mean.reshape(shape))
        self.terms = [
            (
                (down @ ((cells - mean) @ part).reshape(rows, cols) @ across.T).astype(basis.dtype),
                basis.response(part.reshape(shape)),
            )
            for part in parts[sizes > least * np.sqrt(shares @ np.sum(cells**2, 1))]
        ]

    def _forward(self, x: Array) -> Array:
        return (self._weigh_then_convolve if self.scatters else self._convolve_then_weigh)(x, np.asarray)

    def _adjoint(self, y: Array) -> Array:
        return (self._convolve_then_weigh if self.scatters else self._weigh_then_convolve)(y, np.conj)

    def _convolve_then_weigh(self, x: Array, turned: Callable[[Array], Array]) -> Array:
        spectrum = self.basis.forward(x)
        blurred = self.basis.inverse(spectrum * turned(self.mean))
        for weight, response in self.terms:
            blurred += weight * self.basis.inverse(spectrum * turned(response))
        return blurred

    def _weigh_then_convolve(self, x: Array, turned: Callable[[Array], Array]) -> Array:
        spectrum = self.basis.forward(x) * turned(self.mean)
        for weight, response in self.terms:
            spectrum += self.basis.forward(weight * x) * turned(response)
        return self.basis.inverse(spectrum)


def interpolation(places: Array, count: int, layout: str = "centres") -> Array:
    """Return the matrix that interpolates values at `count` nodes to `places` in 0..1."""
    if layout == "regions":
        return np.eye(count)[np.clip(places * count, 0, count - 1).astype(int)]
    position = places * (count - 1) if layout != "centres" else places * count - 0.5
    return np.maximum(1 - abs(position.clip(0, count - 1)[:, None] - np.arange(count)), 0)


# Layers that reach over this share of the grid use all of it, and share their transforms.
_WIDESPREAD = 0.45
# A place may change if blurred layers cast the first share of its light, and wholly from the second.
_SPILLS = (0.01, 0.25)
Penalty = Callable[[int, Basis], Array]
"""From a layer's label and a basis to a spectrum."""


@dataclass(frozen=True)
class _Layer:
    label: int
    weight: Array
    response: Array


@dataclass(frozen=True)
class _Group:
    """Layers that are transformed in the same window."""

    window: tuple[Any, ...]
    basis: Basis
    layers: list[_Layer]

    def spectrum(self, values: Array) -> Array:
        pads = [(0, size - side) for size, side in zip(self.basis.shape, values.shape[-2:], strict=True)]
        if any(extra for _, extra in pads):
            values = np.pad(values, [(0, 0)] * (values.ndim - 2) + pads)
        return self.basis.forward(values)

    def pixels(self, spectrum: Array) -> Array:
        rows, cols = self.layers[0].weight.shape
        return self.basis.inverse(spectrum)[..., :rows, :cols]


class SegmentedBlur(Operator):
    """`places` holds the position of each row and column, from 0 to 1 across the whole frame."""

    is_approximate = True

    def __init__(self, blur: Blur, basis: Basis, places: tuple[Array, Array]) -> None:
        assert blur.field is not None
        self.field, self.basis, self.places = blur.field, basis, places
        self.kernels = [kernels.trim(kernel, 2) for kernel in blur.kernels[:, 0, 0]]
        self.sharp, found = np.zeros(basis.shape, basis.dtype), defaultdict(list)
        for label, weight in self.field.weights(places):
            if label:
                bounds = self._bounds(weight, self.kernels[label])
                found[bounds].append((label, weight[tuple(slice(*span) for span in bounds)].copy()))
            else:
                self.sharp += weight
        self._groups = [self._group(bounds, layers) for bounds, layers in found.items()]
        self._hidden = basis.response(blur.typical)
        self.power = 0.9 * abs(self._hidden) ** 2 + 0.1 * self.field.areas[0] + 1e-4
        spill = self._scattered(np.ones(basis.shape, basis.dtype))
        self.uncovered = 1 - self.sharp - spill
        self.shares = ((spill - _SPILLS[0]) / (_SPILLS[1] - _SPILLS[0])).clip(1 - self.sharp, 1)
        """How far each pixel is touched by any blur."""

    @property
    def labels(self) -> list[int]:
        return [layer.label for group in self._groups for layer in group.layers]

    def wiener(self, residual: Array, penalty: Penalty, back: Array | None = None) -> Array:
        """The Wiener filter of each place's own kernel, applied to the residual.

        `back` is taken from the filter's numerator.
        """
        total = self.sharp * residual
        for group in self._groups:
            spectrum = group.spectrum(residual[group.window])
            taken = None if back is None else group.spectrum(back[group.window])
            for layer in group.layers:
                response = layer.response
                gain = 1 / (response.real**2 + response.imag**2 + penalty(layer.label, group.basis))
                pull = spectrum * (response.conj() * gain)
                total[group.window] += layer.weight * group.pixels(
                    pull if taken is None else pull - taken * gain
                )
        return total

    def _forward(self, x: Array) -> Array:
        behind = self.sharp * x + (1 - self.sharp) * self.basis.filter(x, self._hidden)
        return self.sharp * x + self._scattered(x) + self.uncovered * behind

    def _adjoint(self, y: Array) -> Array:
        through = self.uncovered * y
        total = self.sharp * (y + through) + self.basis.filter(
            (1 - self.sharp) * through, self._hidden.conj()
        )
        for group in self._groups:
            spectrum = group.spectrum(y[group.window])
            for layer in group.layers:
                total[group.window] += layer.weight * group.pixels(spectrum * layer.response.conj())
        return total

    def _scattered(self, x: Array) -> Array:
        total = np.zeros_like(x)
        for group in self._groups:
            part = x[group.window]
            spectra = (group.spectrum(layer.weight * part) * layer.response for layer in group.layers)
            total[group.window] += group.pixels(sum(spectra, np.zeros((), np.complex64)))
        return total

    def _bounds(self, weight: Array, kernel: Array) -> tuple[tuple[int, int], ...]:
        """Around the layer, with room for the reach of its Wiener filter."""
        bounds = []
        for axis, (size, width) in enumerate(zip(weight.shape, kernel.shape, strict=True)):
            lines, room = np.flatnonzero(weight.any(1 - axis)), width + 12
            bounds.append((max(int(lines[0]) - room, 0), min(int(lines[-1]) + room, size)))
        is_widespread = math.prod(stop - start for start, stop in bounds) > _WIDESPREAD * weight.size
        return tuple((0, size) for size in weight.shape) if is_widespread else tuple(bounds)

    def _group(self, bounds: Sequence[tuple[int, int]], layers: list[tuple[int, Array]]) -> _Group:
        shape = tuple(
            size if stop - start == size else next_fast_len(stop - start, real=True)
            for (start, stop), size in zip(bounds, self.basis.shape, strict=True)
        )
        basis = (
            self.basis if shape == self.basis.shape else Fourier(shape, self.basis.dtype, self.basis.tally)
        )
        return _Group(
            trailing(slice(*span) for span in bounds),
            basis,
            [_Layer(label, weight, basis.response(self.kernels[label])) for label, weight in layers],
        )
