"""OME-Zarr folders: the full-resolution level is read, and written, a chunk at a time."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError
from deblur_cli.files.disk import blocks
from deblur_cli.files.document import Document, require
from deblur_cli.files.ome import MICROMETRES
from deblur_cli.image.source import Source

_KINDS = {"T": "time", "C": "channel"}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def read(path: Path) -> Document:
    zarr = require("zarr", "zarr", "reading OME-Zarr")
    group = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    attributes = group.attrs.asdict()
    scales = attributes.get("ome", attributes).get("multiscales")
    if not scales:
        raise InputError(
            "this Zarr group is not an OME image; give the folder whose attributes list 'multiscales'"
        )
    level, *smaller = scales[0]["datasets"]
    pixels = group[level["path"]]
    limits.check_samples(pixels.shape)
    described = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in scales[0].get("axes", "tczyx")
    ]
    axes = "".join(axis["name"][0].upper() for axis in described)
    steps = next(
        (each["scale"] for each in level.get("coordinateTransformations", ()) if "scale" in each), ()
    )
    sizes = {
        name: step * MICROMETRES[axis["unit"]]
        for name, axis, step in zip(axes, described, steps, strict=False)
        if axis.get("unit") in MICROMETRES
    }
    facts = {fact: sizes[name] for fact, name in (("pixel", "X"), ("step", "Z")) if name in sizes}
    document = Document(
        "zarr",
        [Source(pixels, axes, measurement="OME-Zarr", facts=facts)],
        native=attributes,
        native_name="the OME-Zarr metadata",
    )
    if smaller or "labels" in group:
        document.notes.append("reduced-resolution levels and labels were not kept")
    return document


def write(path: Path, document: Document) -> None:
    zarr, source = require("zarr", "zarr", "writing OME-Zarr"), document.pages[0]
    if document.format == "zarr":
        attributes = copy.deepcopy(document.native)
    elif source.axes.endswith("YX") and len(set(source.axes)) == len(source.axes):
        attributes = _new_attributes(source)
    else:
        raise InputError("OME-Zarr holds no interleaved colour; write TIFF instead")
    scale = attributes.get("ome", attributes)["multiscales"][0]
    scale["datasets"] = [scale["datasets"][0] | {"path": "0"}]
    new = "ome" in attributes
    group = zarr.open_group(
        zarr.storage.LocalStore(path), mode="w", zarr_format=3 if new else 2, attributes=attributes
    )
    shape, names = source.pixels.shape, [axis.lower() for axis in source.axes]
    chunks = (*[1] * (len(shape) - 2), *(min(size, 512) for size in shape[-2:]))
    style = {"dimension_names": names} if new else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    array = group.create_array("0", shape=shape, dtype=source.pixels.dtype, chunks=chunks, **style)
    for key, block in blocks(source.pixels, len(shape) - 2):
        array[key] = block


def _new_attributes(source: Source) -> dict[str, Any]:
    sizes = {"Z": source.facts.get("step"), "Y": source.facts.get("pixel"), "X": source.facts.get("pixel")}
    names = source.axes.replace("I", "Z").replace("Q", "Z")
    axes = [
        {"name": name.lower(), "type": _KINDS.get(name, "space")}
        | ({"unit": "micrometer"} if sizes.get(name) else {})
        for name in names
    ]
    level = {
        "coordinateTransformations": [{"type": "scale", "scale": [sizes.get(name) or 1.0 for name in names]}]
    }
    return {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
