"""What a file says of its colours: an ICC profile, or the code points of ITU-T H.273 (CICP)."""

from __future__ import annotations

import io
import struct

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document
from deblur_cli.image.tone import SRGB

BT709, UNSPECIFIED, LINEAR, PQ, HLG = 1, 2, 8, 16, 18
_D65 = (0.3127, 0.3290)
# The chromaticities of red, green and blue.
_PRIMARIES = {
    BT709: (0.640, 0.330, 0.300, 0.600, 0.150, 0.060),
    5: (0.640, 0.330, 0.290, 0.600, 0.150, 0.060),
    6: (0.630, 0.340, 0.310, 0.595, 0.155, 0.070),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    12: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
}
_GAMMAS = {4: 2.2, 5: 2.8, LINEAR: 1.0}
# Viewers show stills with a video curve as they show sRGB.
_LIKE_SRGB = (1, UNSPECIFIED, 6, 13, 14, 15)
_TAG_TABLE = 132


def code_points(primaries: int, transfer: int) -> tuple[int, int] | None:
    """Return the pair of code points, or None if they say what is assumed of any file without them."""
    primaries = BT709 if primaries == UNSPECIFIED else primaries
    return None if primaries == BT709 and transfer in _LIKE_SRGB else (primaries, transfer)


def has_display_curve(document: Document) -> bool:
    """Return whether the values lie behind a curve like sRGB's, and are neither linear nor HDR."""
    if points := document.cicp or code_points_in(document.icc):
        return points[1] not in (LINEAR, PQ, HLG)
    # In sRGB, half of linear white shows as 188.
    return not document.icc or _half_white(document.icc) < 170


def code_points_in(icc: bytes | None) -> tuple[int, int] | None:
    """Return the code points in an ICC 4.4 profile, which is how TIFF and JPEG state HDR."""
    for name, start, _size in _tags(icc or b""):
        if name == b"cicp" and icc and len(icc) >= start + 12:
            return code_points(icc[start + 8], icc[start + 9])
    return None


def profile_for(primaries: int, transfer: int, grey: bool = False) -> bytes | None:
    """Return an ICC profile that matches these code points, or None if they are not known."""
    import imagecodecs

    light = _light(np.linspace(0, 1, 1024), transfer)
    if primaries not in _PRIMARIES or light is None:
        return None
    profile = imagecodecs.cms_profile(
        "gray" if grey else "rgb",
        whitepoint=_D65,
        primaries=None if grey else _PRIMARIES[primaries],
        **(
            {"gamma": _GAMMAS[transfer]}
            if transfer in _GAMMAS
            else {"transferfunction": (light.clip(0, 1) * 65535).round().astype(np.uint16)}
        ),
    )
    # A fixed date of making keeps the output's bytes repeatable.
    profile = profile[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + profile[36:]
    return (
        profile if grey else _with_tag(profile, b"cicp", b"cicp\0\0\0\0" + bytes([primaries, transfer, 0, 1]))
    )


def _light(signal: Array, transfer: int) -> Array | None:
    """Return the linear light of a signal. For HDR, 1 is the reference white of ITU-R BT.2408."""
    if transfer == PQ:
        root = signal ** (1 / 78.84375)
        return ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610) * 10000 / 203
    if transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright) / 0.265
    if transfer in _GAMMAS:
        return signal ** _GAMMAS[transfer]
    return SRGB.to_linear(signal) if transfer in _LIKE_SRGB else None


def _half_white(icc: bytes) -> int:
    from PIL import Image, ImageCms

    grey = Image.new("L", (1, 1), 128).convert("L" if icc[16:20] == b"GRAY" else "RGB")
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(icc))
        shown = ImageCms.profileToProfile(grey, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        return 128
    return int(np.asarray(shown)[0, 0, 1])


def _tags(icc: bytes) -> list[tuple[bytes, int, int]]:
    count = min(int.from_bytes(icc[_TAG_TABLE - 4 : _TAG_TABLE], "big"), (len(icc) - _TAG_TABLE) // 12)
    return [struct.unpack_from(">4sII", icc, _TAG_TABLE + 12 * number) for number in range(count)]


def _with_tag(icc: bytes, name: bytes, data: bytes) -> bytes:
    icc += b"\0" * (-len(icc) % 4)
    tags = [*_tags(icc), (name, len(icc), len(data))]
    table = b"".join(struct.pack(">4sII", each, start + 12, size) for each, start, size in tags)
    rest = struct.pack(">I", len(tags)) + table + icc[_TAG_TABLE + len(table) - 12 :] + data
    return struct.pack(">I", 128 + len(rest)) + icc[4:128] + rest
