"""Tables of measurements, as laboratories and spreadsheets save them."""

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.io.numerals import decimal_mark, is_missing, is_numeral, to_number
from fracdolfinx.io.text import read_text
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root

# In order of preference where two fit equally well. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", " ")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_measurements(
    comm: MPI.Comm, path: str | os.PathLike[str], probes: int
) -> tuple[Floats, Floats]:
    """Read a table with a column of times, and then one column for each probe. Collective.

    The encoding, the separator and the decimal mark are found from the file. Titles, a header,
    blank rows, `#` comments and rows with no reading are passed over.

    Returns:
        The times (n,) in increasing order, with repeats and t = 0 kept; and the readings
        (n, probes), with NaN for those that are missing.

    Raises:
        InputError: With the line and column, where a cell is wrong or can be read in two ways.
    """
    if probes < 1:
        raise InputError("The case has no probes. Add one for each column of readings.")

    def read() -> tuple[Floats, Floats]:
        text = read_text(Path(path))
        try:
            return _parse(text.split("\n"), probes)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    return on_root(comm, read)


def _parse(lines: list[str], probes: int) -> tuple[Floats, Floats]:
    declared = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    tables = {mark: list(_rows(lines, mark)) for mark in (declared[1] if declared else _SEPARATORS)}
    separator = max(tables, key=lambda mark: _fitness(tables[mark]))
    rows = tables[separator]
    # A table need not start in a sheet's first column.
    indents = [next(i for i, cell in enumerate(row.cells) if cell) for row in rows if _is_data(row)]
    if not indents:
        raise InputError(
            f"No row holds a time and a reading. Give {probes + 1} columns of numbers: the time, "
            "then one for each probe."
        )
    indent = min(indents)
    header, body = _header_and_body(rows, indent)

    places = [
        (row.line, indent + i + 1, cell)
        for row in body
        for i, cell in enumerate(row.cells[indent:])
    ]
    mark = decimal_mark(places, separator)
    table = np.array([_numbers(row, indent, probes, mark, separator) for row in body])
    if np.isnan(table[:, -1]).all() and not any(header[indent + probes :]):
        raise _refusal(
            body[0].line, indent + probes + 1, f"It is empty throughout. {_layout(probes)}"
        )
    table = table[~np.isnan(table[:, 1:]).all(axis=1)]
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table[:, 0].copy(), table[:, 1:].copy()


def _rows(lines: list[str], separator: str) -> Iterator[_Row]:
    """The rows that hold anything. Each line stands alone, so a stray quote spoils no other."""
    for number, line in enumerate(lines, start=1):
        text = " ".join(line.split()) if separator == " " else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except (csv.Error, ValueError):
            cells = [text]
        cells = [cell.strip() for cell in cells]
        if any(cells) and not (
            cells[0].startswith("#") and not re.match(r"#[A-Z/0]+[!?A]$", cells[0])
        ):
            yield _Row(number, cells)


def _fitness(rows: list[_Row]) -> tuple[int, int]:
    """The rows that a separator cuts into nothing but numbers, and those with two at least."""
    data = [row for row in rows if _is_data(row)]
    return sum(all(is_numeral(c) or is_missing(c) for c in row.cells) for row in data), len(data)


def _is_data(row: _Row) -> bool:
    """Whether the row starts with a number, and has another."""
    filled = [cell for cell in row.cells if cell]
    return is_numeral(filled[0]) and any(map(is_numeral, filled[1:]))


def _header_and_body(rows: list[_Row], indent: int) -> tuple[list[str], list[_Row]]:
    """Split at the first data. A row above it that looks like spoilt data counts as data."""

    def has_readings(row: _Row) -> bool:
        return any(map(is_numeral, row.cells[indent + 1 :]))

    def is_spoilt(index: int) -> bool:
        row, width = rows[index], len(rows[start].cells)
        time = "".join(row.cells[indent : indent + 1])
        if is_numeral(time):
            return len(row.cells) == width
        if not has_readings(row) or len(row.cells) != width:
            return False
        # A header may give the probes' positions, but not below another header.
        above = rows[index - 1] if index else None
        below_header = above and all(above.cells[indent : indent + 2]) and len(above.cells) == width
        return bool(below_header or re.match(r"[-+.,]?\d", time))

    start = next(index for index, row in enumerate(rows) if _is_data(row))
    while start and is_spoilt(start - 1):
        start -= 1
    header = rows[start - 1].cells if start else []
    return header, [row for row in rows[start:] if row.cells != header]


def _numbers(row: _Row, indent: int, probes: int, mark: str, separator: str) -> list[float]:
    end = indent + probes + 1
    for column, cell in enumerate(row.cells):
        if cell and not indent <= column < end:
            hint = " With decimal commas, separate by semicolons." if separator == "," else ""
            raise _refusal(
                row.line, column + 1, f"{cell!r:.40} is one cell too many. {_layout(probes)}{hint}"
            )
    values: list[float] = []
    for column, cell in enumerate(row.cells[indent:end], start=indent + 1):
        if is_missing(cell) and values:
            values.append(np.nan)
        elif not is_numeral(cell) or not np.isfinite(value := to_number(cell, mark)):
            remedy = "Leave the cell empty if the reading is missing" if values else "Give the time"
            raise _refusal(
                row.line,
                column,
                f"{cell!r:.40} is not a finite number. {remedy}, or remove the row.",
            )
        elif value < 0 and not values:
            raise _refusal(row.line, column, f"The time {cell} is negative. Count from the start.")
        else:
            values.append(value)
    if 1 < len(values) <= probes:
        raise _refusal(
            row.line,
            len(row.cells) + 1,
            f"The row ends early. {_layout(probes)} Mark a missing reading as empty or NaN.",
        )
    return values + [np.nan] * (probes + 1 - len(values))


def _layout(probes: int) -> str:
    return f"Give {probes + 1} columns: the time, then one for each of the case's probes."


def _refusal(line: int, column: int, message: str) -> InputError:
    return InputError(f"line {line}, column {column}: {message}")
