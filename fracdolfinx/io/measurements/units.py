"""Numbers that are written with a unit or a label in the same cell, such as `0.21 m` or `Day 3`."""

import re
from collections import Counter

from fracdolfinx.io.measurements.numerals import refusal, split_unit
from fracdolfinx.io.measurements.sheets import SheetRow


def numeric_columns(row: SheetRow) -> frozenset[int]:
    """The row's `entries`, and the columns in which it has a number with a unit."""
    return row.entries | {column for column, cell in enumerate(row.cells) if split_unit(cell)}


def without_unit(rows: list[SheetRow], column: int) -> tuple[list[SheetRow], str]:
    """The rows without the unit that a column's cells share, and that unit; "" if there is none."""
    plain = sum(column in row.entries for row in rows)
    if 2 * plain > len(rows):
        return rows, ""
    data = [row for row in rows if not row.is_comment and len(numeric_columns(row)) >= 2]
    split = {row.line: parts for row in data if (parts := split_unit(row.at(column)))}
    units = Counter(unit for _, unit in split.values())
    # One cell alone with a unit is more likely mistyped.
    if max(units.values(), default=0) < 2 or len(split) < plain:
        return rows, ""
    unit = units.most_common(1)[0][0]
    for row in data:
        cell = row.at(column)
        is_bare = column in row.entries and not re.fullmatch(r"[0.,]+|[<>≤≥a-zA-Z].*", cell)
        if is_bare or split.get(row.line, ("", unit))[1] != unit:
            message = f"{cell!r:.40} lacks the unit {unit!r:.20} of the others. Convert it."
            raise refusal(row.line, column, message)
    return [r.with_cell(column, split[r.line][0]) if r.line in split else r for r in rows], unit
