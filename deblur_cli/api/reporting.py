"""The report of a restoration, as plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from deblur_cli.api.task import Task
from deblur_cli.base.version import __version__
from deblur_cli.evaluate.metrics import Scaled, best_shift, scores
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.source import Source
from deblur_cli.methods.driver import Outcome
from deblur_cli.planning.plan import Planned
from deblur_cli.settings.blur import BlurSpec
from deblur_cli.settings.options import Settings

REPORT_VERSION = 1
COUNTS = ("transforms", "products", "newton_steps", "cg_steps")


def build_report(
    task: Task, asked: Settings, parts: Sequence[Planned], outcome: Outcome, encoder: Encoder
) -> dict[str, Any]:
    first, plan = parts[0], parts[0].plan
    report = {
        "version": REPORT_VERSION,
        "input": None,
        "output": None,
        "method": plan.method,
        "method_reason": first.reason,
        "blur": blur_text(task),
        "blur_source": "estimated" if task.findings else "given",
        "simulated": asked.simulate,
        "noise": 0.0 if plan.untouched else plan.sigma,
        "lambda": plan.lambda_,
        "boundary": plan.boundary,
        "full_scale": plan.full_scale,
        **dict.fromkeys(("psnr", "psnr_input", "isnr", "ssim", "error_variation", "seconds")),
        "solve_seconds": outcome.seconds,
        "iterations": outcome.iterations,
        "converged": outcome.converged,
        "objective": outcome.objective,
        **{name: outcome.counts[name] for name in COUNTS},
        "flux_in": None if plan.untouched else encoder.flux_in,
        "flux_out": None if plan.untouched else encoder.flux_out,
        "warnings": _warnings(task, parts, outcome, encoder),
        "settings": _repeating(task, asked, parts).to_config() | {"program": __version__},
    }
    if task.findings:
        report["estimate"] = task.findings[0].summary()
    if first.shifts:
        report["frame_shifts"] = [[0.0, 0.0], *first.shifts]
    if len(parts) > 1:
        report["channels"] = [
            {"method": p.plan.method, "noise": p.plan.sigma, "lambda": p.plan.lambda_} for p in parts
        ]
    return strict(report)


def merged(reports: Sequence[dict[str, Any]], asked: Settings) -> dict[str, Any]:
    """One report for a file whose pages were planned apart. The first page gives its figures."""
    if len(reports) == 1:
        return reports[0]
    report = reports[0] | {key: sum(page[key] for page in reports) for key in ("solve_seconds", *COUNTS)}
    return report | {
        "converged": all(page["converged"] for page in reports),
        "warnings": [text for page in reports for text in page["warnings"]],
        "settings": strict(asked.to_config() | {"program": __version__}),
        "pages": [
            {key: page[key] for key in ("method", "blur", "noise", "lambda", "psnr")} for page in reports
        ],
    }


def simulation_report(task: Task) -> dict[str, Any]:
    noise, degraded = task.groups[0][0].known_noise, Scaled(task.observed[0], task.full_scale)
    return strict(
        {
            "version": REPORT_VERSION,
            "input": None,
            "output": None,
            "blur": blur_text(task),
            "noise": noise and noise.sigma,
            "boundary": task.settings.boundary,
            "full_scale": task.full_scale,
            "psnr": task.reference and scores(degraded, task.reference, structure=False)["psnr"],
            "seconds": task.seconds,
            "warnings": [],
            "settings": task.settings.to_config() | {"program": __version__},
        }
    )


def quality(task: Task, output: Source, white: float) -> dict[str, Any]:
    if task.reference is None:
        return {}
    ours, given = Scaled(output, white), Scaled(task.observed[0], task.full_scale)
    after, before = scores(ours, task.reference), scores(given, task.reference, structure=False)["psnr"]
    found: dict[str, Any] = after | {"psnr_input": before}
    if after["psnr"] is not None and before is not None:
        found["isnr"] = after["psnr"] - before
    if task.settings.align:
        shift = best_shift(output, task.reference.source)
        moved = scores(ours, task.reference, shift=shift)
        found |= {
            "shift": [shift[1] + 0, shift[0] + 0],
            "psnr_aligned": moved["psnr"],
            "ssim_aligned": moved["ssim"],
        }
    return strict(found)


def blur_text(task: Task) -> str:
    """A spec that `--blur` accepts, or the PSF file's path."""
    if task.findings:
        return task.findings[0].candidates[0].label
    return str(task.settings.blur)


def strict(value: Any) -> Any:
    """Plain Python values, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _repeating(task: Task, asked: Settings, parts: Sequence[Planned]) -> Settings:
    """What the channels decided alike is written in; what they did not is left to be decided again."""
    first = parts[0].settings
    differing = {
        each.name: getattr(asked, each.name)
        for each in fields(Settings)
        if any(getattr(part.settings, each.name) != getattr(first, each.name) for part in parts)
    }
    if "method" in differing:
        differing |= {"lambda_": asked.lambda_, "set": asked.set}
    if len(task.observed) > 1:
        differing["blur"] = BlurSpec("frames", cells=tuple(frame.settings.blur for frame in task.groups[0]))
    return replace(first, **differing)


def _warnings(task: Task, parts: Sequence[Planned], outcome: Outcome, encoder: Encoder) -> list[str]:
    warnings = [text for finding in task.findings for text in finding.warnings]
    warnings += [text for part in parts for text in part.warnings] + outcome.warnings
    # A few highlights reach white in most 8-bit photographs, and nobody measures those.
    unremarkable = 0.01 * math.prod(task.source.pixels.shape) if task.source.pixels.dtype.itemsize == 1 else 0
    if encoder.clipped > unremarkable:
        warnings.append(
            f"{encoder.clipped:,} values were clipped to fit {encoder.dtype.name}; --depth float keeps them"
        )
    if encoder.blanked:
        warnings.append(
            f"{encoder.blanked:,} NaN or infinite values cannot be marked in {encoder.dtype.name}; "
            "--depth float keeps them"
        )
    return list(dict.fromkeys(warnings))
