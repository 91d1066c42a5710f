"""Find the blur from the picture alone: gather candidates, let the critic choose, and do no harm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from deblur_cli.analysis.blind import judge
from deblur_cli.analysis.blind.bench import Bench
from deblur_cli.analysis.blind.contest import Candidate, Contest
from deblur_cli.analysis.blind.places import named_streak, telling_places
from deblur_cli.analysis.blind.view import SIDE, Place
from deblur_cli.analysis.noise import photograph_noise
from deblur_cli.analysis.star_field import field_blur
from deblur_cli.analysis.stars import Stars, find_stars, star_kernel
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, filled, telling_windows
from deblur_cli.image.tone import STRAIGHT, TYPICAL, Curve
from deblur_cli.settings.blur import BlurSpec
from deblur_cli.settings.options import Settings

NO_BLUR = Candidate("none", BlurSpec("none"), np.ones((1, 1)))
_SMALLEST = 48
# A picture is restored gently unless that is this likely to help.
_SURE = 0.8
# In dB, how far each kind of file favours a tone curve over none.
_LOSSY_LEAD, _PROCESSED_LEAD, _WHITE_LEAD = 0.3, 0.0, -0.5
_DOUBT = {"defocus": 0.3, "motion": 0.3, "box": 0.3}
_SHARP = (
    "the picture looks sharp, so it was left as it is; for a blurred part, add --vary yes or --only X,Y,W,H"
)
_NOT_FOUND = (
    "the picture looks blurred, but no blur was found that would improve it, so it was left as it is; "
    "try --region X,Y,W,H on clear edges, --streak X,Y on a lamp's trail, "
    "or --blur shake, motion or defocus for the best attempt"
)
_UNSURE = (
    "the blur is uncertain, so the picture was restored gently; "
    "`deblur estimate --candidates` shows the choices"
)


@dataclass(frozen=True)
class Finding:
    candidates: list[Candidate]
    """Best first."""
    confidence: float
    """The chance that the verdict is right: that the blur helps, or that the picture is or is not sharp."""
    doubt: float = 0
    warnings: list[str] = field(default_factory=list)
    curve: Curve | None = None
    """The one that the blur was found under."""
    is_unexplained: bool = False

    @property
    def spec(self) -> BlurSpec:
        return self.candidates[0].spec

    @property
    def leaves_alone(self) -> bool:
        return self.spec.family == "none"

    @property
    def verdict(self) -> str:
        return "found" if not self.leaves_alone else "not found" if self.is_unexplained else "sharp"


def find_blur(
    settings: Settings, planes: Sequence[Plane], full_scale: float, ceiling: float | None, is_photograph: bool
) -> Finding:
    """The cost is bounded, whatever the image's size: only a few windows are read."""
    spec, top = settings.blur, ceiling / full_scale if ceiling else np.inf

    def stars_in(area: tuple[int, ...] | None, count: int) -> Stars | None:
        side = 512 if max(planes[0].shape) > SIDE else SIDE
        chosen = telling_windows(planes, side, count, area)
        return find_stars(
            [filled(*p.read(window)).mean(0) / np.float32(full_scale) for p, window in chosen],
            top,
            planes[0].source.is_deep,
        )

    if spec.family == "stars" and spec.params.get("grid", 1) > 1:
        cells = _cells(planes[0].shape, spec.params["grid"])
        return _star_grid([stars_in(cell, 2) for cell in cells], spec.params["grid"])
    if spec.family in ("auto", "stars") and not settings.streak:
        stars = stars_in(settings.region, 4)
        if spec.family == "stars" or (stars and stars.fill_the_field):
            flat_top = stars.burnt_out * full_scale if stars and stars.burnt_out else None
            return _from_stars(stars, settings, planes[len(planes) // 2], ceiling or flat_top)
    places = telling_places(settings, planes, full_scale, ceiling)
    if places[0].short_side < _SMALLEST:
        return _hopeless(f"under {_SMALLEST} pixels a side is too small to find a blur in")
    greys = [place.view(STRAIGHT).stored for place in places]
    if not settings.streak and not _has_structure(greys, places[0].blocks.white_level()):
        return _hopeless("the picture has no edges to find a blur from")
    return _verdict(
        hold_contest(settings, places, is_photograph), spec.family != "auto" or bool(settings.streak)
    )


def hold_contest(settings: Settings, places: Sequence[Place], is_photograph: bool) -> Contest:
    curve, lead = settings.curve_for(places[0].plane.source.camera) or STRAIGHT, None
    if settings.light == settings.curve == "auto" and is_photograph:
        lead = _curve_lead(places[0])
        curve = TYPICAL if lead > 0 else STRAIGHT
    if not settings.streak:
        return Contest(Bench.for_blur(places, curve), settings.blur, lead)
    streak, factor = named_streak(places[0], settings.streak, curve)
    return Contest(Bench(places, factor, curve), settings.blur, lead, streak)


def _curve_lead(place: Place) -> float:
    """Every camera has a curve, and most lossy files came from one. White noise has been through none."""
    source = place.plane.source
    if source.camera or source.lossy:
        return np.inf if source.camera else _LOSSY_LEAD
    return _PROCESSED_LEAD if photograph_noise(place.blocks)[1] > 0.5 else _WHITE_LEAD


def _hopeless(cause: str) -> Finding:
    return Finding(
        [NO_BLUR],
        0,
        warnings=[f"{cause}, so it was left as it is; give --blur or --psf"],
        is_unexplained=True,
    )


def _has_structure(windows: Sequence[Array], noise: float) -> bool:
    """Whether anything stands out of the noise once it is averaged over 4×4 pixels."""
    stack = np.stack(windows)
    rows, cols = (side // 4 for side in stack.shape[1:])
    coarse = stack[:, : 4 * rows, : 4 * cols].reshape(-1, rows, 4, cols, 4).mean((2, 4))
    bends = max(float(np.diff(coarse, 2, axis).std()) for axis in (1, 2)) / 6**0.5
    return bends > 1.25 * noise / 4 + 1e-6 * float(abs(stack).max())


def _verdict(contest: Contest, asked: bool) -> Finding:
    blurs, curve = contest.candidates(), contest.entries[0].curve
    signs = contest.signs()
    helps, blurred = (judge.chance(question, signs) for question in ("helps", "blurred"))
    if not (asked or judge.is_worth_undoing(signs)):
        warning = _NOT_FOUND if blurred > 0.5 else _SHARP
        return Finding([NO_BLUR, *blurs], max(blurred, 1 - blurred), 0, [warning], curve, blurred > 0.5)
    ranked = [blurs[0], *sorted([NO_BLUR, *blurs[1:]], key=lambda each: each.score)]
    if helps < _SURE:
        return Finding(ranked, helps, 1.0, [_UNSURE], curve)
    return Finding(ranked, helps, _DOUBT.get(blurs[0].spec.family, 0.5), [], curve)


def _from_stars(stars: Stars | None, settings: Settings, plane: Plane, ceiling: float | None) -> Finding:
    if stars is None:
        raise InputError("no isolated, unsaturated stars were found; try another --region, or --blur moffat")
    if settings.blur.family == "auto" and stars.fwhm < 1.7:
        return Finding([NO_BLUR], 0.9, warnings=[_SHARP])
    vary = "no" if "grid" in settings.blur.params else settings.vary
    found = field_blur(plane, ceiling, stars.fwhm, vary, settings.region)
    spec, kernel = found or (_star_blur(stars), _star_blur(stars).values)
    return Finding([Candidate("stars", spec, kernel)], 1 - 1 / (1 + len(stars.fluxes)), 0.3)


def _star_blur(stars: Stars) -> BlurSpec:
    return BlurSpec("psf", values=star_kernel(stars.cutouts, stars.fluxes, stars.fwhm).round(7))


def _cells(shape: Sequence[int], count: int) -> list[tuple[int, ...]]:
    height, width = (side // count for side in shape)
    return [(col * width, row * height, width, height) for row in range(count) for col in range(count)]


def _star_grid(found: list[Stars | None], count: int) -> Finding:
    usable = [stars for stars in found if stars]
    if len(usable) < len(found):
        raise InputError(
            f"{len(found) - len(usable)} of the {len(found)} cells have no isolated, unsaturated star; "
            "give a smaller grid="
        )
    cells = tuple(map(_star_blur, usable))
    spec = BlurSpec("grid", {"columns": count, "layout": "centres"}, cells=cells)
    fewest = min(len(stars.fluxes) for stars in usable)
    return Finding(
        [Candidate(f"stars:grid={count}", spec, cells[len(cells) // 2].values)], 1 - 1 / (1 + fewest), 0.3
    )
