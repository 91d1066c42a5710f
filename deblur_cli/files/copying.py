"""Writing a picture that was left as it is: its own bytes."""

from __future__ import annotations

import shutil
from pathlib import Path

from deblur_cli.files.atomic import Staging
from deblur_cli.files.disk import copy_folder
from deblur_cli.files.document import Document
from deblur_cli.files.formats import PACKED_SUFFIXES
from deblur_cli.files.images import check_target


def can_copy(document: Document, source: Path, target: Path, name: str) -> bool:
    """Whether the source's bytes are what the target's name promises, and are whole without other files."""
    is_packed = source.suffix.lower() in PACKED_SUFFIXES
    becomes_ome = name == "tiff" and _is_named_ome(target) and not _is_named_ome(source)
    return name == document.format and document.stands_alone and not is_packed and not becomes_ome


def copy_image(staging: Staging, source: Path, target: Path, name: str) -> None:
    check_target(target, name)
    if source.is_dir():
        with staging.place(target) as folder:
            copy_folder(source, folder)
    else:
        with source.open("rb") as original, staging.open(target) as copy:
            shutil.copyfileobj(original, copy)


def _is_named_ome(path: Path) -> bool:
    return path.with_suffix("").suffix.lower() == ".ome"
