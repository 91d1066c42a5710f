"""Estimate a picture's blur from its stars or by blind deconvolution, and give a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from deblur_cli.analysis.blind.patches import SIDE, salient_pyramids
from deblur_cli.analysis.blind.selection import Candidate, Selection
from deblur_cli.analysis.star_field import fit_star_psf
from deblur_cli.analysis.stars import Stars, find_stars, stack_stars
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing, salient_windows
from deblur_cli.image.region import Box, Region, resize_box
from deblur_cli.image.resampling import block_means
from deblur_cli.image.tone import IDENTITY, Curve
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings

NO_BLUR = Candidate("none", BlurSpec("none"), np.ones((1, 1)))
_LEAST_SIDE = 48
# Spatially varying blur is estimated for these families, and for pictures between these sizes.
_VARYING = ("auto", "shake", "motion", "defocus")
_LEAST_VARYING_SIDE = 96
_MOST_VARYING_PIXELS = 400_000_000
# A box around a subject has background in its corners, so the PSF is sought in this share of its sides.
_BOX_MIDDLE = 0.6
# A picture is restored gently unless that is this likely to help.
_SURE = 0.8
# The model mismatch that a PSF is used with. Those of few parameters are nearly exact, and
# a rough one is unconvincing or holds only in places.
_DOUBT = 0.5
_ROUGH_DOUBT = 0.9
_EXACT_DOUBT = 0.3
_EXACT = ("defocus", "motion", "box")
# Stars narrower than this FWHM are as sharp as pixels can show.
_SHARP_STARS = 1.7
_SHARP = (
    "the picture looks sharp, so it was left as it is; for a blurred part, add --vary yes or --only X,Y,W,H"
)
_MEANT = (
    "the subject is sharp and its blurred background looks meant, so the picture was left as it is; "
    "--vary yes restores the background too"
)
_NOT_FOUND = (
    "the picture looks blurred, but no blur was found that would improve it, so it was left as it is; "
    "try --region X,Y,W,H on clear edges, --streak X,Y on a lamp's trail, "
    "or --blur shake, motion or defocus for the best attempt"
)
_NO_PART = "no blurred part was found, so the picture was left as it is; try --blur with --only X,Y,W,H"
_UNSURE = (
    "the blur is uncertain, so the picture was restored gently; "
    "`deblur estimate --candidates` shows the choices"
)


@dataclass(frozen=True)
class BlurEstimate:
    """The blurs that a picture may have, best first, and what is to be done about the first."""

    candidates: list[Candidate]
    confidence: float
    """The probability that the verdict is right: that restoring helps, or that there is blur or none."""
    doubt: float = 0
    """The model mismatch to restore with, from 0 to 1."""
    warnings: list[str] = field(default_factory=list)
    curve: Curve | None = None
    """The camera response that the blur was found under."""
    is_unexplained: bool = False
    """The picture looks blurred, but no candidate improves it."""
    is_blind: bool = False
    """The blur comes from blind deconvolution, so it may not hold everywhere."""

    @property
    def spec(self) -> BlurSpec:
        """The blur to undo."""
        return self.candidates[0].spec

    @property
    def leaves_alone(self) -> bool:
        """Whether the picture is to stay as it is."""
        return self.spec.family == "none"

    @property
    def verdict(self) -> str:
        """The report's word for the outcome."""
        return "found" if not self.leaves_alone else "not found" if self.is_unexplained else "sharp"


def estimate_blur(
    stats: ImageStatistics, settings: Settings, only: Region | None, is_photograph: bool
) -> BlurEstimate:
    """Estimate the blur of one channel, or of the part `only`, as the settings direct."""
    vary = _may_vary(stats, settings, is_photograph)
    region = _search_region(stats, settings)
    if vary != "yes" and (found := _from_stars(stats, settings, region)):
        return found
    pyramids = salient_pyramids(stats, region, settings.streak)
    if min(pyramids[0].shape) < _LEAST_SIDE:
        return _hopeless(f"under {_LEAST_SIDE} pixels a side is too small to find a blur in")
    greys = [each.patch(IDENTITY).encoded for each in pyramids]
    if not settings.streak and not _has_structure(greys, pyramids[0].blocks.white_level()):
        return _hopeless("the picture has no edges to find a blur from")
    selection = Selection(pyramids, settings, is_photograph, vary, only)
    return _verdict(selection, vary == "yes" or settings.blur.family != "auto" or bool(settings.streak))


def _verdict(selection: Selection, is_asked: bool) -> BlurEstimate:
    """Try the candidates, unless the picture is probably finished, and decide on the best."""
    blurred = selection.blurred
    if not is_asked and blurred < 0.5:
        warning = _MEANT if selection.summary.is_shallow else _SHARP
        return BlurEstimate([NO_BLUR], 1 - blurred, warnings=[warning], curve=selection.curve)
    selection.try_candidates()
    # Only `--vary yes` on a map with no blur leaves no trial.
    if not selection.trials:
        return BlurEstimate([NO_BLUR], 1 - selection.summary.blurred, warnings=[_NO_PART])
    best, verdict = selection.ranked[0]
    helps = verdict.helps
    if not (is_asked or verdict.is_worthwhile):
        candidates = [NO_BLUR, *selection.candidates(refine=False)]
        return BlurEstimate(candidates, blurred, 0, [_NOT_FOUND], selection.curve, is_unexplained=True)
    first, *others = selection.candidates(refine=True)
    ranked = [first, *sorted([NO_BLUR, *others], key=lambda each: each.score)]
    if helps < _SURE:
        return BlurEstimate(ranked, helps, 1.0, [_UNSURE], selection.curve, is_blind=True)
    doubt = _EXACT_DOUBT if first.spec.family in _EXACT else _DOUBT
    if first.label != "field" and not selection.is_accurate(best):
        doubt = _ROUGH_DOUBT
    return BlurEstimate(ranked, helps, doubt, [], selection.curve, is_blind=True)


def _may_vary(stats: ImageStatistics, settings: Settings, is_photograph: bool) -> str:
    """Say whether blind deconvolution looks for spatially varying blur: yes, no or auto."""
    family, shape = settings.blur.family, stats.planes[0].shape
    is_single = len(stats.planes) == stats.source.length("C") == 1
    fits = is_single and min(shape) >= _LEAST_VARYING_SIDE and math.prod(shape) <= _MOST_VARYING_PIXELS
    if family == "field" or (settings.vary == "yes" and family in _VARYING and not stats.is_star_field):
        if not fits:
            raise InputError(
                f"a field of blurs is found only in a single picture, from {_LEAST_VARYING_SIDE} pixels a "
                f"side to {_MOST_VARYING_PIXELS // 10**6} megapixels; leave out --vary yes or --blur field"
            )
        return "yes"
    is_open = settings.vary == family == "auto" and not (settings.region or settings.streak)
    return "auto" if is_open and fits and is_photograph else "no"


def _search_region(stats: ImageStatistics, settings: Settings) -> Box | None:
    if settings.region or stats.box is None or settings.streak:
        return settings.region
    if isinstance(settings.only, tuple):
        return resize_box(stats.box, _BOX_MIDDLE, 2 * _LEAST_SIDE, stats.planes[0].shape)
    return stats.box


def _hopeless(cause: str) -> BlurEstimate:
    warning = f"{cause}, so it was left as it is; give --blur or --psf"
    return BlurEstimate([NO_BLUR], 0, warnings=[warning], is_unexplained=True)


def _has_structure(windows: Sequence[Array], noise: float) -> bool:
    """Say whether anything stands out of the noise once it is averaged over 4×4 pixels."""
    stack = np.stack(windows)
    bends = max(float(np.diff(block_means(stack, 4), 2, axis).std()) for axis in (1, 2)) / 6**0.5
    return bends > 1.25 * noise / 4 + 1e-6 * float(abs(stack).max())


def _from_stars(stats: ImageStatistics, settings: Settings, region: Box | None) -> BlurEstimate | None:
    """Measure the PSF on stars, if that is asked for or the picture is a star field."""
    spec, plane = settings.blur, stats.planes[len(stats.planes) // 2]
    if spec.family == "stars" and (count := spec.params.get("grid", 1)) > 1:
        return _star_grid([_stars_in(stats, cell, 2) for cell in _cells(plane.shape, count)], count)
    if spec.family not in ("auto", "stars") or settings.streak:
        return None
    stars = _stars_in(stats, region, 4)
    if spec.family == "auto" and not (stars and stars.make_a_field):
        return None
    if stars is None:
        raise InputError("no isolated, unsaturated stars were found; try another --region, or --blur moffat")
    confidence = 1 - 1 / (1 + len(stars.fluxes))
    if spec.family == "auto" and stars.fwhm < _SHARP_STARS:
        return BlurEstimate([NO_BLUR], confidence, warnings=[_SHARP])
    ceiling = stats.saturation or (
        stars.soft_saturation * stats.full_scale if stars.soft_saturation else None
    )
    found = fit_star_psf(plane, ceiling, stars.fwhm, "no" if "grid" in spec.params else settings.vary, region)
    measured, kernel = found or (_star_blur(stars), _star_blur(stars).values)
    return BlurEstimate([Candidate("stars", measured, kernel)], confidence, _EXACT_DOUBT)


def _stars_in(stats: ImageStatistics, area: Box | None, count: int) -> Stars | None:
    side = 512 if max(stats.planes[0].shape) > SIDE else SIDE
    chosen = salient_windows(stats.planes, side, count, area)
    greys = [
        fill_missing(*plane.read(window)).mean(0) / np.float32(stats.full_scale) for plane, window in chosen
    ]
    top = stats.saturation / stats.full_scale if stats.saturation else np.inf
    return find_stars(greys, top, stats.source.is_deep)


def _star_blur(stars: Stars) -> BlurSpec:
    return BlurSpec("psf", values=stack_stars(stars.cutouts, stars.fluxes, stars.fwhm).round(7))


def _cells(shape: Sequence[int], count: int) -> list[Box]:
    height, width = (side // count for side in shape)
    return [(col * width, row * height, width, height) for row in range(count) for col in range(count)]


def _star_grid(found: list[Stars | None], count: int) -> BlurEstimate:
    usable = [stars for stars in found if stars]
    if len(usable) < len(found):
        raise InputError(
            f"{len(found) - len(usable)} of the {len(found)} cells have no isolated, unsaturated star; "
            "give a smaller grid="
        )
    cells = tuple(map(_star_blur, usable))
    spec = BlurSpec("grid", {"columns": count, "layout": "centres"}, cells=cells)
    fewest = min(len(stars.fluxes) for stars in usable)
    return BlurEstimate(
        [Candidate(f"stars:grid={count}", spec, cells[len(cells) // 2].values)],
        1 - 1 / (1 + fewest),
        _EXACT_DOUBT,
    )
