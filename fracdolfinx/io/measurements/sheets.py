"""A text file or a workbook as rows of cells, before anything is known of their meaning."""

import csv
import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from fracdolfinx.io.measurements.numerals import (
    WorkbookNumber,
    is_censored,
    is_numeral,
    refusal,
    split_unit,
)
from fracdolfinx.io.measurements.timestamps import is_timestamp
from fracdolfinx.io.text import read_text
from fracdolfinx.support.errors import InputError, suggest

MAX_UNPACKED_BYTES = 100_000_000
UNCALCULATED = "a formula that was never calculated"

# In order of preference where two fit equally well. A space stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_HAS_SEPARATOR = re.compile(r"\d *[\t;|]|\d,$|\d[, ]+[-+.]?\d")
_COMMENT = re.compile(r"#(?![A-Z/\d]+[!?]|[A-Z/]+A\b|[,;\t|]\D)|%\s|//")
_SAMPLE = 300  # lines, spread over the file, that decide its separator
_DIGITS_ALIKE = str.maketrans("0123456789", "1" * 10)
# With either of these a workbook says that its formulas' stored values are not to be trusted.
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')


class SheetRow(NamedTuple):
    """A line or a sheet's row that holds anything. A comment's cells lack its mark.

    `entries` are the columns whose cells hold a number, a time or a detection limit.
    """

    line: int
    cells: list[str]
    entries: frozenset[int]
    is_comment: bool

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def with_cell(self, column: int, cell: str) -> "SheetRow":
        cells = [*self.cells[:column], cell, *self.cells[column + 1 :]]
        return self._replace(cells=cells, entries=_entries(cells))


class Sheet(NamedTuple):
    """Rows, with the name of a workbook's sheet or the separator of a text file."""

    rows: list[SheetRow]
    name: str = ""
    separator: str = ""


def is_entry(cell: str) -> bool:
    """Whether a cell holds a number, a time or a detection limit, and not words."""
    return is_numeral(cell) or is_timestamp(cell) or is_censored(cell)


def _entries(cells: list[str]) -> frozenset[int]:
    return frozenset(column for column, cell in enumerate(cells) if cell and is_entry(cell))


def is_data(row: SheetRow) -> bool:
    return len(row.entries) >= 2 and not row.is_comment


def refuse_uncalculated(rows: list[SheetRow], columns: Iterable[int]) -> None:
    """Refuse the first formula in these columns whose value the workbook does not hold."""
    for row in rows:
        for column in columns:
            if row.at(column) == UNCALCULATED:
                message = f"It is {UNCALCULATED}. Open the workbook in a spreadsheet, and save it."
                raise refusal(row.line, column, message)


def read_sheets(
    path: Path, name: str | int | None = None, lines: tuple[int, int] | None = None
) -> list[Sheet]:
    """The sheet of that name or number, or else all. Only `lines` decide a text's separator."""
    start = b""
    with suppress(OSError, ValueError), path.open("rb") as file:
        start = file.read(4)
    if start == b"PK\3\4" and path.suffix.lower() not in (".ods", ".numbers", ".zip"):
        return _workbook(path, name)
    if start in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        raise InputError(f"Cannot read the format of {path}. Save it as .xlsx or .csv, unlocked.")
    text = _join_quoted(read_text(path).split("\n"))
    if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', text[0], re.IGNORECASE):
        return [Sheet(list(_rows(text, declared[1]))[1:], separator=declared[1])]
    sample = text[lines[0] - 1 : lines[1]] if lines else text
    sample = sample[:: 1 + len(sample) // _SAMPLE]
    separator = max(_SEPARATORS, key=lambda mark: _separator_score(sample, mark))
    return [Sheet(list(_rows(text, separator)), separator=separator)]


def _join_quoted(lines: list[str]) -> list[str]:
    """Put a quoted cell that runs over a few lines onto its first. A stray quote stays alone."""
    for first, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and re.search(r'(^|[\t;,|])"[^"]*$', line):
            last = next((i for i in range(first + 1, len(lines))[:5] if '"' in lines[i]), None)
            if last and lines[last].count('"') % 2 and re.match(r'[^"]*"($|[\t;,|])', lines[last]):
                lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (
                    last - first
                )
    return lines


def _rows(lines: list[str], separator: str) -> Iterator[SheetRow]:
    """Lines that differ in their digits alone are judged once, which makes long files quick."""
    at = None if separator == " " else separator

    @cache
    def judge(pattern: str) -> tuple[bool, bool, frozenset[int], bool]:
        cells, is_comment = _cut(pattern, separator)
        is_simple = cells == [cell.strip() for cell in pattern.split(at)]
        return any(cells), is_simple, _entries(cells), is_comment

    patterns = "\n".join(lines).translate(_DIGITS_ALIKE).split("\n")
    for number, (line, pattern) in enumerate(zip(lines, patterns, strict=False), start=1):
        is_filled, is_simple, entries, is_comment = judge(pattern)
        if is_filled:
            cells = [*map(str.strip, line.split(at))] if is_simple else _cut(line, separator)[0]
            yield SheetRow(number, cells, entries, is_comment)


def _cut(line: str, separator: str) -> tuple[list[str], bool]:
    """A line's cells, and whether it is a comment."""
    if comment := _COMMENT.match(line.lstrip(' "')):
        line = line.lstrip(' "#%/')
    text = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError):
        cells = [text]
    cells = [cell.strip() for cell in cells]
    if separator == " " and not all(map(is_entry, cells)):
        cells = _words(line, cells)
    return cells, bool(comment)


def _words(line: str, cells: list[str]) -> list[str]:
    """Between blanks, a unit or a sign belongs to its neighbour; and a header may use commas."""
    if not any(map(is_entry, cells)):
        for pattern in (r"\s*[,;\t]\s*", r"\s{2,}"):
            parts = [part.strip('"') for part in re.split(pattern, line.strip())]
            if len(parts) > 1 and not any(map(is_entry, parts)):
                return parts
    words: list[str] = []
    for cell in cells:
        is_unit = re.match(r"[(\[]|%$", cell) and words and words[-1][:1] not in "(["
        if is_unit or words[-1:] in (["<"], [">"]):
            words[-1] += f" {cell}"
        else:
            words.append(cell)
    return words


def _separator_score(lines: list[str], separator: str) -> tuple[int, ...]:
    """The rows of data that a separator cuts cleanly; all rows of data; and all numbers."""
    clean = data = numbers = 0
    for row in _rows(lines, separator):
        others = [cell for i, cell in enumerate(row.cells) if i not in row.entries]
        numbers += (count := len(row.entries) + sum(bool(split_unit(cell)) for cell in others))
        if count >= 2 and not row.is_comment:
            data, clean = data + 1, clean + (not any(map(_HAS_SEPARATOR.search, others)))
    # Blanks cut whatever tabs do, and also a date from its clock time, so tabs win a tie.
    return clean, data, clean > 0 and separator == "\t", numbers


def _workbook(path: Path, name: str | int | None) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to {size / 1e6:,.0f} MB, over the limit of "
                    f"{MAX_UNPACKED_BYTES // 10**6} MB. Save the sheet that you need on its own."
                )
            # openpyxl's own `fullCalcOnLoad` is true also where the file does not have it.
            books = (part for part in archive.namelist() if re.search(r"workbook\d*\.xml$", part))
            is_stale = any(_NOT_CALCULATED.search(archive.read(part)) for part in books)
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl passes over
            with (
                closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as values,
                closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
            ):
                titles = _chosen([sheet.title for sheet in values.worksheets], name, path)
                return [
                    Sheet(list(_sheet_rows(values[t], formulas[t], is_stale)), t) for t in titles
                ]
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in any of several libraries
        raise InputError(
            f"{path} is not a text file, nor a sound .xlsx workbook ({error!s:.80}). Save it again."
        ) from None


def _chosen(titles: list[str], name: str | int | None, path: Path) -> list[str]:
    if name is None:
        return titles
    named = [title for title in titles if title.strip().lower() == str(name).strip().lower()]
    if chosen := titles[name - 1 : name] or named if isinstance(name, int) else named:
        return chosen
    raise InputError(f"{path} has no sheet {name!r:.60}. {suggest(name, titles)}")


def _sheet_rows(values: Any, formulas: Any, is_stale: bool) -> Iterator[SheetRow]:
    """One worksheet, as openpyxl gives it with its stored values and with its formulas."""
    from openpyxl.cell.read_only import EMPTY_CELL

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    results: dict[int, dict[int, Any]] = defaultdict(dict)  # of formulas, by column and line
    for line, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        for cell in [cell for cell in row if cell is not EMPTY_CELL]:
            column = cell.column - 1
            if text := _text(cell.value):
                texts[line][column] = text
            # A formula that gave an empty text has the type "str".
            if written[column].data_type == "f" and cell.data_type != "str":
                results[column][line] = cell.value
    for column, stored in results.items():
        # Programs that cannot calculate store nothing, or else 0 for every formula.
        are_placeholders = is_stale and not any(stored.values())
        for line in (line for line, value in stored.items() if value is None or are_placeholders):
            texts[line][column] = UNCALCULATED
    for line, found in sorted(texts.items()):
        cells = [found.get(column, "") for column in range(max(found) + 1)]
        yield SheetRow(
            line, cells, _entries(cells), bool(_COMMENT.match(cells[0])) and cells[0] != "#"
        )


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return WorkbookNumber(repr(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
