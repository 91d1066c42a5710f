"""A blur in a photographer's words, such as "camera shake, about 30 px"."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Exposure
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.psf.field import Field
from deblur_cli.psf.kernels import fwhms, major_sigma

_KINDS = {
    "seeing": "atmospheric seeing",
    "defocus": "out of focus",
    "motion": "motion blur",
    "shake": "camera shake",
}
_KINDS |= {"stars": "blurred stars", "beads": "the beads' PSF", "psf": "a given PSF"}
NO_BLUR_NAMES = {"sharp": "looks sharp", "not found": "looks blurred, but no cause was found"}
# A blur that covers less of the frame than this is said to be in a part of it.
_WHOLE_FRAME = 0.85


def name_blur(exposure: Exposure) -> str:
    """Return the kind and size of a blur. Of one that varies, name the kind that covers the most."""
    spec, estimate = exposure.blur, exposure.estimate
    if spec.family == "none":
        return NO_BLUR_NAMES[estimate.verdict] if estimate else "no blur"
    if spec.family != "field":
        blur = blur_for(spec, exposure.stats.source)
        family = estimate.candidates[0].label.partition(":")[0] if estimate else next(spec.leaves()).family
        return _phrase(family, [blur.typical], " that varies across the frame" * blur.varies)
    areas = Field.from_params(spec.params, len(spec.cells)).areas[1:]
    parts = defaultdict(list)
    for cell, area in zip(spec.cells, areas, strict=False):
        parts["shake" if cell.family == "psf" else cell.family].append((area, cell))
    if not areas.sum():
        return "no blur"
    family = max(parts, key=lambda kind: sum(area for area, _ in parts[kind]))
    shares, cells = zip(*parts[family], strict=True)
    place = " that varies across the frame" if areas.sum() > _WHOLE_FRAME else " in part of the frame"
    return _phrase(family, (blur_for(cell, exposure.stats.source).typical for cell in cells), place, shares)


def _extent(family: str, kernel: Array) -> float:
    """Return a disk's diameter, a path's length with both its end pixels, or any other kernel's FWHM."""
    if family == "defocus":
        return 4 * major_sigma(kernel)
    return 12**0.5 * major_sigma(kernel) + 1 if family in ("motion", "shake") else max(fwhms(kernel)[-2:])


def _phrase(
    family: str, kernels: Iterable[Array], place: str, shares: tuple[float, ...] | None = None
) -> str:
    sizes = [_extent(family, kernel) for kernel in kernels]
    return name_extent(family, float(np.average(sizes, weights=shares)), place)


def name_extent(family: str, size: float, place: str = "") -> str:
    """Return the plain name of a family of blur, with where it lies and its extent in pixels."""
    kind = _KINDS.get(family, "soft focus")
    kind = "defocus" if family == "defocus" and "varies" in place else kind
    return f"{kind}{place}, about {round(size, 1 if size < 4 else None):g} px"
