"""From a tile's pixels and the plan to the problem that a solver takes, and back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.execute.plan import Plan
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import filled
from deblur_cli.methods.parts.data_term import DataTerm
from deblur_cli.methods.problem import Problem
from deblur_cli.methods.registry import METHODS, Method
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.layout import Layout
from deblur_cli.operators.varying import interpolation
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.kernels import halved

# In linear light the noise grows with the tone curve's slope. Weighting the fit by this power of the
# slope makes each kind of penalty act evenly on light and dark, as it does on stored values.
_SLOPE_POWER = {"tv": -1, "half-quadratic": -1, "coupling": -1, "quadratic": 0, "wiener": 0}


@dataclass(frozen=True)
class Patch:
    """One tile of every frame, in the file's units."""

    layout: Layout
    values: list[Array]
    missing: list[Array | None]
    extras: dict[str, Array] = field(default_factory=dict)
    """Per-pixel `lower` and `upper` bounds, and the penalty's `target`."""


def build_problem(plan: Plan, patch: Patch) -> Problem:
    method, layout = METHODS[plan.method], patch.layout
    gains = [plan.sigma / noise.sigma for noise in plan.noises]
    operator = layout.operator(plan.blurs, gains, method.dtype)
    terms = [
        _data_term(plan, layout, operator.basis, *frame)
        for frame in zip(patch.values, patch.missing, plan.noises, strict=True)
    ]
    data = terms[0] if len(terms) == 1 else _stacked(terms, gains)
    lower, upper = (
        _on_grid(plan, layout, patch.extras.get(name, bound))
        for name, bound in zip(("lower", "upper"), plan.bounds, strict=True)
    )
    background = None if plan.background is None else _working(plan, _spread(plan.background, layout))
    if data.clipped is not None and plan.bounds[1] == plan.full_scale:
        # Where pixels are clipped the scene is brighter than white. The result is clipped afterwards.
        upper = np.inf
    target = patch.extras.get("target")
    return Problem(
        operator,
        data,
        lambda_=plan.lambda_ or 0,
        noise=plan.sigma * method.scale / plan.full_scale,
        lower=lower,
        upper=upper,
        guess=None if len(terms) == 1 else terms[0].values,
        prior=None if target is None else layout.extend(_working(plan, target)),
        background=background,
        strength=plan.strength,
        doubt=plan.doubt,
        contrast=plan.contrast * method.scale,
        span=plan.span,
        curve=plan.curve,
        coarser=partial(_coarser, plan, patch),
    )


def file_values(plan: Plan, patch: Patch, x: Array) -> Array:
    """A solver's scene as the tile's pixels, in the file's units and inside the bounds."""
    x, scale = patch.layout.crop(x), METHODS[plan.method].scale
    x = plan.curve.to_stored(x / scale) * plan.full_scale if plan.curve else x * (plan.full_scale / scale)
    return x.clip(patch.extras.get("lower", plan.bounds[0]), patch.extras.get("upper", plan.bounds[1]), out=x)


def _working(plan: Plan, values: Array) -> Array:
    method = METHODS[plan.method]
    values = values.astype(method.dtype, copy=False)
    if plan.curve:
        return plan.curve.to_linear(values / plan.full_scale) * method.scale
    return values * (method.scale / plan.full_scale)


def _on_grid(plan: Plan, layout: Layout, bound: Array | float) -> Array | float:
    working = _working(plan, np.asarray(bound))
    if working.ndim == 0:
        return float(working)
    margins = [
        (b, size - span.stop) for b, size, span in zip(layout.before, layout.grid, layout.seen, strict=True)
    ]
    return np.pad(working, [(0, 0), *margins], "edge")


def _spread(coarse: Array, layout: Layout) -> Array:
    if coarse.size == 1:
        return coarse.reshape(())
    down, across = (interpolation(layout.places(axis), coarse.shape[axis]) for axis in (-2, -1))
    return down @ coarse @ across.T


def _data_term(
    plan: Plan, layout: Layout, basis: Basis, values: Array, missing: Array | None, noise: Noise
) -> DataTerm:
    method = METHODS[plan.method]
    stored = layout.extend(filled(values, missing))
    data = DataTerm(_working(plan, stored))
    if missing is not None or layout.has_margin:
        data.seen = layout.embed(np.ones(values.shape[1:], bool) if missing is None else ~missing, False)[
            None
        ]
    if plan.ceiling is not None and method.one_sided and values.max() >= plan.ceiling:
        data.clipped = layout.embed(values >= plan.ceiling, False)
    power = _slope_power(method) if plan.curve else 0
    if noise.slope or power:
        level = basis.filter(stored, np.exp(-basis.laplacian))
        variance = (noise.slope * level + noise.floor) / noise.sigma**2 if noise.slope else np.ones(())
        slope = plan.curve.slope(level / plan.full_scale) if plan.curve else 1
        precision = slope**power / variance.clip(0.03, 1e4)
        data.precision = precision.astype(method.dtype)
    if noise.slope and not plan.curve:
        unit = method.scale / plan.full_scale
        data.photons = noise.sigma**2 / noise.slope * unit, noise.floor / noise.slope * unit
    return data


def _slope_power(method: Method) -> int:
    return _SLOPE_POWER.get(method.rule or "", -2 if method.stops_early else 0)


def _stacked(terms: list[DataTerm], gains: list[float]) -> DataTerm:
    """The frames' terms as one, each frame scaled by its gain as the operator scales it."""
    first = terms[0].values

    def stack(name: str, absent: bool | np.generic) -> Array | None:
        parts = [getattr(term, name) for term in terms]
        if all(part is None for part in parts):
            return None
        return np.stack([np.broadcast_to(absent if part is None else part, first.shape) for part in parts])

    scale = np.array(gains, first.dtype).reshape(-1, *[1] * first.ndim)
    values = scale * np.stack([term.values for term in terms])
    data = DataTerm(
        values, stack("seen", True), stack("precision", first.dtype.type(1)), stack("clipped", False)
    )
    if all(term.photons for term in terms):
        k, offset = np.array([term.photons for term in terms], first.dtype).T.reshape(2, *scale.shape)
        data.photons = k * scale, offset * scale
    return data


def _coarser(plan: Plan, patch: Patch) -> Problem | None:
    """The same problem with half the rows and columns, or None if that would be too small."""
    layout = patch.layout
    if min(patch.values[0].shape[-2:]) < 16:
        return None
    frame = (*layout.frame[:-2], *(-(-size // 2) for size in layout.frame[-2:]))
    grid = (*layout.grid[:-2], *(-(-size // 2) for size in layout.grid[-2:]))
    first = [span.start - b for span, b in zip(layout.window[-2:], layout.before[-2:], strict=True)]
    window = (
        *(slice(0, size) for size in grid[:-2]),
        *(slice(f // 2, f // 2 + size) for f, size in zip(first, grid[-2:], strict=True)),
    )
    # The margin is halved with the rest, and is then simply missing data.
    values = [
        _means(layout.extend(filled(*frame_data)))
        for frame_data in zip(patch.values, patch.missing, strict=True)
    ]
    gaps = [
        _means(layout.embed(np.zeros(patch.values[0].shape[1:]) if gap is None else gap * 1.0, 1)) > 0
        for gap in patch.missing
    ]
    half = Patch(
        Layout(frame, window, grid, (0,) * len(grid), layout.rule),
        values,
        [gap if gap.any() else None for gap in gaps],
    )
    blurs = tuple(Blur(halved(blur.kernels), blur.layout) for blur in plan.blurs)
    return build_problem(replace(plan, blurs=blurs), half)


def _means(values: Array) -> Array:
    pads = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    even = np.pad(values, pads, "edge")
    return (even[..., ::2, ::2] + even[..., 1::2, ::2] + even[..., ::2, 1::2] + even[..., 1::2, 1::2]) / 4
