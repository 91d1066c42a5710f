"""Model selection: restore the frame under each kind of blur, and let the scorer choose.

The candidates are one PSF, a blur map and a rotating camera. The thresholds here only save the time of
candidates that cannot win.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.kernel_fit import diffuseness
from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.rotation import estimate_motion
from deblur_cli.analysis.blind.scorer import Assessment, Scorer
from deblur_cli.analysis.blind.search import SHAKE, Fit, Search
from deblur_cli.analysis.field.blur_map import BlurMap, Summary
from deblur_cli.base.types import Array
from deblur_cli.image.region import Region
from deblur_cli.image.tone import Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import BlurSpec

# A frame is restored whole if it can be binned to so many pixels while its PSF keeps this σ.
_FRAME_PIXELS = 400_000
_LEAST_WIDTH = 3.5
_PATCH_SIDE = 240
# Where the blur may not vary, only this much around the best patch is mapped, which bounds the cost.
_MAPPED_SIDE = 1024
# One PSF cannot serve a picture with these shares of sharp and of blurred cells, mapped with this confidence.
_IN_PARTS = 0.15
# A confident map is uneven if less than the first share has one blur, and even above the second.
_UNEVEN = 0.85
_EVEN = 0.97
# With a smaller share of motion than this, the blur is a lens's.
_SOME_MOVED = 0.2
# One PSF leaves nothing to win if it gains this many dB, and the blend keeps this share of its change.
_CONVINCING = 1.5
_KEPT = 0.88
# If the blend keeps less than this share over the frame, a narrower PSF is tried too.
_DOUBTFUL = 0.65
# Results kept by less than this share lose on average, where a map of this confidence does not.
_PATCHY = 0.72
_FAIR_MAP = 0.2
# Blur maps are not tried with fewer blurred cells or less confidence than this.
_LEAST_BLURRED = 0.02
_LEAST_CONFIDENCE = 0.05
# Rotation is not tried where straight lines explain the map: with this confidence, and so few bent paths.
_WELL_MAPPED = 0.3
_FEW_BENT = 0.35
_ROTATION_LEAD = 0.8
_ROTATION_SUPPORT = 30
_MOST_STARTS = 5


@dataclass(frozen=True)
class Candidate:
    """A blur in the picture's own pixels."""

    label: str
    spec: BlurSpec
    kernel: Array
    score: float = 0
    """The predicted error of the result in dB, relative to the picture as it is."""


@dataclass(frozen=True)
class Trial:
    """A blur that the frame was restored under: a PSF from the search, or a spatially varying one."""

    source: Fit | BlurSpec
    blur: Blur
    """In the scorer's binned pixels."""
    curve: Curve
    assessment: Assessment

    @property
    def is_map(self) -> bool:
        """Whether the blur is a map of parametric PSFs."""
        return isinstance(self.source, BlurSpec) and self.source.cells[0].family != "psf"

    @property
    def merit(self) -> float:
        """The scorer's merit. A map's result is cautious already, and a rotation can fit anything."""
        assessment = self.assessment
        if self.is_map:
            return assessment.merit + assessment.gain - assessment.trusted_gain
        return assessment.merit - _ROTATION_LEAD * isinstance(self.source, BlurSpec)


class Selection:
    """Tries the candidates for one picture. `vary` says whether its blur may vary: yes, no or auto."""

    def __init__(self, search: Search, vary: str, part: Region | None) -> None:
        self.search = search
        self.trials: list[Trial] = []
        first = search.pyramids[0]
        area = first.window(_MAPPED_SIDE * search.factor) if vary == "no" else first.plane.whole
        self.map = BlurMap.coarse(first.moved(area, first.middle), None if vary == "no" else part)
        self.summary = summary = self.map.summary
        # A lamp's streak looks sharp.
        has_lamps = first.patch(search.curve).saturated.mean() > 1e-3
        may_be_streaks = has_lamps and summary.moved > 0.5 and summary.confidence < _WELL_MAPPED
        if vary == "no" or (vary == "auto" and (may_be_streaks or not _varies_plainly(summary))):
            is_shaken = may_be_streaks or search.settings.blur.family == "shake"
            self._try(search.run(_MOST_STARTS if is_shaken else _starts_worth_making(summary)).best)
            if self.trials[0].assessment.kept < _DOUBTFUL and (narrower := search.runner_up):
                self._try(narrower)
        if vary != "no" and not (self.trials and _settles_it(self.trials[0].assessment, summary)):
            self._try_varying(is_asked=vary == "yes")

    @cached_property
    def scorer(self) -> Scorer:
        """The scorer of the whole area, or of patches all over it."""
        first, search = self.search.pyramids[0], self.search
        # A disk's σ is a quarter of its extent.
        width = (
            kernels.major_sigma(search.best.kernel) * search.best.factor
            if search.fits
            else self.map.extent * self.map.factor / 4
        )
        factor = search.best.factor if search.fits else 1
        while math.prod(first.shape) > _FRAME_PIXELS * factor**2 and width >= 2 * factor * _LEAST_WIDTH:
            factor *= 2
        if math.prod(first.shape) <= _FRAME_PIXELS * factor**2:
            return Scorer([first], search.curve, factor, max(first.shape))
        quarters = np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) * first.shape // 4 + [
            span.start for span in first.area
        ]
        others = [first.moved(first.area, middle) for middle in quarters.tolist()]
        return Scorer([first, *others], search.curve, factor, _PATCH_SIDE)

    @property
    def best(self) -> Trial | None:
        """The trial of the greatest merit, if anything was worth a trial."""
        return next(iter(self._ranked), None)

    @property
    def _ranked(self) -> list[Trial]:
        """The trials, best first. A fair map beats any result that the blend keeps only in places."""
        has_map = self.summary.confidence > _FAIR_MAP and any(each.is_map for each in self.trials)
        return sorted(
            self.trials,
            key=lambda each: (has_map and not each.is_map and each.assessment.kept < _PATCHY, -each.merit),
        )

    def candidates(self, refine: bool) -> list[Candidate]:
        """List every kind of blur that was tried, best first. `refine` spends more time on the first."""
        gains: list[tuple[Fit | BlurSpec, float]] = [
            (each.source, each.assessment.gain) for each in self._ranked
        ]
        others = [
            *self.search.parametric,
            *((fit, self.search.gain(fit)) for fit in self.search.fits if fit.spec is SHAKE),
        ]
        gains += sorted(others, key=lambda pair: -pair[1])
        found: dict[str, Candidate] = {}
        least = np.inf
        for source, gain in gains:
            if isinstance(source, Fit):
                spec, kernel = self.search.in_own_pixels(source, refine and not found)
                label = "shake" if source.spec is SHAKE else str(spec)
            else:
                label, spec, kernel = "field", source, build_blur(source).typical
            # The runners-up were scored on other patches, so their order is what counts.
            least = min(least, gain)
            found.setdefault(label, Candidate(label, spec, kernel, -least))
        return list(found.values())

    def _try_varying(self, is_asked: bool) -> None:
        summary = self.summary
        if is_asked or (summary.blurred > _LEAST_BLURRED and summary.confidence > _LEAST_CONFIDENCE):
            self.map = self.map.at_best_scale()
            if self.map.segments.labels.any():
                self._try(self.map.segments.spec(self.map.factor), self.map.segments.curve)
        is_well_mapped = summary.confidence > _WELL_MAPPED and summary.bent < _FEW_BENT
        is_shaken = (
            summary.moved > 0.5 and summary.blurred > summary.sharp and (is_asked or not is_well_mapped)
        )
        if is_shaken and self.map.part is None:
            first = self.search.pyramids[0]
            factor = max(
                2 ** math.ceil(math.log(math.prod(first.shape) / _FRAME_PIXELS, 4)), self.scorer.factor
            )
            # Without a PSF to fit it under, the map's guess at the camera response is the better one.
            is_known = self.search.fits or self.search.curve_odds is None
            curve = self.search.curve if is_known else self.map.segments.curve
            motion = estimate_motion(Multiscale(first.whole(curve, factor), curve), _ROTATION_SUPPORT)
            self._try(motion.spec(factor), curve)

    def _try(self, source: Fit | BlurSpec, curve: Curve | None = None) -> None:
        if isinstance(source, Fit):
            blur, curve = Blur.uniform(source.binned(self.scorer.factor)), source.curve
        else:
            blur = build_blur(source)
            blur = replace(blur, kernels=kernels.downsample(blur.kernels, self.scorer.factor))
        assert curve is not None
        self.trials.append(Trial(source, blur, curve, self.scorer.assess(blur, curve)))


def verdict_features(scorer: Scorer, best: Trial | None, summary: Summary) -> Array:
    """Describe a picture and its best trial for the network that gives the verdict."""
    widths = np.log(np.array([scorer.width, scorer.least_width]) * scorer.factor + 0.5)
    outcome: Sequence[float] = [0] * 7
    if best:
        assessment = best.assessment
        is_path = isinstance(best.source, Fit) and best.source.spec.family == "psf"
        outcome = [
            math.log(assessment.gain + 0.1),
            _KEPT if best.is_map else assessment.kept,
            math.log(255**2 * np.mean(assessment.weights**2 * assessment.change) + 1) / 4,
            math.log(kernels.major_sigma(best.blur.typical) * scorer.factor + 0.5) / 2,
            best.is_map,
            is_path,
            diffuseness(best.blur.typical) * is_path,
        ]
    return np.array([*widths, *outcome, *summary], np.float32)


def _is_defocused(summary: Summary) -> bool:
    return summary.moved < _SOME_MOVED and summary.confidence > _WELL_MAPPED


def _varies_plainly(summary: Summary) -> bool:
    is_in_parts = min(summary.sharp, summary.blurred, summary.confidence) > _IN_PARTS
    return is_in_parts or (_is_defocused(summary) and summary.uniform < _UNEVEN)


def _starts_worth_making(summary: Summary) -> int:
    """Count the starts for a non-parametric PSF: none for a sharp picture, few for disks and lines."""
    if summary.sharp > 0.5:
        return 0
    return 1 if summary.moved < _SOME_MOVED else 3 if summary.confidence > _WELL_MAPPED else _MOST_STARTS


def _settles_it(uniform: Assessment, summary: Summary) -> bool:
    is_even_defocus = summary.uniform > _EVEN and summary.blurred > 0.9 and summary.moved < _SOME_MOVED
    return (uniform.gain > _CONVINCING and uniform.kept > _KEPT) or (
        is_even_defocus and uniform.kept > _DOUBTFUL
    )
