"""What the words above a table say: which column has which name, and which one is the time."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from itertools import takewhile

from fracdolfinx.io.measurements.numerals import is_numeral, refusal
from fracdolfinx.io.measurements.sheets import SheetRow, is_data, is_entry
from fracdolfinx.support.errors import InputError, suggest

_TIME = re.compile(
    r"^t\b|\b(?:times?|timestamp|datetime|elapsed|duration|date|datum|age|\w*zeit\w*|temps|tempo"
    r"|tiempo|tijd|tid|aika|czas|время|pore volumes?)\b|时间|時間"
)
_UNIT_OF_TIME = re.compile(
    r"\b(?:[mμn]?s|sec|secs|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|yr|years?|pv)\b"
)
_NOT_TIME = re.compile(
    r"^[cruxyz]\b|#|°|\b(?:[mcμunk]?m|ft|depth|distance|position|radius|height|length|tiefe|index"
    r"|id|no|nr|number|row|sample|probe|sensor|well|conc\w*|temp|temperature|head|drawdown|value"
    r"|intensity|signal|release|mass|pressure|frequency|wavelength)\b"
)


def normalized(text: object) -> str:
    """Text without the differences that people do not mean: letter case, blanks, Unicode forms."""
    # An apostrophe keeps a spreadsheet from taking a name such as -5 m for a formula.
    plain = re.sub(r"^'(?=\s*[-+=@])", "", str(text))
    return " ".join(unicodedata.normalize("NFKC", plain).casefold().split())


def columns_named(name: str, header: SheetRow) -> list[int]:
    """The columns with this very name; or else in any letter case; or else with a unit after it."""
    for form in (str, normalized, lambda text: re.sub(r"\s*[(\[].*[)\]]$", "", normalized(text))):
        wanted = name if form is str else normalized(name)
        if found := [i for i, cell in enumerate(header.cells) if cell and form(cell) == wanted]:
            return found
    return []


def find_header(rows: list[SheetRow], names: Sequence[str], first: int | None) -> SheetRow:
    """The row with all the names: the nearest above line `first`, or else the first with data."""
    above = list(takewhile(lambda row: row.line <= (first or 0), rows))
    for row in [*above[::-1], *rows[len(above) :]]:
        if all(columns_named(name, row) for name in names):
            return row
    for name in names:
        if not any(columns_named(name, row) for row in rows):
            start = next(
                (i for i, r in enumerate(rows) if is_data(r) and r.line >= (first or 0)), 0
            )
            heads = [row for row in rows[: start + 1] if not is_data(row)][-3:] or rows[:1]
            known = [cell for row in heads for cell in row.cells if cell and not is_entry(cell)]
            raise InputError(
                f"No column is named {name!r:.60}. {suggest(name, known)} "
                "A column may also be given by its number, from 1."
            )
    raise InputError(f"No one row has all the names {', '.join(names)}. Give columns by number.")


def headers_above(rows: list[SheetRow], line: int, columns: Sequence[int]) -> list[SheetRow]:
    """The rows just above a line that have words for these columns, such as names and units."""
    found: list[SheetRow] = []
    for row in reversed(list(takewhile(lambda row: row.line < line, rows))):
        if columns[0] in row.entries or not all(map(row.at, columns)):
            if found or (any(map(row.at, columns[1:])) and len(row.cells) > 1 and is_data(row)):
                break
        else:
            found.insert(0, row)
    return found[-2:]


def names_time(headers: list[SheetRow], column: int) -> bool | None:
    """Whether a column's headers speak of time, or of something else; None if they do neither."""
    texts = [re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", row.at(column)) for row in headers]
    for pattern, answer in ((_TIME, True), (_NOT_TIME, False), (_UNIT_OF_TIME, True)):
        if any(pattern.search(normalized(text)) for text in texts):
            return answer
    return None


def check_is_time(headers: list[SheetRow], columns: Sequence[int], remedy: str) -> None:
    """Object unless the first of the columns, which is about to be taken for time, may be it."""
    answer = names_time(headers, columns[0])
    if answer or not headers or is_numeral(name := headers[0].at(columns[0])):
        return
    if answer is False or any(_TIME.search(normalized(headers[0].at(c))) for c in columns[1:]):
        raise refusal(headers[0].line, columns[0], f"{name!r:.40} does not name a time. {remedy}")
    warnings.warn(f"The column {name!r:.40} is taken for the time. {remedy}", stacklevel=2)
