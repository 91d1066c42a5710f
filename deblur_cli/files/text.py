"""Text files as people save them."""

from __future__ import annotations

import io
from pathlib import Path

from deblur_cli.base.errors import InputError, SettingsError, reason
from deblur_cli.files.opening import open_bytes

# Left to choose among all code pages, no detector can tell "µm" from "ľm" in a file of five lines.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# DOS tools end a file with this.
_END_MARK = b"\x1a"


def read_text(path: Path, limit: int) -> str:
    import chardet

    try:
        with open_bytes(path, limit) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise SettingsError(f"{reason(error)}; check the path") from None
    except InputError as error:
        raise SettingsError(str(error)) from None
    if len(data) > limit:
        raise SettingsError(f"it is over the limit of {limit // 2**20} MB; check that it is the right file")
    data = data.removesuffix(_END_MARK)
    encoding = chardet.detect(data, max_bytes=limit, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise SettingsError("it is not a text file; check that it is the right file, and save it as UTF-8")
    return io.TextIOWrapper(io.BytesIO(data), encoding, "replace").read()
