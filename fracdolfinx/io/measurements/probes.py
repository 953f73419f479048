"""A table with a column of times, and then one column for each of a case's probes."""

import os
import re
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.io.measurements.columns import CENSORED, SUMMARY, UNPLACED, SheetColumns
from fracdolfinx.io.measurements.headers import check_is_time, headers_above, normalized
from fracdolfinx.io.measurements.numerals import is_numeral, refusal
from fracdolfinx.io.measurements.series import only_sheet, read_on_root
from fracdolfinx.io.measurements.sheets import (
    Sheet,
    SheetRow,
    is_data,
    read_sheets,
    refuse_uncalculated,
)
from fracdolfinx.io.measurements.units import without_unit
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


def read_measurements(
    comm: MPI.Comm, path: str | os.PathLike[str], probes: int | ArrayLike
) -> tuple[Floats, Floats]:
    """Read a table with a column of times, and then one column for each probe. Collective.

    The encoding, the separator and the decimal mark are found from the file. Titles, a header,
    blank rows, `#` comments and rows with no reading are passed over. Columns that are headed
    probe_1, probe_2, … or by the probes' coordinates may stand in any order.

    Args:
        comm: The ranks that want the table.
        path: Text or .xlsx.
        probes: Their number, or one row of coordinates for each.

    Returns:
        The times (n,) in increasing order, with repeats and t = 0 kept; and the readings
        (n, probes), with NaN for those that are missing.

    Raises:
        InputError: With the line and column, where a cell is wrong or can be read in two ways.
    """
    points = (
        np.empty((probes, 0)) if isinstance(probes, int | np.integer) and probes > 0 else probes
    )
    if not np.ndim(points) or not len(points := np.asarray(points, dtype=float)):
        raise InputError("The case has no probes. Add one for each column of readings.")
    path = Path(path)
    return read_on_root(comm, path, lambda: _table(only_sheet(read_sheets(path)), np.c_[points]))


def _table(sheet: Sheet, points: Floats) -> tuple[Floats, Floats]:
    count = len(points)
    layout = f"Give {count + 1} columns: the time, then one for each of the case's probes."
    if not any(map(is_data, sheet.rows)):
        for column in range(max((len(row.cells) for row in sheet.rows), default=0)):
            sheet = sheet._replace(rows=without_unit(sheet.rows, column)[0])
    # A table need not start in a sheet's first column.
    starts = [
        (row, next(i for i, cell in enumerate(row.cells) if cell))
        for row in sheet.rows
        if is_data(row)
    ]
    starts = [(row, start) for row, start in starts if is_numeral(row.at(start))]
    if not starts:
        refuse_uncalculated(sheet.rows, range(count + 1))
        raise InputError(f"No row holds a time and a reading. {layout}")
    time = min(start for _, start in starts)
    values, end = range(time + 1, time + count + 1), time + count + 1
    first = next(row for row, start in starts if start == time)
    headers = headers_above(sheet.rows, first.line, [time, time + 1])
    table = SheetColumns(sheet, sheet.rows, time, values)
    check_is_time(headers, [time, *values], "The first column must hold the times: head it 't'.")
    for row in table.rows:
        for column, cell in enumerate(row.cells):
            if cell and not time <= column < end:
                hint = " With decimal commas, separate by semicolons." * (sheet.separator == ",")
                raise refusal(
                    row.line, column, f"{cell!r:.40} is one cell too many. {layout}{hint}"
                )
        if sheet.separator and time + 1 < len(row.cells) < end:
            raise refusal(row.line, len(row.cells), f"The row ends early. {layout}")
    mark = table.mark([time, *values])
    times = table.numbers(time, mark)
    readings = table.readings(values, mark).T
    table.refuse_markers(values, readings.T, "If it is one, leave the cell empty.")
    for line in table.left_out[SUMMARY]:
        raise refusal(line, time, "The row has readings but no time. Give it one, or remove it.")
    for line in table.left_out[UNPLACED]:
        warnings.warn(f"line {line}: A row with no time is left out.", stacklevel=2)
    for line in table.left_out[CENSORED]:
        warnings.warn(f"line {line}: A reading {CENSORED} is left out.", stacklevel=2)
    for index in np.flatnonzero(times < 0):
        raise refusal(table.rows[index].line, time, "The time is negative. Count from the start.")
    if np.isnan(readings[:, -1]).all() and not any(row.at(end - 1) for row in headers):
        raise refusal(first.line, end - 1, f"It is empty throughout. {layout}")
    for header in headers:
        if order := _order(header, values, points):
            readings = readings[:, order]
            break
    rows = np.flatnonzero(~np.isnan(readings).all(axis=1))
    rows = rows[np.argsort(times[rows], kind="stable")]
    return times[rows], readings[rows]


def _order(header: SheetRow, columns: range, points: Floats) -> list[int] | None:
    """For each probe its place among the columns, if the header says so."""
    names = [normalized(header.at(column)) for column in columns]
    by_name = [re.sub(r"^probe[ _#-]*0*", "", name) for name in names if name.startswith("probe")]
    numbers = [str(number + 1) for number in range(len(names))]
    if sorted(by_name) == sorted(numbers):
        return [by_name.index(number) for number in numbers]
    # A comma is a decimal mark, unless it can part coordinates.
    texts = [name.replace(",", ".") if points.shape[1] < 2 else name for name in names]
    found = [list(map(float, re.findall(r"(?<![a-z])-?\d+\.?\d*", text))) for text in texts]
    order = [found.index(point) for point in points.tolist() if point and point in found]
    if sorted(order) == list(range(len(names))):
        return order
    indices = [int(match[0]) for name in names if (match := re.search(r"(?<![\d.,])\d+$", name))]
    is_disordered = len(indices) == len(names) and indices != sorted(set(indices))
    is_misplaced = any(
        re.fullmatch(r"probe[ _#-]*\d+", name) and not re.search(rf"\D0*{number}$", name)
        for name, number in zip(names, numbers, strict=True)
    )
    has_errors = any(re.search(r"\b(sd|std|stdev|sem|sigma|err|error)\b", n) for n in names)
    if is_disordered or is_misplaced or has_errors:
        warnings.warn(
            f"line {header.line}: The columns {', '.join(names)} are taken for the probes in the "
            "case's order. If that is wrong, head them probe_1, probe_2, and so on.",
            stacklevel=2,
        )
    return None
