"""A series of measurements, from a file as a laboratory or a spreadsheet saved it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.io.measurements.columns import CENSORED, SheetColumns
from fracdolfinx.io.measurements.headers import columns_named
from fracdolfinx.io.measurements.layout import Selection, TableLayout
from fracdolfinx.io.measurements.numerals import is_numeral, refusal, to_number
from fracdolfinx.io.measurements.sheets import UNCALCULATED, Sheet, read_sheets
from fracdolfinx.io.measurements.timestamps import is_timestamp, seconds_since, serial_seconds_since
from fracdolfinx.io.measurements.units import numeric_columns
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root, real_number


def read_series(
    comm: MPI.Comm,
    table: Mapping[str, Any],
    folder: str | os.PathLike[str] = ".",
    *,
    negative_times: bool = True,
) -> Measurements:
    """Read one series from text or an .xlsx workbook. Collective.

    Args:
        comm: The ranks that want the series.
        table: The keys of a case's `data`, such as {"file": "a.xlsx", "time": 1, "value": "Head"}.
        folder: Where a relative `file` starts from.
        negative_times: Whether to keep the rows before t = 0.

    Raises:
        InputError: With the line and column, where a cell is wrong or can be read in two ways.
    """
    layout = TableLayout.of(table)
    path = Path(folder, layout.file)

    def read() -> Measurements:
        sheets = read_sheets(path, layout.sheet, layout.rows)
        return _series(only_sheet(sheets, layout.names), layout, negative_times)

    return read_on_root(comm, path, read)


def read_on_root[T](comm: MPI.Comm, path: Path, read: Callable[[], T]) -> T:
    """Call `read` on rank 0. Every rank gets its result, warnings or error, under the path."""

    def work() -> tuple[T, list[str]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                return read(), [str(w.message) for w in caught if w.category is UserWarning]
            except InputError as error:
                is_named = str(path) in str(error)
                raise InputError(str(error) if is_named else f"{path}: {error}") from None

    result, messages = on_root(comm, work)
    for message in messages:
        warnings.warn(f"{path}: {message}", stacklevel=3)
    return result


def only_sheet(sheets: list[Sheet], names: Sequence[str] = ()) -> Sheet:
    """The one sheet that has data, or else the one with these headers."""
    if len(sheets) == 1:
        return sheets[0]
    sheets = [
        sheet
        for sheet in sheets
        if any(len(numeric_columns(row)) >= 2 or UNCALCULATED in row.cells for row in sheet.rows)
    ] or sheets[:1]
    sheets = [
        sheet
        for sheet in sheets
        if all(any(columns_named(name, row) for row in sheet.rows) for name in names)
    ] or sheets
    if len(sheets) != 1:
        listed = ", ".join(repr(sheet.name) for sheet in sheets)
        raise InputError(f"Several sheets hold data: {listed}. Choose one with the key 'sheet'.")
    return sheets[0]


def _series(sheet: Sheet, layout: TableLayout, negative_times: bool) -> Measurements:
    chosen = Selection(sheet, layout)
    key = (chosen.time or chosen.position)[0]
    table = SheetColumns(sheet, chosen.rows, key, chosen.value, chosen.header, layout.time_format)
    mark = table.mark([*chosen.time, *chosen.position, *chosen.value, *chosen.sd], layout.decimal)
    lines = np.array([row.line for row in table.rows])
    times, unit = _times(table, chosen.time, layout, mark)
    positions = [table.numbers(column, mark) * layout.position_scale for column in chosen.position]
    if len(positions) + bool(chosen.time) == 1:
        table.check_one_table(positions[0] if positions else times)
    values = table.readings(chosen.value, mark)

    if layout.missing is None:
        remedy = "If it is one, say missing = {}; if the file has none, missing = []."
        table.refuse_markers(chosen.value, values, remedy)

    def leave_out(cause: str, rows: Any) -> None:
        table.left_out[cause] += lines[rows & ~np.isnan(values).all(axis=0)].tolist()
        values[:, rows] = np.nan

    if not negative_times:
        leave_out("before t = 0", times < 0)
    sd = _deviations(table, chosen.sd, layout.sd, values, mark)
    if sd is not None:
        # Series that are normalised to their start have no scatter there.
        leave_out("sd = 0 at t = 0", (times == 0) & (sd == 0).all(axis=0))
        for index in np.flatnonzero((~(sd > 0) & ~np.isnan(values)).any(axis=0)):
            message = "The reading has no positive sd. Give it one, or leave the row out."
            raise refusal(lines[index], (chosen.sd or chosen.value)[0], message)
    if not (used := lines[~np.isnan(values).all(axis=0)]).size:
        raise InputError("No reading is left after t = 0. Check the times, and 'start'.")
    if censored := table.left_out[CENSORED]:
        warnings.warn(
            f"{_lines(censored)}: Readings {CENSORED} are left out. To use one, write a number.",
            stacklevel=2,
        )

    roles = {"time": chosen.time, "position": chosen.position, "value": chosen.value}
    notes = {"time": unit, "value": _multiplied_by(layout.value_scale)}
    columns = [
        f"{role} {', '.join(map(chosen.label, found))}{notes.get(role, '')}"
        for role, found in {**roles, "sd": chosen.sd}.items()
        if found
    ]
    left_out = [f"{_lines(found)} ({cause})" for cause, found in table.left_out.items() if found]
    left_out += [f"{chosen.unmatched} rows that do not match"] * bool(chosen.unmatched)
    account = (
        f"{layout.file}{f', sheet {sheet.name!r}' * bool(sheet.name)}: {', '.join(columns)}; "
        f"{len(used)} rows used, lines {used[0]} to {used[-1]}; "
        f"left out: {', '.join(left_out) or 'none'}"
    )
    interval = layout.interval
    if not isinstance(interval, bool):
        interval *= layout.time_scale
    return Measurements(
        np.tile(times, len(values)),
        values.ravel() * layout.value_scale,
        sd=None if sd is None else sd.ravel() * abs(layout.value_scale),
        positions=np.tile(positions, len(values)).T if positions else None,
        interval=interval,
        account=account,
    )


def _times(
    table: SheetColumns, columns: list[int], layout: TableLayout, mark: str
) -> tuple[Floats, str]:
    """The times of the rows, and what the account says of their unit."""
    if layout.at is not None:
        return np.full(len(table.rows), layout.at * layout.time_scale), ""
    texts, scaled = table.cells(columns[0]), _multiplied_by(layout.time_scale)
    if columns[1:]:
        texts = [" ".join(map(row.at, columns)) for row in table.rows]
    sample = texts[:: 1 + len(texts) // 100]
    if not layout.time_format and sum(map(is_numeral, sample)) >= len(sample) / 2:
        numbers = table.numbers(columns[0], mark)
        if not (isinstance(layout.start, str) and is_timestamp(layout.start)):
            start = real_number("start, for times that are numbers,", layout.start or 0)
            return (numbers - start) * layout.time_scale, scaled
        return serial_seconds_since(
            layout.start, numbers
        ) * layout.time_scale, f" in seconds{scaled}"
    cells = [(row.line, text) for row, text in zip(table.rows, texts, strict=True)]
    moment = None if layout.start is None else str(layout.start)
    seconds = seconds_since(moment, cells, columns[0], layout.time_format)
    return np.multiply(seconds, layout.time_scale), f" in seconds{scaled}"


def _multiplied_by(factor: float) -> str:
    return f" × {factor:.6g}" if factor != 1 else ""


def _deviations(
    table: SheetColumns, columns: list[int], given: Any, values: Floats, mark: str
) -> Floats | None:
    if columns:
        return np.broadcast_to(table.numbers(columns[0], mark, gaps=True), values.shape)
    if given is None:
        return None
    is_relative = isinstance(given, str)
    if (size := to_number(given, ".") if is_relative else real_number("sd", given)) <= 0:
        raise InputError(f"sd must be positive, not {given}.")
    return size * (np.abs(values) if is_relative else np.ones_like(values))


def _lines(lines: list[int]) -> str:
    lines = sorted(set(lines))
    more = f" and {len(lines) - 8} more" * (len(lines) > 8)
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:8]))}{more}"
