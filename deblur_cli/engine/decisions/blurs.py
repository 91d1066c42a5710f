"""Turn a blur spec into the kernels of one channel, and align those of several frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Analysis
from deblur_cli.evaluate.metrics import registration
from deblur_cli.image.planes import Plane, depth_axis, fill_missing, spread_windows
from deblur_cli.image.source import Source
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import OIL_INDEX, build_blur, of_channels
from deblur_cli.psf.families import FAMILIES
from deblur_cli.psf.recorded import resample
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings

# Stars are narrowed to this share of their FWHM.
_SHARPENED = 0.55
# A star of fewer pixels cannot look round.
_NARROWEST = 2.2
# One colour of a mosaic has half the pixels, and debayering smooths it again.
_NARROWEST_IN_A_MOSAIC = 1.6
# The sharpest colour is still narrowed, to at most this share of its FWHM.
_WIDEST = 0.9
# Frames are registered on a window of this side in the middle.
_WINDOW_SIDE = 1024


def blur_for(spec: BlurSpec, source: Source, channel: int = 0) -> Blur:
    """Build the kernels of one channel of an image. `channel` is the index along its C axis."""
    facts, axis = source.facts_of(channel), depth_axis(source)
    if spec.family == "channels" and len(spec.cells) == source.length("C"):
        spec = spec.cells[channel]
    if not axis:
        # Only the plane in focus is used, and that is the same at any step.
        facts.setdefault("step", 1.0)
    blur = build_blur(spec, facts, (source.length(axis) if axis else 1, *map(source.length, "YX")))
    if len(blur.shape) == 3 and not axis:
        if not all(leaf.is_optical for leaf in spec.leaves()):
            raise InputError(
                f"the PSF is 3-D but the image has no Z axis, since its axes are read as {source.axes}; "
                "name them with --axes, as in --axes ZCYX, or give a 2-D PSF"
            )
        blur = replace(blur, kernels=kernels.normalise(blur.kernels[:, :, :, blur.shape[0] // 2], 2))
    if source.mosaic:
        down, across = (slice(size // 2 % 2, None, 2) for size in blur.shape[-2:])
        blur = replace(blur, kernels=kernels.normalise(blur.kernels[..., down, across], len(blur.shape)))
    given, colours = blur.kernels.shape[2], source.length("S") - bool(source.alpha)
    if given in (1, colours):
        return blur
    if given == source.length("C"):
        return replace(blur, kernels=blur.kernels[:, :, channel : channel + 1])
    raise InputError(
        f"the PSF has {given} channels but the image has {max(colours, source.length('C'))}; "
        "give one PSF, or one for each; for frames of one scene add --frames"
    )


def stated_optics(source: Source) -> list[BlurSpec | None] | None:
    """Return each channel's blur, if the file describes its microscope. Transmitted light has none."""
    channels = [source.facts_of(channel) for channel in range(source.length("C"))]
    needed = {"na", "pixel", "step"} if depth_axis(source) else {"na", "pixel"}
    is_known = needed <= set(source.facts) and source.facts["na"] < source.facts.get("index", OIL_INDEX)
    if not is_known or "S" in source.axes or any("unmodelled" in facts for facts in channels):
        return None
    if not any("wavelength" in facts for facts in channels):
        return None
    specs: list[BlurSpec | None] = []
    for facts in channels:
        family = "confocal" if "pinhole" in facts else "widefield"
        params = {key: float(f"{facts[key]:.5g}") for key in FAMILIES[family].parameters if key in facts}
        specs.append(BlurSpec(family, params) if "wavelength" in facts else None)
    return specs


def star_width(blurs: Sequence[Blur], settings: Settings, is_mosaic: bool) -> float:
    """Return the FWHM that stars are restored to. All colours get the same, so white stars stay white."""
    if not isinstance(settings.star_width, str):
        return settings.star_width / (1 + is_mosaic)
    colours = [kernel for blur in blurs for kernel in blur.kernels.mean((0, 1))]
    widths = [np.mean(kernels.fwhms(kernel)[-2:]) for kernel in colours]
    least = _NARROWEST_IN_A_MOSAIC if is_mosaic else _NARROWEST
    return float(min(max(_SHARPENED * max(widths) / settings.strength**0.5, least), _WIDEST * min(widths)))


def for_mosaic(found: BlurSpec) -> BlurSpec:
    """Convert a blur that was found on one colour of a Bayer mosaic to the mosaic's own pixels."""

    def double(leaf: BlurSpec) -> BlurSpec:
        if leaf.family == "none":
            return leaf
        return BlurSpec("psf", values=resample(build_blur(leaf).typical, (2, 2)).round(8))

    return found.with_leaves(double)


def analysed_blur(analysis: Analysis) -> Blur:
    """Return the first frame's blur, for all channels."""
    specs = [channel.exposures[0].blur for channel in analysis.channels]
    source = replace(analysis.source, mosaic=None)
    return of_channels([blur_for(spec, source, number) for number, spec in enumerate(specs)])


def register(blur: Blur, frame: Plane, first: Plane, first_blur: Blur) -> tuple[Blur, tuple[float, float]]:
    """Return a frame's blur with its shift from the first frame built in, and that shift (x, y)."""
    from scipy.signal import fftconvolve

    (window,) = spread_windows(frame.shape, _WINDOW_SIDE, 1)

    def reblur(plane: Plane, kernel: Array) -> Array:
        image = fill_missing(*plane.read(window)).mean(0)
        image = fftconvolve(
            np.pad(image, [(size // 2,) * 2 for size in kernel.shape], "symmetric"), kernel, "valid"
        )
        return image.reshape(-1, *image.shape[-2:]).mean(0)

    # Each frame is given the other's blur, so that the two differ only by the shift.
    down, right = (0 - registration(reblur(first, blur.typical), reblur(frame, first_blur.typical))).tolist()
    offset = [0.0] * (len(blur.shape) - 2) + [down, right]
    return replace(blur, kernels=kernels.shift(blur.kernels, offset)), (right, down)
