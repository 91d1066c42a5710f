"""Model selection: restore the frame under each kind of blur, and let the verdict network choose.

The thresholds here only save the time of candidates that are unlikely to win. `training/records.py` tries
them all, and the verdict's recipe prints what the saving costs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.rotation import estimate_motion
from deblur_cli.analysis.blind.scorer import Scorer
from deblur_cli.analysis.blind.search import SHAKE, Fit, Search
from deblur_cli.analysis.blind.verdict import Trial, Verdict, predict_verdicts, verdict_features
from deblur_cli.analysis.field.blur_map import BlurMap, Summary
from deblur_cli.base.types import Array
from deblur_cli.image.region import Region
from deblur_cli.image.tone import Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import BlurSpec

# A frame is restored whole if it can be binned to so many pixels and keep this σ of its PSF and this side.
_FRAME_PIXELS = 400_000
_LEAST_WIDTH = 3.5
_LEAST_SIDE = 48
_PATCH_SIDE = 240
# Where the blur may not vary, only this much around the best patch is mapped, which bounds the cost.
_MAPPED_SIDE = 1024
# No path is sought in a picture with these shares of sharp and of blurred cells, mapped with this confidence.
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
# Blur maps are not tried with fewer blurred cells or less confidence than this.
_LEAST_BLURRED = 0.02
_LEAST_CONFIDENCE = 0.05
# Rotation is not tried where straight lines explain the map: with this confidence, and so few bent paths.
_WELL_MAPPED = 0.3
_FEW_BENT = 0.35
# A rotating camera's longest PSF is at most this many binned pixels wide.
_ROTATION_SUPPORT = 30
_MOST_STARTS = 5
# A patch has lamps if this share of it is saturated.
_SOME_LAMPS = 1e-3


@dataclass(frozen=True)
class Candidate:
    """A blur in the picture's own pixels."""

    label: str
    spec: BlurSpec
    kernel: Array
    score: float = 0
    """The predicted error of the result in dB, relative to the picture as it is."""


class Selection:
    """Tries the candidates for one picture. `vary` says whether its blur may vary: yes, no or auto."""

    def __init__(self, search: Search, vary: str, part: Region | None) -> None:
        self.search = search
        self.trials: dict[Trial, Fit | BlurSpec] = {}
        """Each trial, with the PSF from the search or the spatially varying blur that it was made under."""
        first = search.pyramids[0]
        area = first.window(_MAPPED_SIDE * search.factor) if vary == "no" else first.plane.whole
        self.map = BlurMap.coarse(first.moved(area, first.middle), None if vary == "no" else part)
        self.summary = summary = self.map.summary
        # A lamp's streak looks sharp.
        has_lamps = first.patch(search.curve).saturated.mean() > _SOME_LAMPS
        may_be_streaks = has_lamps and summary.moved > 0.5 and summary.confidence < _WELL_MAPPED
        if vary != "yes":
            is_shaken = may_be_streaks or search.settings.blur.family == "shake"
            starts = _starts_worth_making(summary) * (vary == "no" or not _varies_plainly(summary))
            self.try_uniform(_MOST_STARTS if is_shaken else starts)
        is_asked = vary == "yes"
        if vary == "no" or (self.trials and _settles_it(next(iter(self.trials)), summary)):
            return
        if is_asked or (summary.blurred > _LEAST_BLURRED and summary.confidence > _LEAST_CONFIDENCE):
            self.try_map()
        is_well_mapped = summary.confidence > _WELL_MAPPED and summary.bent < _FEW_BENT
        is_shaken = summary.moved > 0.5 and summary.blurred > summary.sharp
        if is_shaken and part is None and (is_asked or not is_well_mapped):
            self.try_rotation()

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
        most = min(width / _LEAST_WIDTH, min(first.shape) / _LEAST_SIDE)
        while math.prod(first.shape) > _FRAME_PIXELS * factor**2 and 2 * factor <= most:
            factor *= 2
        if math.prod(first.shape) <= _FRAME_PIXELS * factor**2:
            return Scorer([first], search.curve, factor, max(first.shape))
        quarters = np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) * first.shape // 4 + [
            span.start for span in first.area
        ]
        others = [first.moved(first.area, middle) for middle in quarters.tolist()]
        return Scorer([first, *others], search.curve, factor, _PATCH_SIDE)

    @cached_property
    def ranked(self) -> list[tuple[Trial, Verdict]]:
        """The trials with the network's verdict on each, best first."""
        verdicts = predict_verdicts(
            [verdict_features(self.scorer, self.summary, each) for each in self.trials]
        )
        return sorted(zip(self.trials, verdicts, strict=True), key=lambda pair: -pair[1].merit)

    def candidates(self, refine: bool) -> list[Candidate]:
        """List every kind of blur that was tried, best first. `refine` spends more time on the first."""
        gains = [(self.trials[each], each.assessment.gain) for each, _ in self.ranked]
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

    def try_uniform(self, starts: int) -> None:
        """Search for one PSF, with so many starts for a path, and try the likeliest that were found."""
        search = self.search.run(starts)
        best = self._try_fit(search.best)
        if best.assessment.kept < _DOUBTFUL and (narrower := search.runner_up):
            self._try_fit(narrower)
        # A non-parametric PSF can mimic a lens's, and was fitted to the patch that scored it.
        first = search.fits[0]
        if first not in self.trials.values() and search.gain(first) > search.gain(search.best) / 2:
            self._try_fit(replace(first, curve=search.curve))

    def try_map(self) -> None:
        """Try the blur map, if it shows any blur."""
        self.map = self.map.at_best_scale()
        if self.map.segments.labels.any():
            self._try_varying("map", self.map.segments.spec(self.map.factor), self._map_curve)

    def try_rotation(self) -> None:
        """Fit the motion of a rotating camera to the whole frame, and try it."""
        first, search = self.search.pyramids[0], self.search
        factor = max(2 ** math.ceil(math.log(math.prod(first.shape) / _FRAME_PIXELS, 4)), self.scorer.factor)
        # A wrong response ruins the fit, and one PSF tells the response only if it holds fairly well.
        is_known = search.curve_odds is None or (search.fits and search.gain(search.best) > _CONVINCING)
        curve = search.curve if is_known else self.map.segments.curve
        motion = estimate_motion(Multiscale(first.whole(curve, factor), curve), _ROTATION_SUPPORT)
        self._try_varying("rotation", motion.spec(factor), curve)

    @property
    def _map_curve(self) -> Curve:
        """The map's guess at the camera response, unless one was given or the file speaks against any."""
        odds = self.search.curve_odds
        return self.search.curve if odds is None or odds < 0 else self.map.segments.curve

    def _try_fit(self, fit: Fit) -> Trial:
        blur = Blur.uniform(fit.binned(self.scorer.factor))
        kind = "path" if fit.spec is SHAKE else "parametric"
        trial = Trial(kind, blur, fit.curve, self.scorer.assess(blur, fit.curve))
        self.trials[trial] = fit
        return trial

    def _try_varying(self, kind: str, spec: BlurSpec, curve: Curve) -> None:
        blur = build_blur(spec)
        blur = replace(blur, kernels=kernels.downsample(blur.kernels, self.scorer.factor))
        self.trials[Trial(kind, blur, curve, self.scorer.assess(blur, curve))] = spec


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


def _settles_it(trial: Trial, summary: Summary) -> bool:
    uniform = trial.assessment
    is_even_defocus = summary.uniform > _EVEN and summary.blurred > 0.9 and summary.moved < _SOME_MOVED
    return (uniform.gain > _CONVINCING and uniform.kept > _KEPT) or (
        is_even_defocus and uniform.kept > _DOUBTFUL
    )
