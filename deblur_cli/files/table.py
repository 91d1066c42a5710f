"""A table of numbers, as a spreadsheet or a script saves it. What could be read two ways is refused."""

from __future__ import annotations

import csv
import itertools
import re

from deblur_cli.base.errors import SettingsError, about, short_repr
from deblur_cli.base.parsers import real
from deblur_cli.files.text import NOT_UTF8, UNDECODED

Row = tuple[int, list[str]]
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(
    r"[+\-−]?(\d{1,40}([.,]\d{0,80})?|[.,]\d{1,80})([ed][+\-−]?\d{1,4})?\s?%?", re.IGNORECASE
)
_FORMULA_ERROR = r"#[A-Z/0]{2,12}[!?]|#N/?[ADV]\b"
# What programs write where a number should have been. It is never a label.
_NO_VALUE = re.compile(rf"{_FORMULA_ERROR}|#{{2,}}|Err:\d+|(?i:[+-]?(nan|inf)|n/?a|null|none)")
_COMMENT = re.compile(rf"(^|\s)(?!{_FORMULA_ERROR})#(?!#).*|^#+( .*)?$")
_INDEX_TITLES = ("", "index", "row", "y")


def parse_table(text: str) -> list[list[float]]:
    """Return a table's numbers. Titles, headers, notes, blank rows and label columns are passed over."""
    lines = [_COMMENT.sub("", line).strip(" []") for line in text.replace("\xa0", " ").split("\n")]
    sample = list(itertools.islice((line for line in lines if re.search(r"\d", line)), 200))
    delimiter = max(_DELIMITERS, key=lambda mark: _numbers_found(sample, mark))
    rows = [(number, cells) for number, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))]
    inside = [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not inside:
        raise SettingsError("it holds no rows of numbers; save the PSF as a table in UTF-8, or as an image")
    first, last = inside[0], inside[-1]
    width = sum(map(bool, rows[first][1]))
    first -= first > 0 and _is_damaged_data(rows[first - 1][1], width)
    last += last + 1 < len(rows) and _is_damaged_data(rows[last + 1][1], width)
    rows = _without_labels(rows[first : last + 1], rows[first - 1][1] if first else [])
    could_be_decimals = all(len(row) == 2 and row[0] == "0" and row[1].isdigit() for _, row in rows)
    if delimiter == "," and could_be_decimals and any(row[1].strip("0") for _, row in rows):
        raise SettingsError(
            f"line {rows[0][0]}: {short_repr(','.join(rows[0][1]))} could be two values or one with a "
            "decimal comma; write the values with decimal points"
        )
    return _values(rows)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        spaced = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(" \t'=\"[]").removesuffix(";") for cell in cells]


def _numbers_found(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Count the numbers under this delimiter: those in rows with at most a label besides, and all."""
    rows = [[cell for cell in _cells(line, delimiter) if cell] for line in lines]
    counts = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in rows]
    clean = (
        count == len(row)
        or (count == len(row) - 1 and row[0][0].isalpha() and not re.search(r"[;|\t]", row[0]))
        for row, count in zip(rows, counts, strict=True)
    )
    return sum(itertools.compress(counts, clean)), sum(counts)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    """Return whether all of a row's cells are values, but for one label or slip."""
    used = [cell for cell in cells if cell]
    return sum(map(_is_value, used)) >= min(len(used), max(2, len(used) - 1))


def _is_damaged_data(cells: list[str], width: int) -> bool:
    """A row as wide as the table and about half values is no title, so its other cells are errors."""
    used = [cell for cell in cells if cell]
    return len(used) == width and 2 * sum(map(_is_value, used)) >= width - 1 > 0


def _without_labels(rows: list[Row], header: list[str]) -> list[Row]:
    width = max(len(cells) for _, cells in rows)
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    rows = [(number, cells[used[0] : used[-1] + 1]) for number, cells in rows]
    (number, first), header = rows[0], header[used[0] :]
    has_corner = not _is_value(first[0]) and _counts(first[1:]) and first[0].lower() in _INDEX_TITLES
    if len(rows) > 2 and (has_corner or _counts(first)):
        has_decimals = any(re.search(r"\d[.,]\d", cell) for _, cells in rows[1:] for cell in cells)
        if not has_corner and (not has_decimals or len(rows) == len(first)):
            raise SettingsError(
                f"line {number}: {short_repr(','.join(first))} could be column numbers or values; "
                "remove it, or write the values as 1.0"
            )
        rows, header = rows[1:], first
    column, rest = [cells[0] for _, cells in rows], len(first) - 1
    is_label = rest > 0 and not any(map(_is_value, column))
    # A title names no columns, so it says nothing about the first.
    if _counts(column) and sum(map(bool, header)) >= rest > 1:
        is_label = header[0].lower() in _INDEX_TITLES or rest == len(rows)
        if not is_label:
            raise SettingsError(
                f"line {rows[0][0]}: the first column could be row numbers or values; "
                "remove it, or write the values as 1.0"
            )
    return [(number, cells[is_label:]) for number, cells in rows]


def _counts(cells: list[str]) -> bool:
    return len(cells) >= 3 and any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _values(rows: list[Row]) -> list[list[float]]:
    cells = [cell for _, row in rows for cell in row]
    # One comma that cannot be a thousands mark shows that all of them are decimal.
    decimal = "." not in "".join(cells) and any(
        re.search(r"(^[+-]?0?|\d{4}),|,(\d{1,2}|\d{4,})(\D|$)", cell) for cell in cells
    )
    table = []
    for number, row in rows:
        with about(f"line {number}"):
            if "" in row:
                raise SettingsError(
                    f"it has {sum(map(bool, row))} values where {len(row)} columns are in use; "
                    "fill or remove the gaps"
                )
            table.append([_value(cell.replace(",", ".") if decimal else cell) for cell in row])
    return table


def _value(cell: str) -> float:
    if UNDECODED.search(cell):
        raise SettingsError(NOT_UTF8)
    if not _NUMBER.fullmatch(cell):
        raise SettingsError(f"{short_repr(cell)} is not a number; write one such as 2.5 or 1e-3")
    return real(cell[:-1]) / 100 if cell.endswith("%") else real(cell.lower().replace("d", "e"))
