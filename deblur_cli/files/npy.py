"""NumPy's own format. Arrays of objects are refused, so no pickle is ever loaded."""

from __future__ import annotations

from typing import BinaryIO

import numpy as np
from numpy.lib import format as layout

from deblur_cli.base.errors import InputError
from deblur_cli.files.disk import DiskArray, blocks
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.planes import guess_axes
from deblur_cli.image.source import Pixels, Source


def read(opened: Opened) -> Document:
    """Read an array of real numbers, and guess its axes from its shape."""
    old = layout.read_magic(opened.file) == (1, 0)
    shape, fortran, dtype = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(
        opened.file
    )
    if dtype.kind not in "buif" or not shape:
        raise InputError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    pixels: Pixels
    if (
        opened.streams(shape, dtype.itemsize)
        and opened.path
        and not fortran
        and dtype.kind != "b"
        and len(shape) > 1
    ):
        pixels = DiskArray.within(opened.path, shape, dtype, opened.file.tell())
    else:
        opened.check_size(shape, dtype.itemsize)
        opened.file.seek(0)
        whole = np.atleast_2d(layout.read_array(opened.file, allow_pickle=False))
        pixels = whole * np.uint8(255) if dtype.kind == "b" else whole
    axes = guess_axes(pixels.shape)
    return Document(
        "npy", [Source(pixels, axes, alpha="straight" if "S" in axes and shape[-1] == 4 else None)]
    )


def write(file: BinaryIO, document: Document) -> None:
    """Write the first page as an array, with any colours last."""
    source = document.pages[0]
    pixels = source.pixels
    if "S" in source.axes[:-1]:
        pixels = np.moveaxis(pixels[...], source.axes.index("S"), -1)
    dtype = pixels.dtype.newbyteorder("=")
    layout.write_array_header_1_0(
        file, {"descr": layout.dtype_to_descr(dtype), "fortran_order": False, "shape": pixels.shape}
    )
    for _, block in blocks(pixels, source.axes.replace("S", "").index("Y")):
        file.write(block.astype(dtype).tobytes())
