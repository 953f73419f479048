"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from fracdolfinx.support.errors import InputError

_MISSING = {"", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none"}
_OTHER = {".": ",", ",": "."}
# A hard space or an apostrophe may group thousands; so may the other mark, if decimals follow.
_NUMERAL = re.compile(
    r"[-+−]?(?:\d+|\d{1,3}(?:['’\xa0\u202f]\d{3})+|(?=[.,]\d))(?:\.\d*|,\d+)?(?:[eE][-+−]?\d+)?"
    r"|[-+−]?[1-9]\d{0,2}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+",
    re.ASCII,
)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell))


def to_number(numeral: str, mark: str) -> float:
    """The value of a numeral whose decimal mark, if it has one, is `mark`."""
    plain = re.sub(f"[{_OTHER[mark]}'’\xa0\u202f]", "", numeral)
    return float(plain.replace(mark, ".").replace("−", "-"))


def decimal_mark(cells: Iterable[tuple[int, int, str]], separator: str) -> str:
    """The one decimal mark of a table, from its cells as (line, column, text)."""
    marked = [
        (line, column, cell, max(".,", key=cell.rfind))
        for line, column, cell in cells
        if is_numeral(cell) and ("." in cell or "," in cell)
    ]
    # 1,234 may be a thousand and more, so only the other numerals can tell.
    sure = [used for _, _, cell, used in marked if not _MAYBE_THOUSANDS.fullmatch(cell)]
    mark = max(".,", key=sure.count) if sure else "," if separator == ";" else "."
    for line, column, cell, used in marked:
        if used != mark:
            cause = (
                f"other numbers have '{mark}' as their decimal mark"
                if sure
                else f"its '{used}' may mark decimals or thousands"
            )
            raise InputError(
                f"line {line}, column {column}: {cell!r:.40} is ambiguous, since {cause}. Write "
                f"decimals with '{mark}' throughout, and no mark for thousands."
            )
    return mark
