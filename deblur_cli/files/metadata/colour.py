"""What a file says of its colours: an ICC profile, or the code points of ITU-T H.273 (CICP)."""

from __future__ import annotations

import io
import re
import struct

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document
from deblur_cli.image.tone import SRGB

BT709, UNSPECIFIED, LINEAR, PQ, HLG = 1, 2, 8, 16, 18
_D65 = (0.3127, 0.3290)
# The chromaticities of red, green and blue: BT.709, BT.601 for PAL and NTSC, BT.2020, and Display P3.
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
# A stored 128 shows in sRGB as 128 under a display's curve, and as 188 under a linear one.
_MOST_MID_GREY = 170
# An ICC profile has a header of 128 bytes, a count, and 12 bytes for each tag.
_TAG_TABLE, _TAG = 132, struct.Struct(">4sII")


def code_points(primaries: int, transfer: int) -> tuple[int, int] | None:
    """Return the pair of code points, or None if they say what is assumed of any file without them."""
    primaries = BT709 if primaries == UNSPECIFIED else primaries
    return None if primaries == BT709 and transfer in _LIKE_SRGB else (primaries, transfer)


def stated_code_points(document: Document) -> tuple[int, int] | None:
    """Return the file's code points, or else its ICC 4.4 profile's, which is how TIFF and JPEG state HDR."""
    tag = re.search(rb"cicp\0{4}(..)", document.icc or b"", re.DOTALL)
    return document.cicp or (code_points(*tag[1]) if tag else None)


def has_display_curve(document: Document) -> bool:
    """Return whether the values lie behind a curve like sRGB's, and are neither linear nor HDR."""
    if points := stated_code_points(document):
        return points[1] not in (LINEAR, PQ, HLG)
    if not document.icc:
        return True
    from PIL import Image, ImageCms

    grey = Image.new("L" if document.icc[16:20] == b"GRAY" else "RGB", (1, 1), "gray")
    try:
        srgb = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(grey, io.BytesIO(document.icc), srgb, outputMode="RGB")
    except ImageCms.PyCMSError:
        return True
    return bool(np.median(np.asarray(shown)) < _MOST_MID_GREY)


def profile_for(primaries: int, transfer: int, grey: bool) -> bytes | None:
    """Return an ICC profile that matches these code points, or None if they are not known."""
    import imagecodecs

    if primaries not in _PRIMARIES or transfer not in (*_GAMMAS, *_LIKE_SRGB, PQ, HLG):
        return None
    table = (_to_linear(np.linspace(0, 1, 1024), transfer).clip(0, 1) * 65535).round().astype(np.uint16)
    profile = imagecodecs.cms_profile(
        "gray" if grey else "rgb",
        whitepoint=_D65,
        primaries=None if grey else _PRIMARIES[primaries],
        gamma=_GAMMAS.get(transfer),
        transferfunction=None if transfer in _GAMMAS else table,
    )
    # A fixed date of making keeps the output's bytes repeatable.
    profile = profile[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + profile[36:]
    return profile if grey else _with_code_points(profile, primaries, transfer)


def _to_linear(signal: Array, transfer: int) -> Array:
    """Return the linear light of a signal (ITU-R BT.2100). For HDR, 1 is the reference white of BT.2408."""
    if transfer == PQ:
        root = signal ** (1 / 78.84375)
        return ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610) * 10000 / 203
    if transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright) / 0.265
    return SRGB.to_linear(signal)


def _with_code_points(icc: bytes, primaries: int, transfer: int) -> bytes:
    """Return the profile with a `cicp` tag added at its end. The longer table moves every tag's data."""
    icc += bytes(-len(icc) % 4)
    table_end = _TAG_TABLE + _TAG.size * int.from_bytes(icc[128:_TAG_TABLE])
    data = struct.pack(">4s4x4B", b"cicp", primaries, transfer, 0, 1)
    tags = [*_TAG.iter_unpack(icc[_TAG_TABLE:table_end]), (b"cicp", len(icc), len(data))]
    table = b"".join(_TAG.pack(name, start + _TAG.size, size) for name, start, size in tags)
    rest = icc[4:128] + len(tags).to_bytes(4) + table + icc[table_end:] + data
    return (4 + len(rest)).to_bytes(4) + rest
