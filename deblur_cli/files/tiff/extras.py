"""What a TIFF holds besides its pixels, kept for the writer to put back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.files.metadata.exif import ByteOrder
from deblur_cli.files.tiff import photometric

NO_DATA = 42113
# Page name, IPTC, Photoshop's resources, and the GeoTIFF and GDAL tags.
_CARRIED = (285, 33723, 34377, 33550, 33922, 34264, 34735, 34736, 34737, 42112, NO_DATA)
# IPTC is a string of bytes, though it is often labelled as longs.
_IPTC = 33723
_NUMBER_TYPES = {3: "u2", 4: "u4", 11: "f4", 12: "f8"}
_BYTE_TYPES = (1, 2, 7)


@dataclass
class PageExtras:
    """The profile, resolution and other tags of one series of pages."""

    icc: bytes | None = None
    resolution: tuple[Any, Any, int] | None = None
    tags: dict[int, tuple[int, Array]] = field(default_factory=dict)
    """Each tag's type and values."""
    lookup_table: Array | None = None
    extra_samples: tuple[int, ...] = ()
    bands: str | None = None
    """The photometric name, where the samples of each pixel were made into channels."""


@dataclass
class TiffExtras:
    """The description of a whole TIFF, in whichever flavour it has, and each series' tags."""

    pages: list[PageExtras]
    imagej: dict[str, Any] | None = None
    ome: str | None = None
    shaped: dict[str, Any] | None = None
    description: str = ""
    compressed: bool = False

    @property
    def title(self) -> str | None:
        """What a warning calls the part that other formats cannot hold."""
        kinds = {
            "the OME metadata": self.ome,
            "the ImageJ metadata": self.imagej,
            "the TIFF description and tags": self.description or any(page.tags for page in self.pages),
        }
        return next((name for name, present in kinds.items() if present), None)


def of_file(tiff: Any, kind: str, pages: list[PageExtras]) -> TiffExtras:
    """Gather the description of a TIFF whose first series is of this kind."""
    first, extras = tiff.pages.first, TiffExtras(pages, tiff.imagej_metadata)
    extras.compressed = first.compression != 1
    if kind == "ome":
        extras.ome = tiff.ome_metadata
    elif kind == "shaped":
        own = ("shape", "axes", "truncated")
        extras.shaped = {key: value for key, value in tiff.shaped_metadata[0].items() if key not in own}
    elif not (tiff.is_imagej or "<OME" in first.description or first.is_shaped):
        extras.description = first.description
    return extras


def of_page(page: Any, transposed: bool) -> PageExtras:
    """Gather a page's tags. `transposed` says that its orientation swaps rows and columns."""
    x, y = (page.tags.valueof(code) for code in ((283, 282) if transposed else (282, 283)))
    stated = all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (x, y))
    converted = page.photometric in (photometric.CMYK, photometric.LAB, photometric.ICC_LAB)
    return PageExtras(
        None if converted else page.iccprofile,
        (x, y, int(page.tags.valueof(296, 2))) if stated else None,
        {
            tag.code: _values(tag, page.parent)
            for tag in page.tags
            if tag.code in _CARRIED and tag.dtype in (*_BYTE_TYPES, *_NUMBER_TYPES)
        },
        photometric.lookup_table(page),
        tuple(map(int, page.extrasamples)),
    )


def _values(tag: Any, tiff: Any) -> tuple[int, Array]:
    tiff.filehandle.seek(tag.valueoffset)
    data = tiff.filehandle.read(tag.valuebytecount)
    if tag.code == _IPTC or tag.dtype in _BYTE_TYPES:
        return int(tag.dtype), np.frombuffer(data, np.uint8)
    return int(tag.dtype), np.frombuffer(data, tiff.byteorder + _NUMBER_TYPES[tag.dtype])


def packed(tags: dict[int, tuple[int, Array]], order: ByteOrder) -> list[tuple[Any, ...]]:
    """Return the tags as tifffile takes them, for a file of this byte order."""
    return [
        (
            code,
            kind,
            values.nbytes // np.dtype(_NUMBER_TYPES.get(kind, "u1")).itemsize,
            values.astype(values.dtype.newbyteorder(order)).tobytes(),
            True,
        )
        for code, (kind, values) in tags.items()
    ]
