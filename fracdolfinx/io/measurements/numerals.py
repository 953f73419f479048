"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from fracdolfinx.support.errors import InputError

_MISSING = {"", "-", "--", "–", "—", ".", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none"}
_OTHER = {".": ",", ",": "."}
# A space or an apostrophe may group thousands; so may the other mark, if decimals follow.
_NUMERAL = re.compile(
    r"[-+−]?(?:(?:\d+|\d{1,3}(?:['’\xa0\u202f]\d{3})+|(?=[.,]\d))(?:\.\d*|,\d+)?"
    r"(?:[eE][-+−]?\d+|[dD][-+]\d+)?|[1-9]\d{0,2}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+)"
    r"(?:[ \xa0\u202f]?%)?",
    re.ASCII,
)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_CENSORED = re.compile(
    r"[<>≤≥]=?\s*(?:[-+.,\deE ]+%?|lo[dq]|m?dl)|n\.?d\.?|b\.?d\.?l\.?|blq", re.IGNORECASE
)


class Stored(str):
    """A number that a workbook stores as such. Its mark is a point, whatever the text cells use."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell))


def is_censored(cell: str) -> bool:
    """Whether the cell says only that a reading lay beyond the instrument's range."""
    return bool(_CENSORED.fullmatch(cell))


def to_number(numeral: str, mark: str) -> float:
    """The value of a numeral whose decimal mark, if it has one, is `mark`. 45% is 0.45."""
    if isinstance(numeral, Stored):
        return float(numeral)
    plain = re.sub(f"[{_OTHER[mark]}'’ \xa0\u202f%]", "", numeral.lower())
    value = float(plain.replace(mark, ".").replace("−", "-").replace("d", "e"))
    return value / 100 if numeral.endswith("%") else value


def decimal_mark(cells: Iterable[tuple[int, int, str]], separator: str, given: str | None) -> str:
    """The one decimal mark of a table, from its cells as (line, column, text), unless `given`."""
    marked = [
        (line, column, cell, max(".,", key=cell.rfind))
        for line, column, cell in cells
        if ("." in cell or "," in cell) and is_numeral(cell) and not isinstance(cell, Stored)
    ]
    # 1,234 may be a thousand and more, so only the other numerals can tell.
    sure = [used for _, _, cell, used in marked if not _MAYBE_THOUSANDS.fullmatch(cell)]
    mark = given or (max(".,", key=sure.count) if sure else "," if separator == ";" else ".")
    for line, column, cell, used in marked:
        if used != mark and not (given and _MAYBE_THOUSANDS.fullmatch(cell)):
            cause = (
                f"other numbers have '{mark}' as their decimal mark"
                if sure
                else f"its '{used}' may mark decimals or thousands"
            )
            raise refusal(
                line,
                column,
                f"{cell!r:.40} is ambiguous, since {cause}. Write decimals with '{mark}' "
                "throughout, and no mark for thousands; or name the mark with the key 'decimal'.",
            )
    return mark


def refusal(line: int, column: int, message: str) -> InputError:
    """An error about one cell. Columns count from 0 here, and from 1 in the message."""
    return InputError(f"line {line}, column {column + 1}: {message}")
