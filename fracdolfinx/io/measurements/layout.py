"""The keys of a `data` table, and the rows and columns of a sheet that they choose."""

import dataclasses
import datetime
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from fracdolfinx.io.measurements.headers import (
    check_is_time,
    columns_named,
    find_header,
    headers_above,
    names_time,
    normalized,
)
from fracdolfinx.io.measurements.numerals import (
    is_numeral,
    own_mark,
    refusal,
    split_unit,
    to_number,
)
from fracdolfinx.io.measurements.sheets import Sheet, SheetRow, is_data, refuse_uncalculated
from fracdolfinx.io.measurements.units import numeric_columns, without_unit
from fracdolfinx.support.errors import InputError, real_number, suggest, whole_number

type Column = str | int

# The keys that hold one number, which a case may write as a formula.
NUMBER_KEYS = ("at", "interval", "time_scale", "position_scale", "value_scale")


@dataclass
class TableLayout:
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
    value_scale: float = 1.0
    missing: Any = None
    interval: bool | float = False
    time_format: str | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, table: Any) -> "TableLayout":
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
            given = _as_list(getattr(self, key))
            if len(given) > most:
                raise InputError(f"{key} takes at most {most} columns, not {len(given)}.")
            setattr(self, key, [_column(key, entry) for entry in given])
        self.sheet = None if self.sheet is None else _column("sheet", self.sheet)
        for key in ("time_scale", "position_scale"):
            if real_number(key, getattr(self, key)) <= 0:
                raise InputError(f"{key} must be positive, not {getattr(self, key)}.")
        if real_number("value_scale", self.value_scale) == 0:
            raise InputError("value_scale cannot be 0.")
        if not isinstance(self.interval, bool) and real_number("interval", self.interval) <= 0:
            raise InputError(f"interval must be true or a positive time, not {self.interval}.")
        if self.missing is not None:
            self.missing = _as_list(self.missing)
            for marker in self.missing:
                if not isinstance(marker, str):
                    real_number("Each of missing, unless it is text,", marker)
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


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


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

    def __init__(self, sheet: Sheet, layout: TableLayout) -> None:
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
        count = sum(map(is_data, self.rows)) if conditions else 0
        top = next(filter(is_data, self.rows), self.rows[0])
        for column, wanted in conditions.items():
            self._keep(column, _as_list(wanted))
        self.unmatched = count and count - sum(map(is_data, self.rows))
        taken = [*self.time, *self.position, *self.value, *self.sd]
        if len(set(taken)) < len(taken):
            raise InputError("One column is given for two purposes. Check time, value and sd.")
        self._units: dict[int, str] = {}
        self._complete(sheet, top, [*taken, *conditions], needs_time=layout.at is None)
        for column in [*self.time, *self.position, *self.value, *self.sd]:
            markers = layout.missing or []
            if column in self.time + self.position:  # where a marker such as 0 is a real value
                markers = [marker for marker in markers if not is_numeral(str(marker))]
            if markers:
                self._clear(column, markers)
            if not (layout.time_format and column in self.time):
                self.rows, self._units[column] = without_unit(self.rows, column)

    def label(self, column: int) -> str:
        """A column as the account names it."""
        name = self._headers[0].at(column) if self._headers else ""
        label = f"'{name[:40]}' (column {column + 1})" if name else f"column {column + 1}"
        return f"{label} in {unit[:20]}" if (unit := self._units.get(column)) else label

    def _clear(self, column: int, markers: list[Any]) -> None:
        """Write NaN in the cells that hold a marker of no reading, with a unit or without."""
        marked = {
            cell
            for cell in {row.at(column) for row in self.rows}
            for text in {cell, (split_unit(cell) or [cell])[0]}
            if any(_matches(text, marker) for marker in markers)
        }
        self.rows = [r.with_cell(column, "NaN") if r.at(column) in marked else r for r in self.rows]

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
        labels = Counter(row.at(column) for row in self.rows if row.entries or numeric_columns(row))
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

    def _complete(self, sheet: Sheet, top: SheetRow, taken: list[int], *, needs_time: bool) -> None:
        """Find the columns that were left out, if the numbers leave no choice."""
        lacking = [part for part in [self.time] * needs_time + [self.value] if not part]
        # Labels such as 5 cm look like numbers with units, so those count only if they are needed.
        for numeric in (attrgetter("entries"), numeric_columns):
            data = [row for row in self.rows if len(numeric(row)) >= 2 and not row.is_comment]
            counts: Counter[int] = Counter()
            for filled, count in Counter(map(numeric, data)).items():
                counts.update(dict.fromkeys(filled, count))
            spare = sorted(i for i, n in counts.items() if i not in taken and n > len(data) / 4)
            if data and len(spare) >= len(lacking):
                break
        columns = [*self.time, *self.position, *self.value, *spare[: len(lacking)]]
        start = next((row for row in data if columns[0] in numeric(row)), top) if columns else top
        above = headers_above(sheet.rows, start.line, columns) if columns else []
        self._headers = [self.header] if self.header else above
        if lacking and len(spare) != len(lacking):
            refuse_uncalculated(self.rows, range(max(len(row.cells) for row in self.rows)))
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
        number = to_number(cell, own_mark(cell))
        return is_numeral(str(wanted)) and math.isclose(number, float(wanted), rel_tol=1e-12)
    return normalized(cell).removesuffix(" 00:00:00") == normalized(wanted)
