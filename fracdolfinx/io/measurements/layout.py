"""The keys of a `data` table, and the rows and columns of a sheet that they choose."""

import dataclasses
import datetime
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fracdolfinx.io.measurements.headers import (
    check_is_time,
    columns_named,
    find_header,
    folded,
    headers_above,
    names_time,
)
from fracdolfinx.io.measurements.numerals import is_numeral, refusal, to_number
from fracdolfinx.io.measurements.sheets import Row, Sheet, is_data, is_entry
from fracdolfinx.support.errors import InputError, real_number, suggest, whole_number

type Column = str | int


@dataclass
class Layout:
    """A `data` table, checked. docs/fitting.md says what each key means."""

    file: str
    sheet: Column | None = None
    time: list[Column] = field(default_factory=list)
    value: list[Column] = field(default_factory=list)
    position: list[Column] = field(default_factory=list)
    sd: Any = None
    at: float | None = None
    rows: tuple[int, int] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    start: Any = None
    time_scale: float = 1.0
    position_scale: float = 1.0
    time_format: str | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, table: Any) -> "Layout":
        keys = [entry.name for entry in dataclasses.fields(cls)]
        if not isinstance(table, Mapping):
            raise InputError(f'Give a table such as {{ file = "levels.csv" }}, not {table!r:.60}.')
        for key in table:
            if key not in keys:
                raise InputError(f"Unknown key {key!r:.60}. {suggest(key, keys)}")
        if not isinstance(table.get("file"), str | os.PathLike):
            raise InputError('Name the file, as in file = "levels.csv".')
        return cls(**table)

    def __post_init__(self) -> None:
        for key, most in (("time", 2), ("value", 1000), ("position", 3)):
            given = getattr(self, key)
            given = list(given) if isinstance(given, list | tuple) else [given]
            if len(given) > most:
                raise InputError(f"{key} takes at most {most} columns, not {len(given)}.")
            setattr(self, key, [_column(key, entry) for entry in given])
        self.sheet = None if self.sheet is None else _column("sheet", self.sheet)
        for key in ("time_scale", "position_scale"):
            if real_number(key, getattr(self, key)) <= 0:
                raise InputError(f"{key} must be positive, not {getattr(self, key)}.")
        if self.rows is not None:
            if not isinstance(self.rows, list | tuple) or len(self.rows) != 2:
                raise InputError(f"Give rows = [first, last], not {self.rows!r:.60}.")
            first = whole_number("The first of the rows", self.rows[0], 1, 10**9)
            self.rows = first, whole_number("The last of the rows", self.rows[1], first, 10**9)
        if not isinstance(self.where, Mapping):
            raise InputError(f"Give where = {{ column = value }}, not {self.where!r:.60}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r:.60}.')
        if not isinstance(self.time_format, str | None):
            raise InputError('time_format must be text, such as "%d/%m/%Y %H:%M".')
        if self.at is not None:
            self.at = real_number("at", self.at)
        if (self.at is not None and self.time) or (
            bool(self.position) != (self.at is not None) and not self.time
        ):
            raise InputError(
                "A profile needs its 'position' column, and either its one time as 'at' or a "
                "'time' column."
            )
        if isinstance(self.start, datetime.date | datetime.time):
            self.start = str(self.start)

    @property
    def sd_column(self) -> list[Column]:
        """A whole number or a name is a column; 0.05 and "5%" are the deviation itself."""
        is_value = isinstance(self.sd, float | None) or str(self.sd).endswith("%")
        is_name = isinstance(self.sd, str) and not is_numeral(self.sd)
        return [_column("sd", self.sd)] if is_name or not is_value else []

    @property
    def names(self) -> list[str]:
        """The headers that it speaks of."""
        columns = [*self.time, *self.position, *self.value, *self.sd_column]
        conditions = [str(name) for name in self.where if not str(name).isdecimal()]
        return [column for column in columns if isinstance(column, str)] + conditions


def _column(key: str, given: Any) -> Column:
    if isinstance(given, str) and given.strip():
        return given.strip()
    if isinstance(given, int) and not isinstance(given, bool) and given > 0:
        return given
    raise InputError(f"{key} must be a name or a number from 1, not {given!r:.60}.")


class Selection:
    """The rows and columns that a layout chooses in a sheet. Columns count from 0.

    Attributes:
        unmatched: The number of rows of data that `where` leaves out.
    """

    def __init__(self, sheet: Sheet, layout: Layout) -> None:
        first, last = layout.rows or (None, math.inf)
        self.header = find_header(sheet.rows, layout.names, first) if layout.names else None
        first = max(first or 1, self.header.line + 1 if self.header else 1)
        self.rows = [row for row in sheet.rows if first <= row.line <= last]
        if not self.rows:
            end = sheet.rows[-1].line if sheet.rows else 0
            raise InputError(f"No row holds data there; the last line with anything is {end}.")
        self.time, self.position, self.value, self.sd = (
            list(map(self._index, columns))
            for columns in (layout.time, layout.position, layout.value, layout.sd_column)
        )
        conditions = {
            self._index(int(name) if str(name).isdecimal() else name): wanted
            for name, wanted in layout.where.items()
        }
        top, count = next(filter(is_data, self.rows), self.rows[0]), sum(map(is_data, self.rows))
        for column, wanted in conditions.items():
            self._keep(column, [*wanted] if isinstance(wanted, list | tuple) else [wanted])
        self.unmatched = count - sum(map(is_data, self.rows))
        taken = [*self.time, *self.position, *self.value, *self.sd]
        if len(set(taken)) < len(taken):
            raise InputError("One column is given for two purposes. Check time, value and sd.")
        self._complete(sheet, top, [*taken, *conditions], needs_time=layout.at is None)

    def label(self, column: int) -> str:
        name = self._headers[0].at(column) if self._headers else ""
        return f"'{name[:40]}' (column {column + 1})" if name else f"column {column + 1}"

    def _index(self, column: Column) -> int:
        if isinstance(column, int):
            return column - 1
        assert self.header
        first, *others = columns_named(column, self.header)
        if others:
            raise refusal(
                self.header.line,
                others[0],
                f"Column {first + 1} is named {column!r:.40} too. Give the one you mean by number.",
            )
        return first

    def _keep(self, column: int, wanted: list[Any]) -> None:
        labels = Counter(row.at(column) for row in self.rows if any(map(is_entry, row.cells)))
        matching = {cell for cell in labels if any(_matches(cell, value) for value in wanted)}
        if not matching:
            raise InputError(
                f"No row has {wanted[0]!r:.60} in column {column + 1}. {suggest(wanted[0], labels)}"
            )
        blank = next((row for row in self.rows if is_data(row) and not row.at(column)), None)
        if blank and "" not in matching and all(n == 1 for cell, n in labels.items() if cell):
            message = "It is empty, as if merged with the cell above. Fill in every row's label."
            raise refusal(blank.line, column, message)
        self.rows = [row for row in self.rows if row.at(column) in matching]

    def _complete(self, sheet: Sheet, top: Row, taken: list[int], *, needs_time: bool) -> None:
        """Find the columns that were left out, if the numbers leave no choice."""
        data = [row for row in self.rows if is_data(row)]
        counts = Counter(i for row in data for i, cell in enumerate(row.cells) if is_entry(cell))
        spare = sorted(i for i, n in counts.items() if i not in taken and n > len(data) / 4)
        lacking = [part for part in [self.time] * needs_time + [self.value] if not part]
        columns = [*self.time, *self.position, *self.value, *spare[: len(lacking)]]
        start = next((row for row in data if is_entry(row.at(columns[0]))), top) if columns else top
        above = headers_above(sheet.rows, start.line, columns) if columns else []
        self._headers = [self.header] if self.header else above
        if lacking and len(spare) != len(lacking):
            listed = ", ".join(map(self.label, spare[:20])) or "none"
            raise InputError(
                f'line {top.line}: Name the columns, as in time = 1, value = "Drawdown". '
                f"Those with numbers that are left: {listed}."
            )
        if needs_time and not self.time:
            headers = above or self._headers
            if (
                len(spare) > 1
                and names_time(headers, spare[1])
                and not names_time(headers, spare[0])
            ):
                spare.reverse()
            remedy = (
                f"If it holds the times, say time = {spare[0] + 1}; for a profile, give 'position'."
            )
            check_is_time(headers, spare, remedy)
        for part, column in zip(lacking, spare, strict=False):
            part.append(column)


def _matches(cell: str, wanted: Any) -> bool:
    if is_numeral(cell) and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(wanted)):
        number = to_number(cell, max(".,", key=cell.rfind))
        return is_numeral(str(wanted)) and math.isclose(number, float(wanted), rel_tol=1e-12)
    return folded(cell).removesuffix(" 00:00:00") == folded(wanted)
