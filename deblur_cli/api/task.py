"""Get the inputs ready for any method: simulate the degradation, or estimate the blur."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from deblur_cli.analysis.blind.finding import Finding, find_blur
from deblur_cli.analysis.survey import Survey, full_scale_of
from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.base.types import Array
from deblur_cli.evaluate.metrics import Scaled, check_comparable
from deblur_cli.evaluate.simulate import degrade
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source
from deblur_cli.image.tone import STRAIGHT, Curve
from deblur_cli.planning.blurs import blur_for
from deblur_cli.planning.budget import check_simulation
from deblur_cli.planning.plan import Frame
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.blur import USUAL, BlurSpec
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

NEEDS_REFERENCE = "lambda: best needs the sharp image; add --reference FILE or --simulate"


@dataclass
class Task:
    """Degraded frames with known blurs. One task can be restored by many methods."""

    groups: list[list[Frame]]
    """The frames of each channel that gets a plan of its own."""
    originals: list[Survey]
    reference: Scaled | None
    findings: list[Finding] = field(default_factory=list)
    extras: Mapping[str, Array] | None = None
    seconds: float = 0

    @property
    def source(self) -> Source:
        return self.originals[0].source

    @property
    def observed(self) -> list[Source]:
        return [frame.survey.source for frame in self.groups[0]]

    @property
    def settings(self) -> Settings:
        return self.groups[0][0].settings

    @property
    def full_scale(self) -> float:
        return self.originals[0].full_scale

    @property
    def has_no_blur(self) -> bool:
        return bool(self.findings) and all(finding.leaves_alone for finding in self.findings)


def frame_settings(settings: Settings, sources: int) -> list[Settings]:
    count = (
        max(len(settings.blur.cells), 1)
        if settings.simulate and settings.frames and settings.blur.family == "frames"
        else sources
    )
    return [settings.for_frame(index, count) for index in range(count)]


def prepare(sources: Sequence[Source], settings: Sequence[Settings], reference: Source | None = None) -> Task:
    """`settings` has one entry for each frame. A simulation makes all its frames from one source."""
    began, first = time.perf_counter(), settings[0]
    full_scale = full_scale_of(sources[0], first)
    if any(source.pixels.shape != sources[0].pixels.shape for source in sources):
        raise InputError("the frames differ in size; crop them alike")
    if first.lambda_ == "best" and reference is None and not first.simulate:
        raise SettingsError(NEEDS_REFERENCE)
    observed: list[tuple[Source, Noise | None]] = [(source, None) for source in sources]
    if first.simulate:
        check_simulation(sources[0], first)
        settings, rng = [_simulated(each) for each in settings], np.random.default_rng(first.seed)
        observed = [
            degrade(sources[0], _simulated_blurs(each, sources[0]), each, full_scale, rng)
            for each in settings
        ]
        reference = sources[0]
    volume = not settings[0].blur.needs_estimate and len(blur_for(settings[0].blur, sources[0]).shape) == 3
    frames, findings = [], []
    for (source, noise), own in zip(observed, settings, strict=True):
        doubt = 0.0
        if own.blur.needs_estimate:
            whole = Survey(planes_of(source), full_scale)
            finding = find_blur(
                own, whole.planes, full_scale, whole.ceiling, len(settings) == 1 and not whole.measurement
            )
            own, doubt = under(finding.curve, replace(own, blur=finding.spec)), finding.doubt
            if finding.leaves_alone and own.noise.kind == "auto" and len(settings) == 1:
                own = replace(own, noise=NoiseSpec("sigma", 0))
            findings.append(finding)
        frames.append([Frame(survey, own, noise, doubt) for survey in _surveys(source, volume, full_scale)])
    originals = (
        _surveys(sources[0], volume, full_scale) if first.simulate else [frame.survey for frame in frames[0]]
    )
    groups = [list(group) for group in zip(*frames, strict=True)]
    return Task(
        groups,
        originals,
        _scaled(reference, sources[0], full_scale) if reference else None,
        findings,
        seconds=time.perf_counter() - began,
    )


def under(curve: Curve | None, settings: Settings) -> Settings:
    """The settings with an estimated curve written in."""
    if curve is None:
        return settings
    return (
        replace(settings, light="stored")
        if curve == STRAIGHT
        else replace(settings, light="linear", curve=curve)
    )


def _surveys(source: Source, volume: bool, full_scale: float) -> list[Survey]:
    planes = planes_of(source, volume)
    return [
        Survey([p for p in planes if p.index("C") == channel], full_scale)
        for channel in range(source.length("C"))
    ]


def _simulated(settings: Settings) -> Settings:
    blur, noise = settings.blur, settings.noise
    if blur.needs_estimate:
        family = "defocus" if blur.family == "auto" else blur.family
        if family not in USUAL:
            raise SettingsError(
                f"blur: {family} is measured from a picture, so it cannot be simulated; "
                "give --psf FILE, or --no-simulate"
            )
        blur = BlurSpec(family, USUAL[family])
    return replace(settings, blur=blur, noise=NoiseSpec("percent", 1) if noise.kind == "auto" else noise)


def _simulated_blurs(settings: Settings, source: Source) -> list[Blur]:
    return [blur_for(settings.blur, source, channel) for channel in range(source.length("C"))]


def _scaled(reference: Source, source: Source, full_scale: float) -> Scaled:
    """The reference's white. It may have another depth than the image; floats share its units."""
    check_comparable(source, reference)
    ours, theirs = source.nominal_white, reference.nominal_white
    if ours and theirs:
        return Scaled(reference, full_scale * theirs / ours)
    peak = Survey(planes_of(reference), 1).range.high
    if ours and peak <= 1.5 < Survey(planes_of(source), 1).range.high:
        return Scaled(reference, full_scale / ours)
    return Scaled(reference, theirs if theirs and full_scale <= 1.5 < peak else full_scale)
