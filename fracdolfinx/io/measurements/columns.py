"""The numbers in chosen columns of a sheet, with every row accounted for."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from fracdolfinx.io.measurements.headers import headers_above
from fracdolfinx.io.measurements.numerals import (
    WorkbookNumber,
    decimal_mark,
    is_censored,
    is_missing,
    is_numeral,
    likely_marker,
    plain_numbers,
    refusal,
    to_number,
)
from fracdolfinx.io.measurements.sheets import Sheet, SheetRow, is_data, refuse_uncalculated
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

CENSORED, SUMMARY, UNPLACED = "beyond a detection limit", "words for a time", "no time or position"

# A number with a unit after it, or with a letter that looks like a digit in it.
_MISTYPED = re.compile(r"[-+~.,'\s]*\d.*|[-+]?[OoIl.,]+|[-+]?[A-Za-z]?[.,][\dOoIl]+|[OoIl][\d.,]+")
_TOTAL = re.compile(r"(grand )?totals?|sum|mean|average|avg|median|sd|std|stdev|min|max")
_SAMPLE = 1000  # rows that decide how wide a table is
_MERGED_SHARE = 0.25  # with more rows than this that lack a time, the gaps are no accident


class SheetColumns:
    """The rows of a table that hold readings, between its titles and its notes.

    Args:
        sheet: The whole sheet.
        rows: The part of it to look at.
        key: The column that every reading needs: its time, or its position.
        values: The columns of readings.
        header: The row of names, if it is known. No preamble stands below it.
        time_format: If there is one, any key with a digit may be a time.

    Attributes:
        rows: Those that hold data.
        left_out: The lines that hold none, by the cause.
    """

    def __init__(
        self,
        sheet: Sheet,
        rows: list[SheetRow],
        key: int,
        values: Sequence[int],
        header: SheetRow | None = None,
        time_format: str | None = None,
    ) -> None:
        self._separator, self._key, self._is_formatted = sheet.separator, key, bool(time_format)
        self._texts: dict[int, list[str]] = {}
        self.left_out: dict[str, list[int]] = defaultdict(list)
        rows = [row for row in rows if not row.is_comment]
        with_data = [
            index
            for index, row in enumerate(rows)
            if (key in row.entries or self._has_key(row)) and not row.entries.isdisjoint(values)
        ]
        if not with_data:
            refuse_uncalculated(rows, [key, *values])
            raise InputError(
                f"No row holds numbers in the columns {key + 1} and {values[0] + 1}. "
                "Check the columns, and the separator between them."
            )
        first, last = with_data[0], with_data[-1]
        sample = [rows[index] for index in with_data[:: 1 + len(with_data) // _SAMPLE]]
        self._width = Counter(map(_extent, sample)).most_common(1)[0][0]
        self._cells = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
        above = headers_above(sheet.rows, rows[first].line, [key, values[0]])
        heading = header or max(above, key=lambda row: len(row.cells), default=None)
        totals = _totals([rows[index] for index in with_data])
        self.rows: list[SheetRow] = []
        self._after_words: list[int] = []
        needed, passed = {key, *values}, None
        for index, row in enumerate(rows):
            # A row with all its numbers, in the places of one that has passed, needs no checks.
            if (shape := (row.entries, len(row.cells))) == passed and row.line not in totals:
                self.rows.append(row)
                continue
            refuse_uncalculated([row], [key, *values])
            cell, is_full = row.at(key), len(row.cells) >= len(rows[first].cells)
            has_number = any(is_numeral(row.at(column)) for column in values)
            if row.line in totals:
                self.left_out["a total or a mean"].append(row.line)
            elif self._has_key(row) and (first <= index or (is_full and any(map(row.at, values)))):
                self._check_width(row, heading)
                self.rows.append(row)
                passed = shape if needed <= row.entries else passed
            elif header and row.cells == header.cells:
                self._after_words.append(len(self.rows))
            elif has_number and is_missing(cell) and (header or index > first or above):
                self.left_out[UNPLACED].append(row.line)
            elif has_number:
                # A row above the data that follows a header is data; else it may be a header.
                is_headed = header or (index and all(map(rows[index - 1].at, [key, *values])))
                is_inside = first < index < last or (index == first - 1 and is_headed and is_full)
                if is_inside or _MISTYPED.fullmatch(cell):
                    raise self._no_number(row, key, "Correct it")
                if index > last:
                    self.left_out[SUMMARY].append(row.line)
            elif _MISTYPED.fullmatch(cell) and any(_MISTYPED.fullmatch(row.at(c)) for c in values):
                raise self._no_number(row, key, "Correct it")
            elif first < index < last and (cell or any(map(row.at, values))):
                self._after_words.append(len(self.rows))
                self.left_out["a note"].append(row.line)
        unplaced = [line for line in self.left_out[UNPLACED] if rows[first].line < line]
        if len(unplaced) > max(1, _MERGED_SHARE * len(self.rows)):
            warnings.warn(
                f"line {unplaced[0]}: {len(unplaced)} rows are left out, since column {key + 1} "
                "is empty there. If its cells are merged with those above, fill them in.",
                stacklevel=2,
            )

    def mark(self, columns: Sequence[int], given: str | None = None) -> str:
        """The decimal mark of these columns."""
        cells = [cell for column in columns for cell in self.cells(column)]
        mark, doubtful = decimal_mark(cells, self._separator, given)
        if doubtful is not None:
            which, index = divmod(cells.index(doubtful), len(self.rows))
            raise refusal(
                self.rows[index].line,
                columns[which],
                f"{doubtful!r:.40} is ambiguous, since its mark may stand for decimals or "
                f"thousands. Write decimals with '{mark}' throughout, and no mark for thousands; "
                "or name the mark with the key 'decimal'.",
            )
        return mark

    def cells(self, column: int) -> list[str]:
        """The text of a column in each of the `rows`."""
        if column not in self._texts:
            self._texts[column] = [row.at(column) for row in self.rows]
        return self._texts[column]

    def numbers(self, column: int, mark: str, *, gaps: bool = False) -> Floats:
        """One number for each of the `rows`; NaN for a gap, if the column may have `gaps`."""
        numbers, percent = plain_numbers(self.cells(column), mark), None
        if "%" in "".join(self.cells(column)):
            percent = next((row for row in self.rows if row.at(column).endswith("%")), None)
        for index in np.flatnonzero(~np.isfinite(numbers) | bool(percent)):
            row = self.rows[index]
            cell = row.at(column)
            if gaps and (is_missing(cell) or is_censored(cell)):
                continue
            if not is_numeral(cell) or not np.isfinite(value := to_number(cell, mark)):
                remedy = "Leave the cell empty if the reading is missing" if gaps else "Correct it"
                raise self._no_number(row, column, remedy)
            if (
                percent
                and value
                and not cell.endswith("%")
                and not isinstance(cell, WorkbookNumber)
            ):
                raise refusal(
                    row.line,
                    column,
                    f"{cell!r:.40} has no % sign, but line {percent.line} has. Write them alike.",
                )
            numbers[index] = value
        return numbers

    def readings(self, columns: Sequence[int], mark: str) -> Floats:
        """The `numbers` by column and row, with their gaps entered in `left_out`."""
        values = np.array([self.numbers(column, mark, gaps=True) for column in columns])
        for column, index in np.argwhere(np.isnan(values)):
            row = self.rows[index]
            cause = CENSORED if is_censored(row.at(columns[column])) else "no reading"
            self.left_out[cause].append(row.line)
        return values

    def refuse_markers(self, columns: Sequence[int], values: Floats, remedy: str) -> None:
        """Refuse a reading such as -9999. The `remedy` may show it, as {}."""
        for column, readings in zip(columns, values, strict=True):
            if (index := likely_marker(readings)) is not None:
                row = self.rows[index]
                message = f"{row.at(column)!r:.40} looks like the marker of a missing reading."
                advice = remedy.format(f"{readings[index]:.15g}")
                raise refusal(row.line, column, f"{message} {advice}")

    def check_one_table(self, keys: Floats) -> None:
        """Refuse rows whose times or positions start again after a row of words."""
        direction = np.sign(np.median(np.diff(keys))) if len(keys) > 2 else 1
        for index in self._after_words:
            if 0 < index < len(keys) and (keys[index] - keys[index - 1]) * (direction or 1) < 0:
                raise refusal(
                    self.rows[index].line,
                    self._key,
                    "A second table seems to start here. Choose one, as in "
                    f"rows = [{self.rows[0].line}, {self.rows[index - 1].line}], or remove the "
                    "words between them.",
                )

    def _has_key(self, row: SheetRow) -> bool:
        has_digit = self._is_formatted and any(map(str.isdigit, row.at(self._key)))
        return has_digit or self._key in row.entries

    def _check_width(self, row: SheetRow, header: SheetRow | None) -> None:
        """In text, a separator too many or too few moves every cell after it."""
        if not self._separator:
            return
        if sum(map(bool, row.cells)) > 1 and len(row.cells) < self._width and is_data(row):
            raise refusal(
                row.line,
                len(row.cells),
                "The row ends early. Mark a missing reading as empty or NaN.",
            )
        is_cut_alike = header and self._separator == "," and not header.is_comment
        most = len(header.cells) if header and is_cut_alike else self._cells
        if _extent(row) > most and self._separator in ", ":
            hint = " With decimal commas, separate by semicolons." * (self._separator == ",")
            raise refusal(row.line, most, f"{row.at(most)!r:.40} is one cell too many.{hint}")

    def _no_number(self, row: SheetRow, column: int, remedy: str) -> InputError:
        message = f"{row.at(column)!r:.40} is not a finite number. {remedy}, or remove the row."
        return refusal(row.line, column, message)


def _totals(rows: list[SheetRow]) -> set[int]:
    """The lines at the end that alone have a label such as Total in their first cell."""

    def label(row: SheetRow) -> str:
        return row.at(0).strip(" :").lower()

    lines = set()
    for row in rows[:0:-1]:
        if not _TOTAL.fullmatch(label(row)) or list(map(label, rows)).count(label(row)) > 1:
            break
        lines.add(row.line)
    return lines


def _extent(row: SheetRow) -> int:
    """The number of cells up to the last that holds a number or says that one is missing."""
    filled = [*row.entries, *(i for i, cell in enumerate(row.cells) if cell and is_missing(cell))]
    return max(filled, default=-1) + 1
