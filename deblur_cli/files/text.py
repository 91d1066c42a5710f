"""Read text files as people save them."""

from __future__ import annotations

import contextlib
import io
import json
import re
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.files.opening import read_bytes

UNDECODED = re.compile(r"[\udc80-\udcff]")
"""Matches a byte that `read_text` could not decode."""
NOT_UTF8 = "it has characters in a code page other than UTF-8; save the file as UTF-8"
# DOS tools end a file with this.
_END_MARK = b"\x1a"


def read_text(path: Path, limit: int) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file of at most `limit` bytes, with newlines as line ends.

    No code page is guessed, since a short file does not show which it is in. Bytes that are not UTF-8
    become lone surrogates: they do no harm in a comment or a title, and the parsers refuse them in a value.
    """
    data = read_bytes(path, limit).removesuffix(_END_MARK)
    if len(data) > limit:
        raise SettingsError(f"it is over the limit of {limit // 2**20} MB; check that it is the right file")
    with contextlib.suppress(UnicodeError):
        text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "surrogateescape").read()
        if "\0" not in text:
            return text
    raise SettingsError("it is not a text file; check that it is the right file, and save it as UTF-8")
