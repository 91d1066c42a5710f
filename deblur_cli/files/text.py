"""Text files as people save them."""

from __future__ import annotations

import io
import json
import re
from pathlib import Path

from deblur_cli.base.errors import InputError, SettingsError, reason
from deblur_cli.files.opening import open_bytes

UNDECODED = re.compile(r"[\udc80-\udcff]")
"""Matches a byte that `read_text` could not decode."""
NOT_UTF8 = "it has characters in a code page other than UTF-8; save the file as UTF-8"
_NOT_TEXT = "it is not a text file; check that it is the right file, and save it as UTF-8"
# DOS tools end a file with this.
_END_MARK = b"\x1a"


def read_text(path: Path, limit: int) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with its line ends as newlines.

    No code page is guessed, since a short file does not show which it is in. Bytes that are not UTF-8
    become lone surrogates: they do no harm in a comment or a title, and the parsers refuse them in a value.
    """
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
    try:
        text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "surrogateescape").read()
    except UnicodeError:
        raise SettingsError(_NOT_TEXT) from None
    if "\0" in text:
        raise SettingsError(_NOT_TEXT)
    return text
