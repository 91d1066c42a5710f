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
from deblur_cli.image.part import Part
from deblur_cli.image.tone import Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.settings.blur import BlurSpec

# A frame is restored whole if it can be binned to so many pixels while its PSF keeps this σ.
_FRAME_PIXELS = 400_000
_LEAST_WIDTH = 2.5
_PATCH_SIDE = 240
# Where the blur may not vary, only this much around the best patch is mapped, which bounds the cost.
_MAPPED_SIDE = 1024
# One PSF cannot serve a picture with these shares of sharp and of blurred cells, mapped with this confidence.
_IN_PARTS = 0.15
# One PSF leaves nothing to win if it gains this many dB, and the blend keeps this share of its change.
_CONVINCING = 2.5
_KEPT = 0.88
# Blur maps are not tried with fewer blurred cells or less confidence than this.
_LEAST_BLURRED = 0.02
_LEAST_CONFIDENCE = 0.05
# Rotation is not tried where straight lines explain the map: with this confidence, and so few bent paths.
_WELL_MAPPED = 0.3
_FEW_BENT = 0.35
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


class Selection:
    """Tries the candidates for one picture. `vary` says whether its blur may vary: yes, no or auto."""

    def __init__(self, search: Search, vary: str, part: Part | None) -> None:
        self.search = search
        self.trials: list[Trial] = []
        first = search.pyramids[0]
        area = first.window(_MAPPED_SIDE * search.factor) if vary == "no" else first.plane.whole
        self.map = BlurMap.coarse(first.moved(area, first.middle), None if vary == "no" else part)
        self.summary = summary = self.map.summary
        # A lamp's streak looks sharp.
        may_be_streaks = (
            summary.moved > 0.5
            and summary.confidence < _WELL_MAPPED
            and first.patch(search.curve).saturated.mean() > 1e-3
        )
        is_in_parts = (
            min(summary.sharp, summary.blurred, summary.confidence) > _IN_PARTS and not may_be_streaks
        )
        if vary == "no" or (vary == "auto" and not is_in_parts):
            if may_be_streaks or search.settings.blur.family == "shake":
                starts = _MOST_STARTS
            else:
                starts = (
                    0 if summary.sharp > 0.5 else 1 if summary.confidence > _WELL_MAPPED else _MOST_STARTS
                )
            self._try(search.run(starts).best)
        if vary != "no" and not (self.trials and _convinces(self.trials[0].assessment)):
            self._try_varying(is_asked=vary == "yes")

    @cached_property
    def scorer(self) -> Scorer:
        """The scorer of the whole area, or of patches all over it."""
        first, search = self.search.pyramids[0], self.search
        # A disk's σ is a quarter of its extent.
        width = (
            kernels.spread(search.best.kernel) * search.best.factor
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
        """The trial of the greatest predicted gain, if anything was worth a trial."""
        return max(self.trials, key=lambda each: each.assessment.gain, default=None)

    def candidates(self, refine: bool) -> list[Candidate]:
        """List every kind of blur that was tried, best first. `refine` spends more time on the first."""
        ranked = sorted(self.trials, key=lambda each: -each.assessment.gain)
        gains: list[tuple[Fit | BlurSpec, float]] = [(each.source, each.assessment.gain) for each in ranked]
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
        is_shaken = summary.moved > 0.5 and summary.blurred > summary.sharp and not is_well_mapped
        if is_shaken and self.map.part is None:
            first = self.search.pyramids[0]
            factor = max(
                2 ** math.ceil(math.log(math.prod(first.shape) / _FRAME_PIXELS, 4)), self.scorer.factor
            )
            curve = self.search.curve
            motion = estimate_motion(Multiscale(first.whole(curve, factor), curve), _ROTATION_SUPPORT)
            self._try(motion.spec(factor), curve)

    def _try(self, source: Fit | BlurSpec, curve: Curve | None = None) -> None:
        if isinstance(source, Fit):
            blur, curve = Blur.uniform(source.binned(self.scorer.factor)), source.curve
        else:
            blur = build_blur(source)
            blur = replace(blur, kernels=kernels.binned(blur.kernels, self.scorer.factor))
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
            assessment.kept,
            math.log(255**2 * np.mean(assessment.weights**2 * assessment.change) + 1) / 4,
            math.log(kernels.spread(best.blur.typical) * scorer.factor + 0.5) / 2,
            best.blur.field is not None,
            is_path,
            diffuseness(best.blur.typical) * is_path,
        ]
    return np.array([*widths, *outcome, *summary], np.float32)


def _convinces(assessment: Assessment) -> bool:
    return assessment.gain > _CONVINCING and assessment.kept > _KEPT
