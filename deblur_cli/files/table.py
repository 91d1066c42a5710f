"""A table of numbers, as a spreadsheet or a script saves it."""

from __future__ import annotations

import csv
import re

from deblur_cli.base.errors import SettingsError, about, shown
from deblur_cli.settings.values import real

Row = tuple[int, list[str]]
_NUMBER = re.compile(r"[+\-−]?(\d[\d.,]*|[.,]\d+)([eEdD][+\-−]?\d+)?\s*%?|[+-]?(nan|inf)", re.IGNORECASE)


def parse_table(text: str) -> list[list[float]]:
    """Titles, headers, notes, blank rows, and empty or label columns are passed over."""
    lines = [
        (number, re.sub(r"(^|\s)#(?![A-Z/0]+[!?]|N/A|#).*|^#+ .*", "", line).strip("\n []"))
        for number, line in enumerate(text.split("\n"), 1)
    ]
    delimiter = _delimiter(
        [line for _, line in lines if len(re.findall(r"[A-Za-z]{2}", line)) <= 1 and re.search(r"\d", line)]
    )
    rows = [(number, cells) for number, line in lines if any(cells := _cells(line, delimiter))]
    width = max((sum(map(bool, cells)) for _, cells in rows if _is_data(cells, 0)), default=0)
    numeric = [index for index, (_, cells) in enumerate(rows) if _is_data(cells, width)]
    if not numeric:
        raise SettingsError("it holds no rows of numbers; save the PSF as a table or an image")
    rows = _without_labels(
        rows[numeric[0] : numeric[-1] + 1], rows[numeric[0] - 1][1] if numeric[0] else None
    )
    cells = [cell for _, row in rows for cell in row]
    # One comma that cannot be a thousands mark shows that all of them are decimal.
    decimal = "." not in "".join(cells) and any(
        re.search(r"(^[+-]?0?|\d{4}),|,(\d{1,2}|\d{4,})(\D|$)", cell) for cell in cells
    )
    table = []
    for number, row in rows:
        with about(f"line {number}"):
            if "" in row or len(row) != len(rows[0][1]):
                raise SettingsError(
                    f"it has {sum(map(bool, row))} values where {len(rows[0][1])} columns are in use; "
                    "fill or remove the gaps"
                )
            table.append([_value(cell.replace(",", ".") if decimal else cell) for cell in row])
    return table


def _delimiter(lines: list[str]) -> str:
    sample = "\n".join(lines)
    for mark in ";\t|":
        if sum(mark in line.strip(mark + " ") for line in lines) > len(lines) / 2:
            return mark
    spaced = re.search(r"\d +[\d+.-]", sample) and not re.search(r"\d\"?, |\d,\d*[.,]", sample)
    return "," if "," in sample and not spaced else " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"';") for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(" '=\"[]") for cell in cells]


def _is_data(cells: list[str], width: int) -> bool:
    """A row as wide as the table and about half numbers is data, so its other cells are errors."""
    used = [cell for cell in cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in used)
    return (
        numbers == len(used)
        or numbers >= max(2, len(used) - 1)
        or (numbers > 0 and len(used) == width and 2 * numbers >= width - 1 > 0)
    )


def _without_labels(rows: list[Row], header: list[str] | None) -> list[Row]:
    width = max(len(cells) for _, cells in rows)
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    rows = [(number, cells[used[0] : used[-1] + 1]) for number, cells in rows]
    first = rows[0][1]
    if len(rows) > 2 and ((_counts(first[1:]) and not first[0]) or _counts(first)):
        if first[0] and not any(re.search(r"\d[.,]\d", cell) for _, cells in rows[1:] for cell in cells):
            raise SettingsError(
                f"line {rows[0][0]}: {shown(','.join(first))} could be column numbers or values; "
                "remove it, or write the values as 1.0"
            )
        rows, header = rows[1:], first
    column = [cells[0] for _, cells in rows]
    named = not any(_NUMBER.fullmatch(cell) for cell in column)
    if len(first) > 1 and (named or (header and _counts(column))):
        return [(number, cells[1:]) for number, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    return len(cells) >= 3 and any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _value(cell: str) -> float:
    return real(cell[:-1]) / 100 if cell.endswith("%") else real(re.sub(r"(?<=\d)[dD](?=[+\-\d])", "e", cell))
