"""Model selection: restore the frame under each kind of blur, and let the verdict network choose.

Most thresholds here only save the time of candidates that are unlikely to win. They were set on the cases of
`training/cases.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.parametric import FAMILIES
from deblur_cli.analysis.blind.patches import Pyramid
from deblur_cli.analysis.blind.rotation import estimate_motion
from deblur_cli.analysis.blind.search import SHAKE, Fit, Search
from deblur_cli.analysis.blind.trials import Trial, Trials
from deblur_cli.analysis.blind.verdict import Verdict, predict_verdicts, verdict_features
from deblur_cli.analysis.field.blur_map import BlurMap
from deblur_cli.analysis.field.intent import intent_planes, probability_of_blur
from deblur_cli.analysis.noise import photograph_noise
from deblur_cli.base.types import Array
from deblur_cli.image.region import Region
from deblur_cli.image.tone import IDENTITY, Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings

# A PSF is taken to be accurate if the scorer expects it to gain this many dB.
_CONVINCING = 3.5
# A frame is restored whole if it can be binned to so many pixels and keep this σ of its PSF and this side.
_FRAME_PIXELS = 450_000
_LEAST_WIDTH = 2.5
_LEAST_SIDE = 48
_PATCH_SIDE = 240
# Where the blur may not vary, only this much around the best patch is mapped, which bounds the cost.
_MAPPED_SIDE = 3500
# Under this gamma, values that need not come from a camera are taken to be linear.
_LEAST_GAMMA = 1.35
# So are those of a lossless file with white noise, unless its blur has this RMS radius and shows otherwise.
_TELLING_RADIUS = 3
# No single PSF is sought in a picture with these shares of both sharp and blurred cells.
_IN_PARTS = 0.2
# Nor in defocus that is more uneven than this.
_UNEVEN = 0.25
# No rotation is fitted to a blur with less trend than the first figure, and one always is from the second on.
_LEVEL = 0.06
_SLOPING = 0.11
# One PSF cannot be the truth under a trend, so it loses a near tie. This gives its handicap by the trend.
_HANDICAP = ((_LEVEL, 0.2), (0, 0.5))
# A binned map that is so sure of blur needs no closer look.
_SURELY = 0.87
# A patch has lamps if this share of it is saturated.
_SOME_LAMPS = 1e-3
# With a smaller share of motion than this, the blur is a lens's.
_SOME_MOVED = 0.2
# Under the first share of bent paths the blur is a line, and over the second no line is fitted.
_FEW_BENT = 0.25
_ALL_BENT = 0.85
# A rotation is fitted at the finest scale with at most so many pixels, and RMS radii up to this one.
_ROTATION_PIXELS = 2_000_000
_ROTATION_RADIUS = 13
# The support of its longest PSF, by the widest RMS radii on the map, in binned pixels.
_ROTATION_SUPPORT = ((2.7, 5.5, 8, _ROTATION_RADIUS), (12.5, 25, 25, 35))
_MOST_STARTS = 5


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

    def __init__(
        self,
        pyramids: Sequence[Pyramid],
        settings: Settings,
        is_photograph: bool,
        vary: str,
        part: Region | None,
    ) -> None:
        self.trials: dict[Trial, Fit | BlurSpec] = {}
        """Each trial, with the PSF or the field that it was made under."""
        first = pyramids[0]
        area = first.window(_MAPPED_SIDE) if vary == "no" else first.plane.whole
        self.map = BlurMap.of(first.moved(area, first.middle), None if vary == "no" else part)
        self.summary = self.map.summary
        self.curve = _response(self.map, settings, is_photograph)
        self.search = Search(pyramids, settings, self.curve, self.map.radius * self.map.factor)
        self._may_be_any = settings.blur.family == "shake" or not is_photograph
        self._vary = vary

    @cached_property
    def blurred(self) -> float:
        """The probability that the picture has blur that was not meant."""
        if self.map.factor == 1 or self.map.blurred > _SURELY:
            return self.map.blurred
        # Binning hides a slight blur. A subject before a soft background is forgiven that, unless it moved.
        patches = [each.cells(1, _PATCH_SIDE) for each in self.search.pyramids]
        if self.summary.is_shallow and np.mean([each.is_path.mean() for each in patches]) < 0.5:
            return self.map.blurred
        return max(self.map.blurred, probability_of_blur([intent_planes(each) for each in patches]))

    def try_candidates(self) -> None:
        """Try one PSF, the blur map and a rotating camera, each if it may win."""
        summary, vary = self.summary, self._vary
        if vary == "no" or (vary == "auto" and not self._varies_plainly):
            families, starts = (FAMILIES, _MOST_STARTS) if self._may_be_any else self._worth_searching()
            is_convinced = self.try_uniform(families, starts) > _CONVINCING
            if vary == "no" or (is_convinced and summary.trend < _SLOPING):
                return
        if self.map.segments.labels.any():
            self._try_field("map", self.map.spec)
        is_shaken = summary.moved > 0.5 and summary.blurred > 2 * summary.sharp
        if is_shaken and self.map.part is None and summary.trend > _LEVEL:
            self.try_rotation()

    @cached_property
    def frame(self) -> Trials:
        """The whole area, or patches all over it, at a scale that suits the blur."""
        first, search = self.search.pyramids[0], self.search
        width, factor = self.map.radius * self.map.factor / math.sqrt(2), self.map.scale
        if search.fits:
            width, factor = kernels.major_sigma(search.best.kernel) * search.best.factor, search.best.factor
        most = min(width / _LEAST_WIDTH, min(first.shape) / _LEAST_SIDE)
        while math.prod(first.shape) > _FRAME_PIXELS * factor**2 and 2 * factor <= most:
            factor *= 2
        if math.prod(first.shape) <= _FRAME_PIXELS * factor**2:
            return Trials([first], self.curve, factor, max(first.shape))
        quarters = np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) * first.shape // 4 + [
            span.start for span in first.area
        ]
        others = [first.moved(first.area, middle) for middle in quarters.tolist()]
        return Trials([first, *others], self.curve, factor, _PATCH_SIDE)

    @cached_property
    def ranked(self) -> list[tuple[Trial, Verdict]]:
        """The trials with the network's verdict on each, best first."""
        verdicts = predict_verdicts(
            [verdict_features(self.frame, self.summary, each) for each in self.trials], self.blurred
        )
        handicap = np.interp(self.summary.trend, *_HANDICAP)
        return sorted(
            zip(self.trials, verdicts, strict=True),
            key=lambda pair: (
                not pair[1].is_worthwhile,
                handicap * isinstance(self.trials[pair[0]], Fit) - pair[1].merit,
            ),
        )

    def is_accurate(self, trial: Trial) -> bool:
        """Say whether a trial's one PSF is likely to be right all over the frame."""
        is_even = self.summary.trend < _SLOPING and self.summary.unevenness < _UNEVEN
        return is_even and (trial.kind == "parametric" or trial.support > _CONVINCING)

    def candidates(self, refine: bool) -> list[Candidate]:
        """List every kind of blur that was tried, best first. `refine` spends more time on the first."""
        gains = [(self.trials[each], each.gain) for each, _ in self.ranked]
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

    def try_uniform(self, families: Sequence[str], starts: int) -> float:
        """Search for one PSF, try the best that was found, and give the dB that the scorer expects of it."""
        fit = self.search.run(families, starts).best
        kind, blur = (
            "path" if fit.spec is SHAKE else "parametric",
            Blur.uniform(fit.binned(self.frame.factor)),
        )
        self.trials[self.frame.run(kind, blur, self.search.gain(fit))] = fit
        return self.search.gain(fit)

    def try_rotation(self) -> None:
        """Fit the motion of a rotating camera to the whole frame, and try it."""
        first = self.search.pyramids[0]
        widest, factor = self.map.radius_at(0.9, self.map.cells.structure) * self.map.factor, 1
        while math.prod(first.shape) > _ROTATION_PIXELS * factor**2 or (
            widest > _ROTATION_RADIUS * factor and min(first.shape) > _PATCH_SIDE * 2 * factor
        ):
            factor *= 2
        scale = Multiscale(first.whole(self.curve, factor), self.curve)
        motion = estimate_motion(scale, float(np.interp(widest / factor, *_ROTATION_SUPPORT)))
        self._try_field("rotation", motion.spec(factor))

    def _try_field(self, kind: str, spec: BlurSpec) -> None:
        blur = build_blur(spec)
        blur = replace(blur, kernels=kernels.downsample(blur.kernels, self.frame.factor))
        self.trials[self.frame.run(kind, blur)] = spec

    def _worth_searching(self) -> tuple[Sequence[str], int]:
        """Choose the families to fit, and count the starts for a path, by what the map shows."""
        summary = self.summary
        if self._has_streaks:
            return ["motion"], _MOST_STARTS
        if summary.sharp > 0.5:
            return FAMILIES, 0
        if summary.moved < _SOME_MOVED:
            return [each for each in FAMILIES if each != "motion"], 0
        if summary.moved < 1 - _SOME_MOVED:
            return FAMILIES, _MOST_STARTS
        starts = 1 if summary.bent < _FEW_BENT else 2 if summary.trend > 2 * _SLOPING else _MOST_STARTS
        return ["motion"] * (summary.bent < _ALL_BENT), starts

    @property
    def _has_streaks(self) -> bool:
        """Whether the camera seems to have moved before lamps, whose streaks look sharp."""
        has_lamps = self.search.pyramids[0].patch(self.curve).saturated.mean() > _SOME_LAMPS
        return bool(has_lamps and self.summary.moved > 1 - _SOME_MOVED and self.summary.blurred > _IN_PARTS)

    @property
    def _varies_plainly(self) -> bool:
        summary = self.summary
        is_uneven_defocus = summary.blurred > _IN_PARTS > summary.moved and summary.unevenness > _UNEVEN
        is_in_parts = min(summary.sharp, summary.blurred) > _IN_PARTS
        varies = is_uneven_defocus or (is_in_parts and not self._has_streaks)
        return varies and bool(self.map.segments.labels.any())


def _response(found: BlurMap, settings: Settings, is_photograph: bool) -> Curve:
    """Give the camera response that the settings name, or else the one that the picture shows."""
    source = found.pyramid.plane.source
    if not (settings.light == settings.curve == "auto" and is_photograph):
        return settings.curve_for(source.camera) or IDENTITY
    curve = found.cells.restoration.curve
    is_plain = not source.lossy and photograph_noise(found.pyramid.blocks)[1] <= 0.5
    is_evident = curve.gamma > _LEAST_GAMMA and not (is_plain and found.radius < _TELLING_RADIUS)
    return curve if source.camera or is_evident else IDENTITY
