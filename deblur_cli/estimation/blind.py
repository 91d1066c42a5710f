"""Find the blur from the picture alone: gather candidates, let the critic choose, and do no harm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from deblur_cli.errors import InputError
from deblur_cli.estimation.contest import WINDOW, Candidate, ranked_candidates
from deblur_cli.estimation.noise import Blocks
from deblur_cli.estimation.stars import Stars, find_stars, star_kernel
from deblur_cli.model import Array
from deblur_cli.planes import Plane, filled, telling_windows
from deblur_cli.psf import kernels
from deblur_cli.settings.blur import BlurSpec

_NO_BLUR = Candidate("none", BlurSpec("none"), np.ones((1, 1)))
_SMALLEST = 48
# A blur must promise this gain in dB, and be this wide in pixels, to be worth touching a picture for.
_LEAST_GAIN, _LEAST_SPREAD = 0.8, 0.8
SHARP = "the picture looks sharp, so it was left as it is; to try the methods on it, add --simulate"


@dataclass(frozen=True)
class Finding:
    candidates: list[Candidate]
    """Best first."""
    confidence: float
    doubt: float = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def spec(self) -> BlurSpec:
        return self.candidates[0].spec

    @property
    def is_sharp(self) -> bool:
        return self.spec.family == "none"

    def summary(self) -> dict[str, Any]:
        best = self.candidates[0].score
        ranked = [{"blur": each.label, "score": round(each.score - best, 2)} for each in self.candidates]
        return {"confidence": round(self.confidence, 2), "sharp": self.is_sharp, "candidates": ranked}


def find_blur(
    spec: BlurSpec,
    planes: Sequence[Plane],
    full_scale: float,
    region: tuple[int, ...] | None = None,
    ceiling: float | None = None,
) -> Finding:
    """The cost is bounded, whatever the image's size: only a few windows are read."""

    @cache
    def windows(side: int, count: int, area: tuple[int, ...] | None = region) -> list[Array]:
        chosen = telling_windows(planes, side, count, area)
        return [filled(*plane.read(window)).mean(0) / np.float32(full_scale) for plane, window in chosen]

    top = ceiling / full_scale if ceiling else np.inf
    if spec.family == "stars" and spec.params.get("grid", 1) > 1:
        cells = _cells(planes[0].shape, spec.params["grid"])
        return _star_grid([find_stars(windows(512, 2, cell), top) for cell in cells], spec.params["grid"])
    sample = windows(WINDOW, 3)
    if spec.family in ("auto", "stars"):
        stars = find_stars(windows(512, 4) if max(planes[0].shape) > WINDOW else sample, top)
        if spec.family == "stars" or (stars and stars.fill_the_field):
            return _from_stars(stars, spec.family == "auto")
    if min(sample[0].shape) < _SMALLEST:
        return Finding(
            [_NO_BLUR],
            0,
            warnings=[
                f"under {_SMALLEST} pixels a side is too small to find a blur in, so it was left as it is; "
                "give --blur or --psf"
            ],
        )
    blocks = Blocks.of(sample, (0, top))
    if not _has_structure(sample, blocks.white_level()):
        return Finding(
            [_NO_BLUR],
            0,
            warnings=[
                "the picture has no edges to find a blur from, so it was left as it is; give --blur or --psf"
            ],
        )
    return _verdict(
        ranked_candidates(spec, windows, min(region[2:] if region else planes[0].shape)),
        asked=spec.family != "auto",
    )


def _has_structure(windows: Sequence[Array], noise: float) -> bool:
    """Whether anything stands out of the noise once it is averaged over 4×4 pixels."""
    stack = np.stack(windows)
    rows, cols = (side // 4 for side in stack.shape[1:])
    coarse = stack[:, : 4 * rows, : 4 * cols].reshape(-1, rows, 4, cols, 4).mean((2, 4))
    bends = max(float(np.diff(coarse, 2, axis).std()) for axis in (1, 2)) / 6**0.5
    return bends > 1.25 * noise / 4 + 1e-6 * float(abs(stack).max())


def _verdict(ranked: list[Candidate], asked: bool) -> Finding:
    nothing = next(each for each in ranked if each.spec.family == "none")
    blurs = [each for each in ranked if each is not nothing]
    gain, spread = nothing.score - blurs[0].score, kernels.spread(blurs[0].kernel)
    if gain < (0 if asked else _LEAST_GAIN) or (spread < _LEAST_SPREAD and not asked):
        return Finding(
            [nothing, *blurs],
            _chance(max(_LEAST_GAIN - gain, 6 * (_LEAST_SPREAD - spread))),
            warnings=[SHARP],
        )
    confidence = _chance(gain - 1.3)
    if confidence >= 0.5:
        return Finding(ranked, confidence, blurs[0].doubt)
    unsure = (
        "the blur is uncertain, so the picture was restored gently; "
        "`deblur estimate --candidates` shows the choices"
    )
    return Finding(ranked, confidence, 1.0, [unsure])


def _chance(margin: float) -> float:
    return 1 / (1 + math.exp(-1.5 * margin))


def _from_stars(stars: Stars | None, automatic: bool) -> Finding:
    if stars is None:
        raise InputError("no isolated, unsaturated stars were found; try another --region, or --blur moffat")
    if automatic and stars.fwhm < 1.7:
        return Finding([_NO_BLUR], 0.9, warnings=[SHARP])
    kernel = star_kernel(stars).round(7)
    return Finding(
        [Candidate("stars", BlurSpec("psf", values=kernel), kernel)], 1 - 1 / (1 + len(stars.fluxes)), 0.3
    )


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
    cells = tuple(BlurSpec("psf", values=star_kernel(stars).round(7)) for stars in usable)
    spec = BlurSpec("grid", {"columns": count, "layout": "centres"}, cells=cells)
    fewest = min(len(stars.fluxes) for stars in usable)
    return Finding(
        [Candidate(f"stars:grid={count}", spec, cells[len(cells) // 2].values)], 1 - 1 / (1 + fewest), 0.3
    )
