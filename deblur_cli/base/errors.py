"""The errors that users see. Each message is one line: what, why, and the way out."""

from __future__ import annotations

import difflib
import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class DeblurError(ValueError):
    """Anything that the user can put right."""

    exit_status = 1


class InputError(DeblurError):
    """One input cannot be restored; the others can go on."""


class MemoryBudgetError(InputError):
    """It might be restored with more memory."""


class OutputExistsError(InputError):
    """A file lies where a result would go, and may be replaced only if the user says so."""

    way_out = "; add --overwrite, or choose another place with -o"

    def __str__(self) -> str:
        return super().__str__().removesuffix(self.way_out) + self.way_out


class SettingsError(DeblurError):
    """An option or a config is wrong."""

    exit_status = 2


@contextmanager
def about(subject: object, kind: type[DeblurError] | None = None) -> Iterator[None]:
    """Name the file or key in front of any error raised inside."""
    try:
        yield
    except DeblurError as error:
        raise (kind or type(error))(f"{subject}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the near miss, or else all the choices."""
    choices = list(known)
    near = difflib.get_close_matches(word, choices, n=1, cutoff=0.6)
    if near:
        return f"did you mean '{near[0]}'?"
    return f"choose from {', '.join(choices)}" if choices else "there are none to choose from"


def short_repr(value: object) -> str:
    """Return a value as a message quotes it: on one line, and short."""
    text = repr(value)
    return " ".join(text.split()) if len(text) <= 60 else " ".join(text[:57].split()) + "..."


def remedy(error: OSError) -> str:
    """Return the way out of an operating system's error, as a clause."""
    if error.errno == errno.ENAMETOOLONG:
        return "shorten the name"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "check the free space, also in the temporary folder"
    return "check the paths and permissions"


def reason(error: BaseException) -> str:
    """Return another library's error message as a clause."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    text = " ".join(text.split()).rstrip(".")[:200] or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text
