"""Read and write NumPy's own format. Arrays of objects are refused, so no pickle is ever loaded."""

from __future__ import annotations

from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from deblur_cli.base.errors import InputError
from deblur_cli.files import arrays
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.image.planes import guess_axes
from deblur_cli.image.source import Pixels, Source


def read(opened: OpenFile) -> Document:
    """Read an array of real numbers, and guess its axes from its shape."""
    file = opened.file
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    if dtype.kind not in "buif" or not shape:
        raise InputError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    pixels: Pixels
    if arrays.is_large(shape, dtype, opened.memory) and shape[1:] and not is_fortran and dtype.kind != "b":
        pixels = opened.map(file.tell(), shape, dtype)
    else:
        opened.check_size(shape, dtype.itemsize)
        whole = np.atleast_2d(np.load(opened.path))
        pixels = whole * np.uint8(255) if dtype.kind == "b" else whole
    axes = guess_axes(pixels.shape)
    return Document(
        "npy", [Source(pixels, axes, alpha="straight" if "S" in axes and shape[-1] == 4 else None)]
    )


def write(file: BinaryIO, document: Document) -> None:
    """Write the first page as an array, with any colours last."""
    page = arrays.move_axes_last(document.pages[0], "S")
    shape, dtype = page.pixels.shape, page.pixels.dtype.newbyteorder("=")
    npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for band in arrays.bands(shape, page.axes.index("Y")):
        file.write(page.pixels[band].astype(dtype).tobytes())
