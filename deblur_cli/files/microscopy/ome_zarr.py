"""OME-Zarr folders: the full-resolution level is read a chunk at a time, and the others are made anew."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, reason
from deblur_cli.base.types import Array, Shape
from deblur_cli.files.disk import Reordered, blocks, copy_folder
from deblur_cli.files.document import Document, require
from deblur_cli.files.microscopy import ome
from deblur_cli.files.microscopy.optics import voxel_sizes
from deblur_cli.files.pyramids import pyramid, reduction
from deblur_cli.files.zarr_stores import CREATOR
from deblur_cli.image.source import Source

_KINDS = {"T": "time", "C": "channel"}
_ORDER = "TCZYX"
_XML = "OME/METADATA.ome.xml"


@dataclass(frozen=True)
class _Original:
    """The attributes of each image's group. bioformats2raw numbers its images under a root of their own."""

    images: list[dict[str, Any]]
    root: dict[str, Any] | None = None
    xml: bytes | None = None
    labels: dict[int, Path] = field(default_factory=dict)
    """The folder of each image's segmentations, which are copied."""


@dataclass(frozen=True)
class _Chunks:
    """Chunks are decoded as they are needed, so that is when damage shows."""

    array: Any
    shape: Shape
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Array:
        try:
            return np.asarray(self.array[key])
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"one of its chunks cannot be read ({reason(error)}); "
                "it is cut short or damaged, so copy it again"
            ) from None


def read(path: Path) -> Document:
    """Open an OME-Zarr image, or each image under a bioformats2raw root."""
    zarr = require("zarr", "zarr", "reading OME-Zarr")
    root = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    groups, original = [root], _Original([])
    if "bioformats2raw.layout" in _ome_part(root.attrs.asdict()):
        groups = []
        while str(len(groups)) in root:
            groups.append(root[str(len(groups))])
        original = _Original(
            [], root.attrs.asdict(), (path / _XML).read_bytes() if (path / _XML).is_file() else None
        )
    original.images.extend(group.attrs.asdict() for group in groups)
    if not groups or not all(_ome_part(each).get("multiscales") for each in original.images):
        raise InputError(
            "this Zarr group is not an OME image; give the folder whose attributes list 'multiscales'"
        )
    document = Document("zarr", [], native=original, native_name="the OME-Zarr metadata")
    for number, (group, attributes) in enumerate(zip(groups, original.images, strict=True)):
        scales = _ome_part(attributes)["multiscales"]
        source = _source(group, scales[0])
        with contextlib.suppress(SyntaxError, LookupError, ValueError):
            source = replace(source, facts=ome.optics(original.xml or "", number) | source.facts)
        document.pages.append(source)
        shapes = [group[level["path"]].shape for level in scales[0]["datasets"][1:] if level["path"] in group]
        if shapes:
            document.levels[number] = [dict(zip(source.axes, shape, strict=True)) for shape in shapes]
        if "labels" in group:
            original.labels[number] = path / group.path / "labels"
        if len(scales) > 1:
            document.notes[:] = ["only the first of its multiscale images was restored and kept"]
    return document


def _ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes.get("ome", attributes)


def _source(group: Any, scale: dict[str, Any]) -> Source:
    level = scale["datasets"][0]
    array = group[level["path"]]
    limits.check_samples(array.shape)
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in scale.get("axes", "tczyx")]
    by_type = {kind: letter for letter, kind in _KINDS.items()}
    axes = "".join(by_type.get(axis.get("type", "")) or axis["name"][0].upper() for axis in described)
    if len(axes) != array.ndim or not {"X", "Y"} <= set(axes) or array.dtype.kind not in "uif":
        raise InputError(
            f"its {array.dtype} array of {array.ndim} axes, named {axes.lower()}, is no image; "
            "save real numbers with axes y and x"
        )
    steps = np.ones(len(axes))
    for owner in (level, scale):
        for each in owner.get("coordinateTransformations", ()):
            steps = steps * each.get("scale", 1)
    sizes = {
        name: float(step) * ome.MICROMETRES[axis["unit"]]
        for name, axis, step in zip(axes, described, steps, strict=True)
        if axis.get("unit") in ome.MICROMETRES and step > 0
    }
    facts = {
        fact: sizes[name]
        for fact, name in zip(("pixel", "pixel_y", "step"), "XYZ", strict=True)
        if name in sizes
    }
    return Source(
        _Chunks(array, array.shape, array.dtype),
        axes,
        measurement="OME-Zarr",
        is_micrograph=True,
        facts=facts,
    )


def write(path: Path, document: Document) -> None:
    """Write a store with a group for each page, in the input's version of Zarr or else in version 2."""
    zarr, pages = require("zarr", "zarr", "writing OME-Zarr"), document.pages
    if document.format == "zarr":
        original = copy.deepcopy(document.native)
    else:
        pages = [_in_order(page) for page in pages]
        numbered = {"bioformats2raw.layout": 3} if len(pages) > 1 else None
        original = _Original([_new_attributes(page) for page in pages], numbered)
    version = 3 if "ome" in original.images[0] else 2

    def group_at(folder: Path, attributes: dict[str, Any]) -> Any:
        return zarr.open_group(
            zarr.storage.LocalStore(folder), mode="w", zarr_format=version, attributes=attributes
        )

    if original.root:
        group_at(path, original.root | CREATOR)
    if original.xml:
        group_at((path / _XML).parent, {})
        (path / _XML).write_bytes(ome.retyped(original.xml, pages))
    for number, (source, attributes) in enumerate(zip(pages, original.images, strict=False)):
        scales = _ome_part(attributes)["multiscales"]
        levels = [source.pixels, *pyramid(source, document.levels.get(number, []))]
        stated = scales[0]["datasets"]
        if len(stated) != len(levels):
            stated = [_reduced_dataset(stated[0], source.pixels.shape, level.shape) for level in levels]
        scales[:] = [scales[0] | {"datasets": [each | {"path": str(n)} for n, each in enumerate(stated)]}]
        folder = path / str(number) if original.root else path
        group = group_at(folder, attributes | CREATOR)
        style = (
            {"dimension_names": [axis["name"] for axis in scales[0]["axes"]]}
            if version == 3
            else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        )
        for name, pixels in enumerate(levels):
            sizes = zip(source.axes, pixels.shape, strict=True)
            chunks = tuple(min(size, 512) if axis in "YX" else 1 for axis, size in sizes)
            array = group.create_array(
                str(name), shape=pixels.shape, dtype=pixels.dtype, chunks=chunks, **style
            )
            for key, block in blocks(pixels, source.axes.index("Y")):
                array[key] = block
        if number in original.labels:
            copy_folder(original.labels[number], folder / "labels")


def _reduced_dataset(first: dict[str, Any], full: Shape, shape: Shape) -> dict[str, Any]:
    """Return the description of a level of this shape, from that of the full resolution."""
    factors = np.array(list(map(reduction, full, shape)))
    steps = [
        each | {"scale": (factors * each["scale"]).tolist()} if "scale" in each else each
        for each in first.get("coordinateTransformations", ())
    ]
    return first | {"coordinateTransformations": steps} if steps else first


def _in_order(source: Source) -> Source:
    """Return the image with the axes in the format's fixed order, and its colours as channels."""
    axes = ome.standard_axes(source.axes if "C" in source.axes else source.axes.replace("S", "C"))
    if "S" in axes:
        raise InputError("OME-Zarr cannot hold both channels and colours; write TIFF instead")
    order = sorted(range(len(axes)), key=lambda number: _ORDER.index(axes[number]))
    return replace(source, pixels=Reordered(source.pixels, order), axes="".join(axes[n] for n in order))


def _new_attributes(source: Source) -> dict[str, Any]:
    sizes = voxel_sizes(source.facts)
    axes = [
        {"name": name.lower(), "type": _KINDS.get(name, "space")}
        | ({"unit": "micrometer"} if sizes.get(name) else {})
        for name in source.axes
    ]
    steps = [sizes.get(name) or 1.0 for name in source.axes]
    level = {"coordinateTransformations": [{"type": "scale", "scale": steps}]}
    return {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
