"""Read Zeiss's CZI: a directory of sub-blocks, each a tile of one plane, and an XML description.

Each scene becomes a page. The container is read here because czifile's interface, and the
compressions that it decodes, depend on the version of Python, and Zeiss's own library is under the LGPL.
"""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.microscopy.optics import IMMERSIONS, SETTINGS_NOTE, channel_facts, known, split_pages
from deblur_cli.image.source import Source

# For each code, the type of a pixel: grey, BGR or BGRA.
_PIXEL_TYPES = {0: "u1", 1: "<u2", 2: "<f4", 3: "3u1", 4: "<3u2", 8: "<3f4", 9: "4u1", 12: "<i4", 13: "<f8"}
_UNCOMPRESSED, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
# A sub-block's pixel type, position, file, compression and number of dimensions.
_ENTRY = "<2xiqii6xi"
# A dimension's letter, start, size in the scene and stored size.
_DIMENSION, _DIMENSION_BYTES = "<c3xii4xi", 20
# A sub-block's header has this many bytes for its dimensions, and grows if they need more.
_LEAST_DIMENSIONS_BYTES = 208


@dataclass(frozen=True)
class _SubBlock:
    """A tile. `start` and `size` place it along each axis; `stored` is its own shape, slowest axis first."""

    position: int
    dtype: np.dtype
    compression: int
    start: dict[str, int]
    size: dict[str, int]
    stored: dict[str, int]

    @property
    def zoom(self) -> float:
        """How many of the scene's pixels one of its own spans. A pyramid's levels have more than 1."""
        longer = max("YX", key=self.stored.__getitem__)
        return self.size[longer] / self.stored[longer]

    @property
    def plane(self) -> frozenset[tuple[str, int]]:
        """Its place along every axis but Y, X and the mosaic's index."""
        return frozenset(item for item in self.start.items() if item[0] not in "YXM")


def read(opened: OpenFile) -> Document:
    """Read every scene. Channels that differ in pixel type cannot share an array, so they get a page each."""
    directory_at, metadata_at = _segment(opened, 0, "ZISRAWFILE", "<52xqq")
    xml = b""
    if metadata_at:
        (length,) = _segment(opened, metadata_at, "ZISRAWMETADATA", "<i252x")
        xml = opened.read(opened.file.tell(), length).rstrip(b"\0")
    root = ElementTree.fromstring(xml or "<ImageDocument/>")
    scenes = defaultdict(list)
    for block in sorted(_directory(opened, directory_at), key=lambda block: block.start.get("S", 0)):
        scenes[block.start.get("S"), block.dtype].append(block)
    if not scenes:
        raise InputError("it holds no pictures; give a CZI file that does")
    document = Document("czi", [], [SETTINGS_NOTE])
    for blocks in scenes.values():
        # A level's tiles are rounded to whole pixels, so their zoom is only about a whole number.
        zooms = sorted({max(round(block.zoom), 1) for block in blocks})[1:]
        for page in _scene(opened, blocks, root):
            if zooms:
                sizes = [{axis: math.ceil(page.length(axis) / zoom) for axis in "YX"} for zoom in zooms]
                document.levels[len(document.pages)] = sizes
            document.pages.append(page)
            opened = replace(opened, memory=opened.memory - 2 * page.pixels[...].nbytes)
    return document


def _unpack(opened: OpenFile, layout: str) -> tuple:
    return struct.unpack(layout, opened.file.read(struct.calcsize(layout)))


def _segment(opened: OpenFile, position: int, name: str, layout: str) -> tuple:
    """Return the first fields of a segment's content, and leave the file just after them."""
    if not opened.read(position, 32).startswith(name.encode()):
        raise ValueError(f"its {name} segment is missing")
    return _unpack(opened, layout)


def _directory(opened: OpenFile, position: int) -> Iterator[_SubBlock]:
    (count,) = _segment(opened, position, "ZISRAWDIRECTORY", "<i124x")
    for _ in range(count):
        pixel_type, place, part, compression, rank = _unpack(opened, _ENTRY)
        if part:
            raise InputError("its tiles are spread over several files; save it from ZEN as one file")
        if pixel_type not in _PIXEL_TYPES:
            raise InputError("its samples are complex, or of an unknown type; export it as OME-TIFF")
        block = _SubBlock(place, np.dtype(_PIXEL_TYPES[pixel_type]), compression, {}, {}, {})
        for letter, start, size, stored in reversed([_unpack(opened, _DIMENSION) for _ in range(rank)]):
            axis = letter.decode("latin-1")
            block.start[axis] = start
            # The scene and the index in the mosaic are labels, and no axes of the picture.
            if axis not in "SM":
                block.size[axis], block.stored[axis] = size, stored or size
        yield block


def _scene(opened: OpenFile, blocks: list[_SubBlock], root: ElementTree.Element) -> list[Source]:
    """Lay the tiles of one scene in their bounding box. What no tile covers is 0, and is masked."""
    whole_planes = {block.plane for block in blocks if block.zoom <= 1}
    blocks = [block for block in blocks if block.zoom <= 1 or block.plane not in whole_planes]
    # Where tiles overlap, ZEN shows the one with the higher mosaic index.
    blocks.sort(key=lambda block: (-block.zoom, block.start.get("M", 0)))
    axes = ["C", *sorted({axis for block in blocks for axis in block.size} - set("CYX")), "Y", "X"]
    starts = np.array([[block.start.get(axis, 0) for axis in axes] for block in blocks])
    sizes = np.array([[block.size.get(axis, 1) for axis in axes] for block in blocks])
    # The file's other channels may be of another pixel type, so these are numbered anew.
    opened.check_size([sizes[:, 0].sum()], 8)
    channels = sorted(set().union(*map(range, starts[:, 0], starts[:, 0] + sizes[:, 0])))
    starts[:, 0] = np.searchsorted(channels, starts[:, 0])
    starts -= starts.min(0)
    shape, dtype = (starts + sizes).max(0).tolist(), blocks[0].dtype
    opened.check_size(shape, dtype.itemsize)
    pixels = np.zeros((*shape, 3 if dtype.shape else 1), dtype.base)
    gaps = np.ones(shape[-2:], bool)
    for block, start, size in zip(blocks, starts, sizes, strict=True):
        tile, own = _decode(opened, block), list(block.stored)
        for number, axis in enumerate(own):
            if block.stored[axis] != block.size[axis]:
                tile = tile.take(np.arange(block.size[axis]) * block.stored[axis] // block.size[axis], number)
        window = tuple(map(slice, start, start + size))
        pixels[window] = tile.transpose(*(own.index(axis) for axis in axes if axis in own), -1).reshape(
            *size, -1
        )
        gaps[window[-2:]] = False
    pages = split_pages(pixels, [*axes, "S"], _facts(root, channels))
    return [replace(page, mask=gaps) for page in pages] if gaps.any() else pages


def _decode(opened: OpenFile, block: _SubBlock) -> Array:
    """Return a sub-block's pixels in their stored shape, with any colours last and in RGB order."""
    shape, dtype, compression = [*block.stored.values()], block.dtype, block.compression
    opened.check_size(shape, dtype.itemsize)
    size = math.prod(shape) * dtype.itemsize
    xml_size, data_size, rank = _segment(opened, block.position, "ZISRAWSUBBLOCK", "<i4xq28xi")
    start = opened.file.tell() + max(rank * _DIMENSION_BYTES, _LEAST_DIMENSIONS_BYTES) + xml_size
    data: bytes | bytearray = opened.read(start, data_size)
    # Some files name a compression for tiles that are stored raw.
    if compression in (_JPEG, _JPEG_XR) and len(data) != size:
        decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
        return decode(data).reshape(*shape, -1)[..., :3]
    if compression == _LZW:
        data = imagecodecs.lzw_decode(data, out=size)
    elif compression == _ZSTD:
        data = imagecodecs.zstd_decode(data, out=size)
    elif compression == _ZSTD_WITH_HEADER:
        # The header starts with its own length, and may say that all low bytes precede all high ones.
        is_split = data[:2] == b"\3\1" and data[2] & 1 and dtype.base.itemsize == 2
        data = imagecodecs.zstd_decode(data[data[0] :], out=size)
        if is_split:
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif compression != _UNCOMPRESSED and len(data) != size:
        raise InputError(
            f"its tiles use CZI compression {compression}, which is not supported; "
            "save it from ZEN uncompressed, or with Zstd or JPEG XR"
        )
    return np.frombuffer(data, dtype, math.prod(shape)).reshape(*shape, -1)[..., 2::-1]


def _facts(root: ElementTree.Element, channels: list[int]) -> dict[str, float]:
    """Return the voxel size and the optics, for the page that holds these channels of the file."""
    find, lens = root.findtext, ".//Information/Instrument/Objectives/Objective/"
    pixel, pixel_y, step = (find(f".//Scaling//Distance[@Id='{axis}']/Value") for axis in "XYZ")
    facts = {name: 1e6 * metres for name, metres in known(pixel=pixel, pixel_y=pixel_y, step=step).items()}
    index = find(".//ObjectiveSettings/RefractiveIndex") or find(lens + "ImmersionRefractiveIndex")
    facts |= known(na=find(lens + "LensNA"), index=index or IMMERSIONS.get(find(lens + "Immersion", "")))
    for number, channel in enumerate(root.iterfind(".//Information/Image/Dimensions/Channels/Channel")):
        if number in channels:
            stated = channel.findtext
            facts |= channel_facts(
                channels.index(number),
                " ".join(stated(name, "") for name in ("AcquisitionMode", "ContrastMethod", "ChannelType")),
                facts.get("na"),
                name=channel.get("Name"),
                wavelength=stated("EmissionWavelength"),
                excitation=stated("ExcitationWavelength"),
                pinhole=stated("PinholeSizeAiry"),
                diameter=stated("PinholeSize"),
                magnification=find(lens + "NominalMagnification"),
            )
    return facts
