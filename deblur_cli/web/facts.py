"""What the page is told: about the picture once, and about the blur and the plan at each change."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from deblur_cli.engine.analysis import Exposure
from deblur_cli.engine.candidates import size_ranges
from deblur_cli.engine.pages import is_split
from deblur_cli.engine.plan import Degradation
from deblur_cli.engine.preview import Preview
from deblur_cli.files import formats, yaml
from deblur_cli.image.planes import depth_axis
from deblur_cli.image.source import Source
from deblur_cli.methods.choice import AUTO_SUMMARY
from deblur_cli.methods.registry import load_methods
from deblur_cli.psf.families import PARAMETRIC
from deblur_cli.report.stretch import needs_stretch
from deblur_cli.settings.options import combine
from deblur_cli.web.choices import Choices
from deblur_cli.web.tuning import PageId, Tuning, first_output

# No blur that is set by eye is exact.
_LEAST_DOUBT = 0.3
_KEPT_SHARP = "some of the part is plainly sharper than this blur, and keeps its pixels"
_BOXES = ("only", "region")
_AXES = {"Z": "Slice", "C": "Channel", "T": "Time"}


def about_picture(tuning: Tuning) -> dict[str, Any]:
    """Return what the page needs to know from the start: the picture's layout, and what can be chosen."""
    plain, start, job = tuning.plain(PageId()), tuning.start, tuning.opened.job
    stored = combine(*tuning.opened.stored[0])
    return {
        "name": Path(start.image).name,
        "pages": list(map(_about_page, tuning.document.pages)),
        "isMeasurement": plain.is_measurement,
        "isStretched": needs_stretch(tuning.sample(PageId(), 0), plain.is_measurement),
        "knobs": start.knobs,
        "hasBlur": "psf" in start.flags or stored.blur.family != "auto",
        "boxes": {key: box for key, box in vars(stored).items() if key in _BOXES and isinstance(box, tuple)},
        "output": first_output(start) or "",
        "isLossy": formats.is_lossy(job.format, job.request.settings.quality),
        "usualOutput": str(job.output),
        "overwrite": start.overwrite,
        "methods": {"auto": AUTO_SUMMARY} | {name: each.summary for name, each in load_methods()[0].items()},
        "families": {
            family: {"key": PARAMETRIC[family].size_key, "range": span, "usual": PARAMETRIC[family].usual}
            for family, span in size_ranges(plain.source).items()
        },
    }


def about_plan(preview: Preview, channel: int, is_draft: bool) -> dict[str, Any]:
    """Return the blur and the look of a plan, and for a final one also its method and warnings."""
    asked, recipe = preview.plan.asked, preview.plan.recipes[channel]
    exposure = preview.analysis.channels[channel].as_asked(asked).exposures[0]
    estimate, degradation = exposure.estimate, recipe.degradation
    facts = {
        "family": exposure.blur.family,
        "params": dict(exposure.blur.params) if exposure.blur.family in PARAMETRIC else {},
        "varies": degradation.blurs[0].varies,
        "size": degradation.kernel_shape[::-1],
        "verdict": estimate and estimate.verdict,
        "confidence": estimate and estimate.confidence,
        "estimate": estimate and {"starts": _starts(exposure), "byHand": _by_hand(degradation)},
        "doubt": degradation.doubt,
        "strength": asked.strength,
        "amount": asked.amount,
    }
    if is_draft:
        return facts
    warnings = [*(estimate.warnings if estimate else ()), *recipe.warnings, *preview.analysis.warnings]
    if preview.analysis.only and recipe.roi and recipe.roi.sharp is not None:
        warnings.append(_KEPT_SHARP)
    return facts | {
        "method": recipe.method.name,
        "asked": asked.method,
        "grain": recipe.grain,
        "warnings": warnings,
    }


def config_text(tuning: Tuning, choices: Choices, preview: Preview) -> str:
    """Return the choices as YAML, with an estimated blur written in and the noise left open."""
    # The preview may have been made for another output folder, and so for another mask's path.
    plan, asked = preview.plan, tuning.settings(choices)
    chosen = {*tuning.opened.job.request.config, *choices.flags}
    names = {"version", *(key.replace("-", "_").replace("psf", "blur").rstrip("_") for key in chosen)}
    config = {key: value for key, value in asked.to_config().items() if key in names}
    # Each page of a file has its own estimate, and a map of blurs fits no other picture.
    has_pages = len(tuning.document.pages) > 1 or is_split(tuning.opened.page(0), asked)
    if not (plan.keeps_pixels or plan.blur.field or has_pages):
        decided = plan.to_config()
        kept = ("blur", "doubt", "light", "curve", "guard") if asked.blur.needs_estimate else ("blur",)
        config |= {key: decided[key] for key in kept if decided[key] != "auto"}
        config.pop("streak", None)
        config.pop("vary", None)
    return yaml.dump(config)


def _about_page(source: Source) -> dict[str, Any]:
    sides = zip(source.axes, source.pixels.shape, strict=True)
    axes = [{"name": _AXES.get(axis, "Frame"), "length": size} for axis, size in sides if axis not in "YXS"]
    return {
        "width": source.length("X"),
        "height": source.length("Y"),
        "axes": axes,
        "hasDepth": bool(depth_axis(source)),
    }


def _starts(exposure: Exposure) -> dict[str, str]:
    """Return the best blur of each family that has a size. Where none was found, their sizes mean nothing."""
    estimate = exposure.estimate
    candidates = estimate.candidates if estimate and not estimate.leaves_alone else []
    return {each.spec.family: str(each.spec) for each in candidates[::-1] if each.spec.family in PARAMETRIC}


def _by_hand(degradation: Degradation) -> dict[str, str]:
    """Return the flags that keep an estimate's look when the user takes its blur over."""
    flags = {"doubt": f"{max(degradation.doubt, _LEAST_DOUBT):g}", "light": "stored"}
    if curve := degradation.curve:
        flags |= {"light": "linear", "curve": f"{curve.gamma:g},{curve.shoulder:g}"}
    return flags
