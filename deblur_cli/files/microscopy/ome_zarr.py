"""Read and write OME-Zarr folders (OME-NGFF 0.4 and 0.5), through zarr.

The full-resolution level is read a chunk at a time, and the others are made anew.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, reason
from deblur_cli.base.types import Array
from deblur_cli.files.arrays import LazyArray, bands, move_axes_last
from deblur_cli.files.document import Document, require
from deblur_cli.files.formats import ZARR_CREATOR
from deblur_cli.files.microscopy import ome
from deblur_cli.files.microscopy.optics import MICROMETRES, known, voxel_sizes
from deblur_cli.files.pyramids import pyramid, reduction
from deblur_cli.image.source import Source

Attributes = dict[str, Any]
_AXIS_TYPES = {"T": "time", "C": "channel"}
# bioformats2raw numbers its images under a root that has this attribute, and keeps their OME-XML there.
_LAYOUT, _XML = "bioformats2raw.layout", "OME/METADATA.ome.xml"
_TRANSFORMS = "coordinateTransformations"
_CHUNK_SIDE = 512


@dataclass(frozen=True)
class _Original:
    """The attributes of each image's group and of any root above them, and where the store lies."""

    images: list[Attributes]
    root: Attributes | None
    xml: bytes = b""
    path: Path | None = None


def read(path: Path) -> Document:
    """Open an OME-Zarr image, or each image under a bioformats2raw root."""
    zarr = require("zarr", "zarr", "reading OME-Zarr")
    top = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    groups, root, xml = [top], None, b""
    if _LAYOUT in _ome_part(top.attrs):
        groups = [top[name] for name in itertools.takewhile(top.__contains__, map(str, itertools.count()))]
        root, xml = dict(top.attrs), (path / _XML).read_bytes() if (path / _XML).is_file() else b""
    images = [dict(group.attrs) for group in groups]
    if not images or not all(_ome_part(each).get("multiscales") for each in images):
        raise InputError(
            "this Zarr group is not an OME image; give the folder whose attributes list 'multiscales'"
        )
    document = Document(
        "zarr", [], native=_Original(images, root, xml, path), native_name="the OME-Zarr metadata"
    )
    for number, group in enumerate(groups):
        scale, *others = _ome_part(group.attrs)["multiscales"]
        source = _open_image(group, scale)
        with contextlib.suppress(SyntaxError, LookupError, ValueError):
            source = replace(source, facts=ome.optics(xml, number) | source.facts)
        document.pages.append(source)
        if shapes := [
            group[level["path"]].shape for level in scale["datasets"][1:] if level["path"] in group
        ]:
            document.levels[number] = [dict(zip(source.axes, shape, strict=True)) for shape in shapes]
        if others:
            document.notes = ["only the first of its multiscale images was restored and kept"]
    return document


def _ome_part(attributes: Attributes) -> Attributes:
    """Version 0.5 has its attributes under a key of their own."""
    return attributes.get("ome", attributes)


def _open_image(group: Any, scale: Attributes) -> Source:
    level = scale["datasets"][0]
    array = group[level["path"]]
    limits.check_samples(array.shape)
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in scale.get("axes", "tczyx")]
    names = (axis["type"] if axis.get("type") in _AXIS_TYPES.values() else axis["name"] for axis in described)
    axes = "".join(name[0] for name in names).upper()
    if len(axes) != array.ndim or not {"X", "Y"} <= set(axes) or array.dtype.kind not in "uif":
        raise InputError(
            f"its {array.dtype} array of {array.ndim} axes, named {axes.lower()}, is no image; "
            "save real numbers with axes y and x"
        )
    steps = np.array([MICROMETRES.get(axis.get("unit", ""), 0) for axis in described])
    for transform in (*level.get(_TRANSFORMS, ()), *scale.get(_TRANSFORMS, ())):
        steps = steps * transform.get("scale", 1)
    pixel, pixel_y, step = map(dict(zip(axes, steps, strict=True)).get, "XYZ")

    def read_chunks(key: Any) -> Array:
        """Chunks are decoded as they are needed, so that is when damage shows."""
        try:
            return array[key]
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"one of its chunks cannot be read ({reason(error)}); "
                "it is cut short or damaged, so copy it again"
            ) from None

    pixels, facts = (
        LazyArray(array.shape, array.dtype, read_chunks),
        known(pixel=pixel, pixel_y=pixel_y, step=step),
    )
    return Source(pixels, axes, measurement="OME-Zarr", is_micrograph=True, facts=facts)


def write(path: Path, document: Document) -> None:
    """Write a store with a group for each page, in the input's version of Zarr or else in version 2."""
    zarr, pages = require("zarr", "zarr", "writing OME-Zarr"), document.pages
    original = copy.deepcopy(document.native)
    if original is None:
        pages = list(map(_with_standard_axes, pages))
        original = _Original(list(map(_new_attributes, pages)), {_LAYOUT: 3} if pages[1:] else None)
    version = 3 if "ome" in original.images[0] else 2

    def create_group(name: str, attributes: Attributes) -> Any:
        store = zarr.storage.LocalStore(path / name)
        return zarr.open_group(store, mode="w", zarr_format=version, attributes=attributes)

    if original.root:
        create_group("", original.root | ZARR_CREATOR)
    if original.xml:
        create_group("OME", {})
        (path / _XML).write_bytes(ome.for_zarr(original.xml, pages))
    for number, page in enumerate(pages):
        attributes, name = original.images[number], str(number) if original.root else ""
        scales = _ome_part(attributes)["multiscales"]
        del scales[1:]
        levels = [page.pixels, *pyramid(page, document.levels.get(number, []))]
        stated = scales[0]["datasets"]
        if len(stated) != len(levels):
            stated = [_scaled(stated[0], [*map(reduction, page.pixels.shape, each.shape)]) for each in levels]
        scales[0]["datasets"] = [each | {"path": str(index)} for index, each in enumerate(stated)]
        group = create_group(name, attributes | ZARR_CREATOR)
        style = (
            {"dimension_names": [axis["name"] for axis in scales[0]["axes"]]}
            if version == 3
            else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        )
        for index, pixels in enumerate(levels):
            sizes = zip(page.axes, pixels.shape, strict=True)
            chunks = tuple(min(size, _CHUNK_SIDE) if axis in "YX" else 1 for axis, size in sizes)
            array = group.create_array(
                str(index), shape=pixels.shape, dtype=pixels.dtype, chunks=chunks, **style
            )
            for key in bands(pixels.shape, page.axes.index("Y"), _CHUNK_SIDE):
                array[key] = pixels[key]
        if original.path:
            # These are the image's segmentations.
            copy_folder(original.path / name / "labels", path / name / "labels")


def copy_folder(source: Path, target: Path) -> None:
    """Copy a folder's files without their permissions: a read-only copy could not be renamed or replaced."""
    for path in filter(Path.is_file, source.rglob("*")):
        place = target / path.relative_to(source)
        place.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, place)


def _scaled(level: Attributes, factors: list[float]) -> Attributes:
    """Return the description of a level whose voxels are larger by these factors."""
    level = copy.deepcopy(level)
    for transform in level.get(_TRANSFORMS, ()):
        if "scale" in transform:
            transform["scale"] = np.multiply(factors, transform["scale"]).tolist()
    return level


def _with_standard_axes(page: Source) -> Source:
    """Return the image with the axes in the format's fixed order, and its colours as channels."""
    axes = ome.standard_axes(page.axes if "C" in page.axes else page.axes.replace("S", "C"))
    if "S" in axes:
        raise InputError("OME-Zarr cannot hold both channels and colours; write TIFF instead")
    return move_axes_last(replace(page, axes=axes), "TCZYX")


def _new_attributes(page: Source) -> Attributes:
    sizes = voxel_sizes(page.facts)
    axes = [
        {"name": axis.lower(), "type": _AXIS_TYPES.get(axis, "space")}
        | ({"unit": "micrometer"} if axis in sizes else {})
        for axis in page.axes
    ]
    level = {_TRANSFORMS: [{"type": "scale", "scale": [sizes.get(axis, 1.0) for axis in page.axes]}]}
    return {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
