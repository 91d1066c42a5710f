"""Make the plan for one group of planes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deblur_cli.analysis.sky import sky_map
from deblur_cli.analysis.survey import Survey
from deblur_cli.base.types import Array
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.execute.plan import Plan
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import Plane
from deblur_cli.methods.registry import METHODS
from deblur_cli.planning import budget
from deblur_cli.planning.blurs import blur_for, registered
from deblur_cli.planning.choice import choose_method
from deblur_cli.planning.noise import at_least_rounding, data_doubt, noise_of, resolve_noise, rounded
from deblur_cli.planning.trials import best_lambda, shared_stop
from deblur_cli.planning.weight import Evidence, gather_evidence
from deblur_cli.settings.method_options import parse_options
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

_STAR_ITERATIONS = 34
_CAMERA_GRAIN = 0.5
_WRONG_BLUR = (
    "the picture has detail that this blur would have removed; "
    "check the blur, or leave it out to have it estimated"
)


@dataclass(frozen=True)
class Frame:
    """One exposure. Its settings hold a blur that needs no estimate."""

    survey: Survey
    settings: Settings
    known_noise: Noise | None = None
    """The noise that a simulation added."""
    blur_doubt: float = 0


@dataclass
class Planned:
    plan: Plan
    settings: Settings
    """The settings with every decision written in: they give this plan again."""
    reason: str
    shifts: list[list[float]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def make_plan(
    frames: Sequence[Frame],
    original: Survey,
    memory: budget.Memory,
    reference: Scaled | None = None,
    extras: Mapping[str, Array] | None = None,
) -> Planned:
    """`original` surveys the input itself, which in a simulation is not the first frame."""
    survey, settings = frames[0].survey, frames[0].settings
    planes = [frame.survey.planes[0] for frame in frames]
    blurs = [
        blur_for(frame.settings.blur, plane.source, plane.index("C"))
        for frame, plane in zip(frames, planes, strict=True)
    ]
    moved = [
        registered(blur, plane, planes[0], blurs[0])
        for blur, plane in zip(blurs[1:], planes[1:], strict=True)
    ]
    specs, noises = zip(*map(_noise, frames), strict=True)
    used = {"volume": len(blurs[0].shape) == 3, "pixel-bounds": bool({"lower", "upper"} & set(extras or ()))}
    name, reason = choose_method(
        settings, original, [feature for feature in used if used[feature]], bool(noises[0].slope)
    )
    plan = Plan(
        name,
        parse_options(METHODS[name].module.Options, name, settings.set),
        (blurs[0], *(blur for blur, _ in moved)),
        noises,
        survey.full_scale,
        bounds=_bounds(settings, original, bool(noises[0].slope)),
        boundary=settings.boundary,
        strength=settings.strength,
        doubt=_doubt(frames),
        span=_span(original),
        curve=settings.curve_for(survey.source.camera),
        grain=_grain(settings, survey, name),
        mends_hot_pixels=name in ("learned", "tv")
        and len(frames) == 1
        and not (survey.measurement or used["volume"]),
        ceiling=survey.ceiling or (survey.burnt_out if name == "rl" else None),
        fill=settings.fill,
        untouched=len(frames) == 1
        and settings.blur.family == "none"
        and settings.noise == NoiseSpec("sigma", 0),
    )
    reason = "not run: there is nothing to undo" if plan.untouched else reason
    planned = Planned(plan, settings, reason, [shift for _, shift in moved])
    if not plan.untouched:
        evidence = gather_evidence(plan, survey)
        if evidence.contradicts_blur and not frames[0].blur_doubt:
            planned.warnings.append(_WRONG_BLUR)
        plan = replace(plan, contrast=evidence.contrast, halo=budget.choose_halo(plan, evidence.quadratic))
        planned.plan = replace(plan, tile=budget.choose_tile(plan, planes[0], settings.tile, memory))
        _choose_background(planned, survey, original)
        _choose_weight(planned, evidence, planes, reference, extras)
        if planned.plan.tile and METHODS[name].stops_early and not _has_fixed_stop(planned.plan):
            _set(planned, shared_stop(planned.plan, planes))
    planned.settings = _resolved(planned, specs[0] if len(specs) == 1 else NoiseSpec("frames", cells=specs))
    return planned


def _noise(frame: Frame) -> tuple[NoiseSpec, Noise]:
    if frame.known_noise:
        return frame.settings.noise, at_least_rounding(frame.known_noise, frame.survey)
    spec = resolve_noise(frame.settings.noise, frame.survey)
    return spec, noise_of(spec, frame.survey)


def _doubt(frames: Sequence[Frame]) -> float:
    given = frames[0].settings.doubt
    if not isinstance(given, str):
        return given
    return round(max(0.0 if f.known_noise else max(f.blur_doubt, data_doubt(f.survey)) for f in frames), 2)


def _grain(settings: Settings, survey: Survey, method: str) -> float:
    if not isinstance(settings.grain, str):
        return settings.grain
    return _CAMERA_GRAIN if method == "learned" and survey.source.camera else 0.0


def _bounds(settings: Settings, survey: Survey, photons: bool) -> tuple[float, float]:
    if not isinstance(settings.bounds, str):
        return settings.bounds
    capped = (
        not (survey.measurement or photons or settings.depth == "float")
        and survey.range.high <= survey.full_scale
    )
    return 0.0 if survey.range.low >= 0 else -math.inf, survey.full_scale if capped else math.inf


def _span(survey: Survey) -> tuple[float, float]:
    low, high = survey.range.low / survey.full_scale, survey.range.high / survey.full_scale
    if low >= 0 and 0.3 <= high <= 1:
        return 0, 1
    low = min(low, 0)
    return low, low + max(high - low, 1e-6) * (1.2 if high < 0.3 else 1)


def _choose_background(planned: Planned, survey: Survey, original: Survey) -> None:
    """The floor lies one σ under the sky, so that the sky's own noise needs no stars to explain it."""
    plan, given = planned.plan, planned.settings.background
    if not isinstance(given, str):
        planned.plan = replace(
            plan, background=np.full((1, 1, 1), given), bounds=(max(plan.bounds[0], given), plan.bounds[1])
        )
    elif given == "auto" and plan.method == "rl" and (original.is_star_field or len(plan.reach) == 3):
        plane, noise = survey.planes[0], plan.noises[0]
        sky = sky_map(plane, max(96, 4 * plan.reach[-1]))
        if len(plan.reach) == 3:
            sky = sky.min((1, 2), keepdims=True)
        sigma = np.sqrt(np.maximum(noise.slope * sky + noise.floor, 0)) if noise.slope else noise.sigma
        floor = np.maximum(sky - sigma, plan.bounds[0])
        is_flat = len(plan.reach) == 2
        planned.plan = replace(plan, background=floor if is_flat else floor[:, None], follows_glow=is_flat)
    if plan.method == "rl" and original.is_star_field and not _has_fixed_stop(plan):
        # Stars go on sharpening long after the fit has stopped improving.
        _set(planned, {"iterations": max(1, round(_STAR_ITERATIONS * plan.strength))})


def _choose_weight(
    planned: Planned,
    evidence: Evidence,
    planes: list[Plane],
    reference: Scaled | None,
    extras: Mapping[str, Array] | None,
) -> None:
    method, given = METHODS[planned.plan.method], planned.settings.lambda_
    if method.rule is None:
        if given != "auto":
            planned.warnings.append(f"{method.name} has no λ, so the one given is ignored; use --strength")
        return
    if getattr(planned.plan.options, "mu", None) == "auto":
        _set(planned, {"mu": rounded(evidence.weight("tv") * method.scale / planned.plan.strength)})
    automatic = rounded(evidence.weight(method.rule) / planned.plan.strength)
    planned.plan = replace(planned.plan, lambda_=automatic if isinstance(given, str) else given)
    if given == "best" and reference:
        planned.plan = replace(planned.plan, lambda_=best_lambda(planned.plan, planes, reference, extras))


def _has_fixed_stop(plan: Plan) -> bool:
    return bool(plan.options.iterations or getattr(plan.options, "schedule", None))


def _set(planned: Planned, options: Mapping[str, Any]) -> None:
    planned.plan = replace(planned.plan, options=replace(planned.plan.options, **options))
    plain = {key: list(value) if isinstance(value, tuple) else value for key, value in options.items()}
    planned.settings = replace(planned.settings, set={**planned.settings.set, **plain})


def _resolved(planned: Planned, noise: NoiseSpec) -> Settings:
    plan = planned.plan
    return replace(
        planned.settings,
        method=plan.method,
        noise=noise,
        doubt=plan.doubt,
        lambda_="auto" if plan.lambda_ is None else plan.lambda_,
        bounds=plan.bounds,
        full_scale=plan.full_scale,
        light="linear" if plan.curve else "stored",
        curve=plan.curve or "auto",
        grain=plan.grain,
        tile=max(*plan.tile, 32) if plan.tile else "none",
    )
