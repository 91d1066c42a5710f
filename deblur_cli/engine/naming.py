"""Name a blur in a photographer's words, such as "camera shake, about 30 px"."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Exposure
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.psf.kernels import fwhms, major_sigma

_KINDS = {
    "seeing": "atmospheric seeing",
    "defocus": "out of focus",
    "motion": "motion blur",
    "shake": "camera shake",
    "stars": "blurred stars",
    "beads": "the beads' PSF",
    "psf": "a given PSF",
}
NO_BLUR_NAMES = {"sharp": "looks sharp", "not found": "looks blurred, but no cause was found"}
_VARIES = " that varies across the frame"
# A blur that covers less of the frame than this is said to be in a part of it.
_WHOLE_FRAME = 0.85


def name_blur(exposure: Exposure) -> str:
    """Return the kind and size of a blur. Of one that varies, name the kind that covers the most."""
    spec, estimate = exposure.blur, exposure.estimate
    if spec.family == "none":
        return NO_BLUR_NAMES[estimate.verdict] if estimate else "no blur"
    blur = blur_for(spec, exposure.stats.source)
    if blur.field is None:
        family = estimate.candidates[0].label.partition(":")[0] if estimate else next(spec.leaves()).family
        return name_extent(family, _extent(family, blur.typical), _VARIES * blur.varies)
    areas = blur.field.areas[1:]
    if not areas.any():
        return "no blur"
    families = np.array(
        ["shake" if cell.family == "psf" else cell.family for cell in spec.cells[: len(areas)]]
    )
    family = max(families.tolist(), key=lambda each: areas @ (families == each))
    sizes = [_extent(family, kernel) for kernel in blur.kernels[1 : len(areas) + 1, 0, 0]]
    size = float(np.average(sizes, weights=areas * (families == family)))
    return name_extent(family, size, _VARIES if areas.sum() > _WHOLE_FRAME else " in part of the frame")


def _extent(family: str, kernel: Array) -> float:
    """Return a disk's diameter, a path's length with both its end pixels, or any other kernel's FWHM."""
    if family == "defocus":
        return 4 * major_sigma(kernel)
    return 12**0.5 * major_sigma(kernel) + 1 if family in ("motion", "shake") else max(fwhms(kernel)[-2:])


def name_extent(family: str, size: float, place: str = "") -> str:
    """Return the plain name of a family of blur, with where it lies and its extent in pixels."""
    kind = _KINDS.get(family, "soft focus")
    kind = "defocus" if family == "defocus" and place == _VARIES else kind
    return f"{kind}{place}, about {round(size, 1 if size < 4 else None):g} px"
