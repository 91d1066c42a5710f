"""Zeiss's CZI: a directory of sub-blocks, each a tile of one plane, and an XML description.

Each scene becomes a page. The container is read here because czifile's interface, and the
compressions that it decodes, depend on the version of Python.
"""

from __future__ import annotations

import itertools
import math
import struct
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import BinaryIO
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.microscopy.optics import IMMERSIONS, SETTINGS_NOTE, channel_facts, known, split_pages
from deblur_cli.image.source import Source

# For each code, the type of a sample and the samples in a pixel.
_PIXEL_TYPES = {
    0: ("u1", 1),
    1: ("<u2", 1),
    2: ("<f4", 1),
    3: ("u1", 3),
    4: ("<u2", 3),
    8: ("<f4", 3),
    9: ("u1", 4),
    12: ("<i4", 1),
    13: ("<f8", 1),
}
_UNCOMPRESSED, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_SEGMENT_HEADER_BYTES = 32
_SUB_BLOCK_HEADER_BYTES = 256
_ENTRY = struct.Struct("<2xiqii6xi")
_DIMENSION = struct.Struct("<4sii4xi")


@dataclass(frozen=True)
class _SubBlock:
    """A tile. `start` and `size` place it along each axis; `stored` is its own shape, slowest axis first."""

    position: int
    pixel_type: int
    compression: int
    scene: int
    mosaic_index: int
    start: dict[str, int]
    size: dict[str, int]
    stored: dict[str, int]

    @property
    def zoom(self) -> float:
        """How many of the scene's pixels one of its own spans. A pyramid's levels have more than 1."""
        longer = max("YX", key=self.stored.__getitem__)
        return self.size[longer] / self.stored[longer]

    @property
    def plane(self) -> tuple[tuple[str, int], ...]:
        """Its place along every axis but Y and X."""
        return tuple(sorted(item for item in self.start.items() if item[0] not in "YX"))


def read(opened: Opened) -> Document:
    """Read every scene. Channels that differ in pixel type cannot share an array, so they get a page each."""
    file = opened.file
    directory_at, metadata_at = struct.unpack("<52xqq", _segment(file, 0, b"ZISRAWFILE", 68))
    xml = b""
    if metadata_at:
        (length,) = struct.unpack("<i252x", _segment(file, metadata_at, b"ZISRAWMETADATA", 256))
        xml = _take(file, length).rstrip(b"\0")
    root = ElementTree.fromstring(xml or "<ImageDocument/>")
    scenes = defaultdict(list)
    for block in _directory(file, directory_at):
        scenes[block.scene, block.pixel_type].append(block)
    if not scenes:
        raise InputError("it holds no pictures; give a CZI file that does")
    document = Document("czi", [], notes=[SETTINGS_NOTE])
    for _, blocks in sorted(scenes.items(), key=lambda item: item[0][0]):
        taken = sum(math.prod(page.pixels.shape) * page.pixels.dtype.itemsize for page in document.pages)
        # A level's tiles are rounded to whole pixels, so their zoom is only about a whole number.
        zooms = sorted({max(round(block.zoom), 1) for block in blocks})[1:]
        for page in _scene(replace(opened, memory=opened.memory - 2 * taken), blocks, root):
            if zooms:
                sizes = [{axis: math.ceil(page.length(axis) / zoom) for axis in "YX"} for zoom in zooms]
                document.levels[len(document.pages)] = sizes
            document.pages.append(page)
    return document


def _take(file: BinaryIO, size: int) -> bytes:
    start = file.tell()
    if not 0 <= size <= file.seek(0, 2) - start:
        raise InputError("it is cut short; copy it again")
    file.seek(start)
    return file.read(size)


def _segment(file: BinaryIO, position: int, name: bytes, size: int) -> bytes:
    """Return the first bytes of a segment's content, and leave the file just after them."""
    file.seek(position)
    if not _take(file, _SEGMENT_HEADER_BYTES).startswith(name):
        raise ValueError(f"its {name.decode()} segment is missing")
    return _take(file, size)


def _directory(file: BinaryIO, position: int) -> list[_SubBlock]:
    (count,) = struct.unpack("<i124x", _segment(file, position, b"ZISRAWDIRECTORY", 128))
    blocks = []
    for _ in range(count):
        pixel_type, place, part, compression, rank = _ENTRY.unpack(_take(file, _ENTRY.size))
        if part:
            raise InputError("its tiles are spread over several files; save it from ZEN as one file")
        if pixel_type not in _PIXEL_TYPES:
            raise InputError("its samples are complex, or of an unknown type; export it as OME-TIFF")
        dimensions = list(_DIMENSION.iter_unpack(_take(file, rank * _DIMENSION.size)))
        start, size, stored = {}, {}, {}
        for name, first, length, stored_length in reversed(dimensions):
            axis = chr(name[0])
            start[axis] = first
            if axis not in "SM":
                size[axis] = length
                stored[axis] = stored_length or length
        scene = start.pop("S", 0)
        mosaic_index = start.pop("M", 0)
        blocks.append(_SubBlock(place, pixel_type, compression, scene, mosaic_index, start, size, stored))
    return blocks


def _scene(opened: Opened, blocks: list[_SubBlock], root: ElementTree.Element) -> list[Source]:
    """Lay the tiles of one scene in their bounding box. What no tile covers is 0, and is masked."""
    whole_planes = {block.plane for block in blocks if block.zoom <= 1}
    blocks = [block for block in blocks if block.zoom <= 1 or block.plane not in whole_planes]
    axes = [*sorted({axis for block in blocks for axis in block.size} - set("YX")), "Y", "X"]
    starts = np.array([[block.start.get(axis, 0) for axis in axes] for block in blocks])
    sizes = np.array([[block.size.get(axis, 1) for axis in axes] for block in blocks])
    channels = [0]
    if "C" in axes:
        column = axes.index("C")
        opened.check_size((int(sizes[:, column].sum()),), 8)
        spans = map(range, starts[:, column], starts[:, column] + sizes[:, column])
        channels = sorted(set(itertools.chain(*spans)))
        starts[:, column] = np.searchsorted(channels, starts[:, column])
    starts -= starts.min(0)
    shape = (starts + sizes).max(0).tolist()
    dtype, samples = _PIXEL_TYPES[blocks[0].pixel_type]
    opened.check_size((*shape, samples), np.dtype(dtype).itemsize)
    pixels = np.zeros((*shape, min(samples, 3)), dtype)
    gaps = np.ones(shape[-2:], bool)
    # Where tiles overlap, ZEN shows the one with the higher mosaic index.
    for number in sorted(range(len(blocks)), key=lambda n: (-blocks[n].zoom, blocks[n].mosaic_index)):
        window = tuple(map(slice, starts[number], starts[number] + sizes[number]))
        pixels[window] = _placed_tile(opened, blocks[number], axes)
        gaps[window[-2:]] = False
    pages = split_pages(pixels, [*axes, "S"], _facts(root, channels))
    return [replace(page, mask=gaps) for page in pages] if gaps.any() else pages


def _placed_tile(opened: Opened, block: _SubBlock, axes: list[str]) -> Array:
    """Return a sub-block's pixels on the scene's grid, along these axes and then its colours."""
    tile = _decode(opened, block)
    own = list(block.stored)
    for number, axis in enumerate(own):
        if block.stored[axis] != block.size[axis]:
            tile = tile.take(np.arange(block.size[axis]) * block.stored[axis] // block.size[axis], number)
    order = [own.index(axis) for axis in axes if axis in own]
    return tile.transpose(*order, len(own)).reshape(*(block.size.get(axis, 1) for axis in axes), -1)


def _decode(opened: Opened, block: _SubBlock) -> Array:
    """Return a sub-block's pixels in their stored shape, with any colours last and in RGB order."""
    file = opened.file
    code, samples = _PIXEL_TYPES[block.pixel_type]
    dtype = np.dtype(code)
    shape = (*block.stored.values(), samples)
    opened.check_size(shape, dtype.itemsize)
    size = math.prod(shape) * dtype.itemsize
    head = _segment(file, block.position, b"ZISRAWSUBBLOCK", 16 + _ENTRY.size)
    xml_size, data_size = struct.unpack_from("<i4xq", head)
    header_size = len(head) + _ENTRY.unpack_from(head, 16)[-1] * _DIMENSION.size
    file.seek(max(header_size, _SUB_BLOCK_HEADER_BYTES) - len(head) + xml_size, 1)
    data: bytes | bytearray = _take(file, data_size)
    if block.compression in (_JPEG, _JPEG_XR) and len(data) != size:
        decode = imagecodecs.jpeg8_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        return decode(data).reshape(shape)[..., :3]
    if block.compression == _LZW:
        data = imagecodecs.lzw_decode(data, out=size)
    elif block.compression == _ZSTD:
        data = imagecodecs.zstd_decode(data, out=size)
    elif block.compression == _ZSTD_WITH_HEADER:
        # The header starts with its own length, and may say that all low bytes precede all high ones.
        is_split = data[:2] == b"\3\1" and data[2] & 1 and dtype.itemsize == 2
        data = imagecodecs.zstd_decode(data[data[0] :], out=size)
        if is_split:
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif block.compression != _UNCOMPRESSED and len(data) != size:
        raise InputError(
            f"its tiles use CZI compression {block.compression}, which is not supported; "
            "save it from ZEN uncompressed, or with Zstd or JPEG XR"
        )
    return np.frombuffer(data, dtype, math.prod(shape)).reshape(shape)[..., 2::-1]


def _facts(root: ElementTree.Element, channels: list[int]) -> dict[str, float]:
    """Return the voxel size and the optics, for the page that holds these channels of the file."""
    metres = known(**{axis: root.findtext(f".//Scaling//Distance[@Id='{axis}']/Value") for axis in "XYZ"})
    lens = ".//Information/Instrument/Objectives/Objective/"
    index = root.findtext(".//ObjectiveSettings/RefractiveIndex") or root.findtext(
        lens + "ImmersionRefractiveIndex"
    )
    facts = known(
        pixel=1e6 * metres.get("X", 0),
        pixel_y=1e6 * metres.get("Y", 0),
        step=1e6 * metres.get("Z", 0),
        na=root.findtext(lens + "LensNA"),
        index=index or IMMERSIONS.get(root.findtext(lens + "Immersion", "")),
    )
    described = root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    for number, channel in enumerate(described):
        if number not in channels:
            continue
        modes = (channel.findtext(name, "") for name in ("AcquisitionMode", "ContrastMethod", "ChannelType"))
        facts |= channel_facts(
            channels.index(number),
            " ".join(modes),
            facts.get("na"),
            name=channel.get("Name"),
            wavelength=channel.findtext("EmissionWavelength"),
            excitation=channel.findtext("ExcitationWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
            diameter=channel.findtext("PinholeSize"),
            magnification=root.findtext(lens + "NominalMagnification"),
        )
    return facts
