"""The fourth stage: say what was found and what was done."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from deblur_cli.base.version import __version__
from deblur_cli.engine.analysis import Analysis, Exposure
from deblur_cli.engine.decisions.noise import noise_of, resolve_noise
from deblur_cli.engine.naming import name_blur
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.render import Outcome
from deblur_cli.engine.report import (
    Aligned,
    Area,
    Channel,
    Estimate,
    Layer,
    Page,
    PageEstimate,
    RankedBlur,
    Restoration,
    Simulation,
    StarWidths,
    Verdict,
)
from deblur_cli.evaluate.metrics import Scaled, best_shift, scores
from deblur_cli.psf.field import Field
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import CONFIG_VERSION, Settings

Rows = Sequence[Sequence[Exposure]]
"""The frames of each channel."""
_PROGRAM = {"program": __version__}
_COUNTS = ("transforms", "products", "newton_steps", "cg_steps")
_DONE = re.compile("was (left|restored)")
_NOTHING_RESTORED = (
    "the part lacks this blur or is narrower than it, so nothing was changed; "
    "check the blur, or give a wider part"
)


def describe(analysis: Analysis, outcome: Outcome) -> Restoration:
    """Return the report of a restoration, with the plan as it was followed. A window gets no scores."""
    plan, solver, recipe = outcome.plan, outcome.solver, outcome.plan.leading
    analysis = replace(
        analysis, channels=tuple(channel.as_asked(plan.asked) for channel in analysis.channels)
    )
    rows = [channel.exposures for channel in analysis.channels]
    verdict = _verdict(rows)
    channels = tuple(
        Channel(own.method.name, _noise(own), own.lambda_, _blur_text([row]))
        for own, row in zip(plan.recipes, rows, strict=True)
    )
    warnings = [*_estimate_warnings(rows), *(text for own in plan.recipes for text in own.warnings)]
    warnings += () if plan.keeps_pixels else analysis.warnings
    warnings += _assumed_pinholes(analysis, rows, plan.asked)
    area = Area(recipe.roi.part.box, *recipe.roi.counts()) if recipe.roi else None
    if area and not area.pixels:
        warnings.append(_NOTHING_RESTORED)
    is_from_header = plan.asked.blur.needs_estimate and not plan.asked.simulate
    counts: dict[str, Any] = {key: solver.counts[key] for key in _COUNTS}
    report = Restoration(
        method=recipe.method.name,
        method_reason=recipe.reason,
        blur=_blur_text(rows),
        blur_name=name_blur(analysis.leading),
        blur_source="estimated" if verdict else "metadata" if is_from_header else "given",
        simulated=plan.asked.simulate,
        noise=_noise(recipe),
        lambda_=recipe.lambda_,
        boundary=recipe.degradation.boundary,
        full_scale=analysis.full_scale,
        seconds=analysis.seconds + plan.seconds + outcome.seconds,
        solve_seconds=solver.seconds,
        iterations=solver.iterations,
        converged=solver.converged,
        stop=solver.stop,
        objective=solver.objective,
        **counts,
        flux_in=None if plan.keeps_pixels else outcome.flux_in,
        flux_out=None if plan.keeps_pixels else outcome.flux_out,
        warnings=tuple(dict.fromkeys([*warnings, *outcome.warnings, *_losses(analysis, outcome)])),
        settings=plan.to_config() | _PROGRAM,
        estimate=verdict,
        area=area,
        layers=_layers(recipe.degradation.blur_specs[0], analysis),
        frame_shifts=recipe.degradation.shifts if len(analysis.observed) > 1 else None,
        channels=channels if len(channels) > 1 else None,
    )
    if outcome.image.pixels.shape != analysis.source.pixels.shape:
        return report
    report = replace(report, stars=_star_widths(analysis, outcome))
    return add_scores(report, analysis, Scaled(outcome.image, outcome.white), plan.asked.align)


def _star_widths(analysis: Analysis, outcome: Outcome) -> StarWidths | None:
    """Measure the first channel's stars alike in the input and in the result."""
    stats = analysis.channels[0].exposures[0].stats
    if not (stats.instrument and stats.stars and stats.is_star_field):
        return None
    planes = [replace(plane, source=outcome.image) for plane in stats.planes]
    after = replace(stats, planes=planes, full_scale=outcome.white).stars
    # The mean of two axes, or their sum where each colour of a mosaic has half its pixels.
    scale = 1 if analysis.source.mosaic else 0.5
    before = round(scale * sum(stats.stars.widths), 2)
    return StarWidths(len(stats.stars.fluxes), before, round(scale * sum(after.widths), 2) if after else None)


def add_scores(report: Restoration, analysis: Analysis, image: Scaled, align: bool) -> Restoration:
    """Return the report with PSNR and SSIM of the image against the reference, if there is one."""
    reference = analysis.reference
    if reference is None:
        return report
    after, before = scores(image, reference), _input_psnr(analysis)
    if align:
        down, right = shift = best_shift(image.source, reference.source)
        moved = scores(image, reference, shift=shift)
        report = replace(report, aligned=Aligned((right + 0, down + 0), moved.psnr, moved.ssim))
    gain = None if after.psnr is None or before is None else after.psnr - before
    return replace(report, **vars(after), psnr_input=before, isnr=gain)


def describe_pages(pages: Sequence[Restoration], asked: Settings) -> Restoration:
    """Join the reports of pages that were planned apart. The first restored one gives the figures."""
    if len(pages) == 1:
        return pages[0]
    totals: dict[str, Any] = {
        key: sum(getattr(page, key) for page in pages) for key in ("solve_seconds", *_COUNTS)
    }
    worst = min(pages, key=lambda page: page.converged)
    return replace(
        min(pages, key=is_left_alone),
        **totals,
        converged=worst.converged,
        stop=worst.stop,
        warnings=_page_warnings(pages),
        settings=asked.to_config() | _PROGRAM,
        pages=tuple(
            Page(page.method, page.noise, page.lambda_, page.blur, psnr=page.psnr, **_page_verdict(page))
            for page in pages
        ),
    )


def describe_page_estimates(pages: Sequence[Estimate]) -> Estimate:
    """Join the estimates of a document's pages. The first blurred page gives the figures."""
    if len(pages) == 1:
        return pages[0]
    return replace(
        min(pages, key=is_left_alone),
        seconds=sum(page.seconds for page in pages),
        warnings=_page_warnings(pages),
        pages=tuple(PageEstimate(blur=page.blur, noise=page.noise, **_page_verdict(page)) for page in pages),
    )


def is_left_alone(report: Restoration | Estimate) -> bool:
    """Return whether the blur was estimated, and none was found to undo."""
    return report.estimate is not None and report.estimate.sharp


def _page_verdict(page: Restoration | Estimate) -> dict[str, Any]:
    return {"verdict": page.estimate.verdict, "confidence": page.estimate.confidence} if page.estimate else {}


def _page_warnings(pages: Sequence[Restoration | Estimate]) -> tuple[str, ...]:
    """Give each warning once, with the numbers of its pages unless it holds for all."""
    warnings = []
    for text in dict.fromkeys(text for page in pages for text in page.warnings):
        numbers = [str(number) for number, page in enumerate(pages, 1) if text in page.warnings]
        place = f"page{'s' * (len(numbers) > 1)} {', '.join(numbers)}: "
        warnings.append(text if len(numbers) == len(pages) else place + text)
    return tuple(warnings)


def describe_simulation(analysis: Analysis, asked: Settings) -> Simulation:
    """Return the report of a simulation, whose settings repeat it."""
    exposure = analysis.leading
    assert exposure.added is not None
    return Simulation(
        blur=str(exposure.blur),
        noise=exposure.added.noise.sigma,
        boundary=asked.boundary,
        full_scale=analysis.full_scale,
        psnr=_input_psnr(analysis),
        seconds=analysis.seconds,
        settings=replace(asked, blur=exposure.blur, noise=exposure.added.spec).to_config() | _PROGRAM,
    )


def describe_estimate(analysis: Analysis, asked: Settings) -> Estimate:
    """Return the report of an estimate, whose settings apply the blur to other pictures."""
    exposure, rows = analysis.leading, [channel.exposures for channel in analysis.channels]
    noise = resolve_noise(asked.noise, exposure.stats)
    config = exposure.with_curve(asked).to_config()
    light = {key: config[key] for key in ("light", "curve") if config[key] != "auto"}
    blur = _group("channels", [row[0].blur for row in rows]).to_config()
    return Estimate(
        blur=_blur_text(rows),
        blur_name=name_blur(exposure),
        noise=noise_of(noise, exposure.stats).sigma,
        noise_model=str(noise),
        full_scale=analysis.full_scale,
        estimate=_verdict(rows),
        layers=_layers(exposure.blur, analysis),
        seconds=analysis.seconds,
        # Nothing has been done to the picture yet.
        warnings=(
            *analysis.warnings,
            *(_DONE.sub(r"would be \1", text) for text in _estimate_warnings(rows)),
        ),
        # The noise is left out, so that these settings suit every picture of a folder.
        settings={"version": CONFIG_VERSION, "blur": blur, **light, **_PROGRAM},
    )


def _noise(recipe: Recipe) -> float:
    return 0.0 if recipe.keeps_pixels else recipe.degradation.sigma


def _layers(spec: BlurSpec, analysis: Analysis) -> tuple[Layer, ...] | None:
    """Describe each segment of a blur map."""
    if spec.family != "field":
        return None
    field = Field.from_params(spec.params, len(spec.cells))
    frame = analysis.leading.stats.planes[0].shape[-2:]
    return tuple(
        Layer(
            "shake" if cell.family == "psf" and not cell.path else str(cell),
            round(float(field.areas[label]), 4),
            field.box(label, frame),
            round(float(field.supports[label]), 2),
        )
        for label, cell in enumerate(spec.cells, 1)
        if label in field.labels
    )


def _input_psnr(analysis: Analysis) -> float | None:
    blurred = Scaled(analysis.observed[0], analysis.full_scale)
    return scores(blurred, analysis.reference, structure=False).psnr if analysis.reference else None


def _blur_text(rows: Rows) -> str:
    """Return a spec that `--blur` accepts, or the PSF file's path."""
    labels = {
        each.estimate.candidates[0].label if each.estimate else str(each.blur) for row in rows for each in row
    }
    if len(labels) == 1:
        return labels.pop()
    frames = [_group("channels", [each.blur for each in frame]) for frame in zip(*rows, strict=True)]
    return str(_group("frames", frames))


def _group(kind: str, specs: Sequence[BlurSpec]) -> BlurSpec:
    """Return one spec for several channels or frames."""
    return specs[0] if all(spec == specs[0] for spec in specs) else BlurSpec(kind, cells=tuple(specs))


def _verdict(rows: Rows) -> Verdict | None:
    """Return the verdict on the first blur that was found, or else on the first that was estimated."""
    estimates = [each.estimate for row in rows for each in row if each.estimate]
    if not estimates:
        return None
    estimate = min(estimates, key=lambda each: each.leaves_alone)
    best = estimate.candidates[0].score
    return Verdict(
        confidence=round(estimate.confidence, 2),
        sharp=estimate.leaves_alone,
        verdict=estimate.verdict,
        candidates=tuple(RankedBlur(each.label, round(each.score - best, 2)) for each in estimate.candidates),
    )


def _estimate_warnings(rows: Rows) -> tuple[str, ...]:
    return tuple(
        f"channel {number}: " * (len(rows) > 1) + text
        for number, row in enumerate(rows, 1)
        for each in row
        for text in (each.estimate.warnings if each.estimate else ())
    )


def _assumed_pinholes(analysis: Analysis, rows: Rows, asked: Settings) -> list[str]:
    """Return a warning if a confocal PSF has a default pinhole where the file states one in µm."""
    if any("pinhole" in leaf.params for leaf in asked.blur.leaves()):
        return []
    return [
        f"the file's pinhole of {diameter:.3g} µm cannot be converted to Airy units, so 1 was assumed; "
        "--blur confocal:pinhole=N sets it"
        for number, row in enumerate(rows)
        if row[0].blur.family == "confocal" and (diameter := analysis.source.facts_of(number).get("diameter"))
    ]


def _losses(analysis: Analysis, outcome: Outcome) -> list[str]:
    """Return warnings that count the values which the output's type could not hold."""
    pixels, losses = outcome.image.pixels, []
    if outcome.clipped and _is_clipping_a_loss(analysis, outcome.plan.asked):
        counted = "1 value was" if outcome.clipped == 1 else f"{outcome.clipped:,} values were"
        losses.append(f"{counted} clipped to fit {pixels.dtype.name}")
    if outcome.blanked:
        losses.append(f"{outcome.blanked:,} NaN or infinite values cannot be marked in {pixels.dtype.name}")
    # Lossy formats hold no floats, and their values are no exact measurement to begin with.
    return [loss + "; --depth float keeps them" * (not analysis.source.lossy) for loss in losses]


def _is_clipping_a_loss(analysis: Analysis, asked: Settings) -> bool:
    """Return whether values past black or white matter.

    They are a photograph's true limits, unless its own values or the bounds asked for go past them.
    """
    spans = [(each.original.range.low, each.original.range.high) for each in analysis.channels]
    spans += [asked.bounds] if isinstance(asked.bounds, tuple) else []
    return analysis.is_measurement or any(low < 0 or high > analysis.full_scale for low, high in spans)
