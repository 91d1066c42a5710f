"""Read a table of numbers, as a spreadsheet or a script saves it. What could be read two ways is refused.

`csv` splits the lines. The rest decides what no library does: which rows and columns are the PSF, and which
are titles, labels or numbering. A wrong guess there would shift the kernel without a word.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Sequence

from deblur_cli.base.errors import SettingsError, about, short_repr
from deblur_cli.base.parsers import real
from deblur_cli.files.text import NOT_UTF8, UNDECODED

# Of two that fit equally well, the first is taken. A comma is last, since it may be a decimal mark.
_DELIMITERS = ";\t| ,"
_SAMPLE_LINES = 200
_NUMBER = r"[+\-−]?(\d{1,40}(\.\d{0,80}|,\d{1,80})?|[.,]\d{1,80})([eEdD][+\-−]?\d{1,4})?\s?%?"
_FORMULA_ERROR = r"#[A-Z/0]{2,12}[!?]|#N/?[ADV]\b"
# A number, or what programs write where one should have been. It is never a label.
_VALUE = re.compile(rf"{_NUMBER}|{_FORMULA_ERROR}|#{{2,}}|Err:\d+|(?i:[+-]?(nan|inf)|n/?a|null|none)")
_COMMENT = re.compile(rf"(^|\s)(?!{_FORMULA_ERROR})#(?!#).*|^#+( .*)?$")
# A comma that cannot be a thousands mark.
_DECIMAL_COMMA = re.compile(r"(^[+-]?0?|\d{4}),|,(\d{1,2}|\d{4,})(\D|$)", re.MULTILINE)
_INDEX_TITLES = ("", "index", "row", "y")
_REMOVE_OR_SPELL = "numbers or values; remove it, or write the values as 1.0"


def parse_table(text: str) -> list[list[float]]:
    """Return a table's numbers. Titles, headers, notes, blank rows and label columns are passed over."""
    lines = [_COMMENT.sub("", line).strip(" []") for line in text.replace("\xa0", " ").split("\n")]
    sample = [line for line in lines if re.search(r"\d", line)][:_SAMPLE_LINES]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_data_count(_split(line, mark)) for line in sample))
    by_line = {number: cells for number, line in enumerate(lines, 1) if any(cells := _split(line, delimiter))}
    rows = list(by_line.values())
    first, stop = _data_span(rows)
    numbers = list(by_line)[first:stop]
    with about(f"line {numbers[0]}"):
        rows = _without_labels(rows[first:stop], rows[first - 1] if first else [])
        table = "\n".join(map(",".join, rows))
        if (
            delimiter == ","
            and len(rows[0]) == 2
            and re.fullmatch(r"(0,\d+\n?)+", table)
            and table.strip("0,\n")
        ):
            raise SettingsError(
                f"{short_repr(','.join(rows[0]))} could be two values or one with a decimal comma; "
                "write the values with decimal points"
            )
    # One decimal comma shows that all of them are.
    has_commas = "." not in table and _DECIMAL_COMMA.search("\n".join(itertools.chain(*rows)))
    values = []
    for number, row in zip(numbers[-len(rows) :], rows, strict=True):
        with about(f"line {number}"):
            values.append([_number(cell.replace(",", ".") if has_commas else cell) for cell in row])
    return values


def _split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without the quotes and brackets that scripts and spreadsheets add."""
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(" \t'=\"[]").removesuffix(";") for cell in cells]


def _count(cells: Sequence[str]) -> tuple[int, int]:
    """Return how many of the cells are values, and how many are not empty."""
    return sum(1 for cell in cells if _VALUE.fullmatch(cell)), sum(map(bool, cells))


def _data_count(cells: list[str]) -> int:
    """Return how many values a row has if it is all values but for one label or slip, and else 0."""
    values, used = _count(cells)
    return values if values >= min(used, max(2, used - 1)) else 0


def _data_span(rows: list[list[str]]) -> tuple[int, int]:
    """Return the index of the first row of data, and the index after the last."""
    inside = [index for index, cells in enumerate(rows) if _data_count(cells)]
    if not inside:
        raise SettingsError("it holds no rows of numbers; save the PSF as a table in UTF-8, or as an image")
    first, stop = inside[0], inside[-1] + 1
    _, width = _count(rows[first])

    def is_damaged(index: int) -> bool:
        """A row as wide as the table and about half values is no title, so its other cells are errors."""
        values, used = _count(rows[index] if 0 <= index < len(rows) else ())
        return used == width and 2 * values >= width - 1 > 0

    return first - is_damaged(first - 1), stop + is_damaged(stop)


def _without_labels(rows: list[list[str]], header: list[str]) -> list[list[str]]:
    """Return the rows at one width, without empty margins, column numbers, and row labels or numbers."""
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    used = [index for index, column in enumerate(columns) if any(column)]
    rows = list(map(list, zip(*columns[used[0] : used[-1] + 1], strict=True)))
    top, header = rows[0], header[used[0] :]
    if rows[1:] and top[0].lower() in _INDEX_TITLES and _is_numbering(top[1:]):
        # Numbered columns after an empty corner, as pandas writes them, show that the first is an index.
        return [row[1:] for row in rows[1:]]
    if rows[2:] and _is_numbering(top):
        if len(rows) == len(top) or not any(re.search(r"\d[.,]\d", cell) for cell in itertools.chain(*rows)):
            raise SettingsError(f"{short_repr(','.join(top))} could be column {_REMOVE_OR_SPELL}")
        header, *rows = rows
    column, others = [row[0] for row in rows], len(top) - 1
    is_label = others > 0 and not _count(column)[0]
    # A title names no columns, so it says nothing about the first.
    if _is_numbering(column) and _count(header)[1] >= others > 1:
        is_label = header[0].lower() in _INDEX_TITLES or others == len(rows)
        if not is_label:
            raise SettingsError(f"the first column could be row {_REMOVE_OR_SPELL}")
    return [row[is_label:] for row in rows]


def _is_numbering(cells: list[str]) -> bool:
    """Return whether three or more cells count up from 0 or 1."""
    return len(cells) > 2 and any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _number(cell: str) -> float:
    if not cell:
        raise SettingsError("it has fewer values than there are columns in use; fill or remove the gaps")
    if UNDECODED.search(cell):
        raise SettingsError(NOT_UTF8)
    if not re.fullmatch(_NUMBER, cell):
        raise SettingsError(f"{short_repr(cell)} is not a number; write one such as 2.5 or 1e-3")
    return real(cell[:-1]) / 100 if cell.endswith("%") else real(cell.lower().replace("d", "e"))
