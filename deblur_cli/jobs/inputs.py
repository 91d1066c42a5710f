"""Find the images that the command line's arguments mean."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from deblur_cli.files import formats

# How the names of this program's outputs end.
_OURS = re.compile(r"\.(restored|degraded(\.\d+)?|candidates|mask-[0-9a-f]{8})(\.ome)?\.\w+$|\.compare$")


def find_inputs(arguments: Sequence[str], recursive: bool, avoid: Collection[str]) -> dict[Path, Path]:
    """Return the path of each image meant, with its place in an output folder.

    Folders and patterns omit hidden files, our outputs, and the resolved paths in `avoid`.
    """

    def is_wanted(path: Path) -> bool:
        return not (path.name.startswith(".") or _OURS.search(path.name) or os.path.realpath(path) in avoid)

    def is_image(path: Path) -> bool:
        """No pipe, socket or device is. A broken link is: it is an image that fails."""
        is_plain = os.path.isfile(path) or not os.path.exists(path) or formats.is_zarr(path)
        return is_plain and formats.by_suffix(path) not in (None, *formats.VIDEOS) and is_wanted(path)

    def walk(folder: Path, name: Path) -> Iterator[tuple[Path, Path]]:
        try:
            entries = sorted(folder.iterdir())
        except OSError:
            # Reading it as an image will report why it cannot be opened.
            yield folder, Path(folder.name)
            return
        for path in entries:
            if is_image(path):
                yield path, name / path.name
            elif recursive and _is_folder(path) and not path.is_symlink() and is_wanted(path):
                yield from walk(path, name / path.name)

    found: list[tuple[Path, Path]] = []
    for argument in arguments:
        path = Path(argument)
        if _is_folder(path):
            found += walk(path, Path())
            continue
        is_pattern = re.search(r"[*?[]", argument) and not os.path.exists(path)
        matches = sorted(glob.glob(argument, recursive=True)) if is_pattern else []
        found += [
            (each, Path(each.name)) for each in (filter(is_image, map(Path, matches)) if matches else [path])
        ]
    unique: dict[Path, tuple[Path, Path]] = {}
    for path, name in found:
        unique.setdefault(Path(os.path.realpath(path.parent), path.name), (path, name))
    stems = {(place.parent, stem_of(place)) for place in unique}

    def is_earlier_output(place: Path) -> bool:
        """A shell's *.png also names the outputs of an earlier run."""
        stem, is_ours = _OURS.subn("", place.name)
        return bool(is_ours) and (place.parent, stem.removesuffix(".restored")) in stems

    return dict(each for place, each in unique.items() if not is_earlier_output(place))


def stem_of(path: Path) -> str:
    """Return the name without its extension, which may be a double one such as .ome.tif or .fits.gz."""
    return re.sub(r"(?i)(\.ome)?\.[^.]+?(\.gz|\.fz)?$", "", path.name) or path.name


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not formats.is_zarr(path)
