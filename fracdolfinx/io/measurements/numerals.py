"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse, islice

import numpy as np

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

_MISSING = {"", "-", "--", "–", "—", ".", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none"}
_OTHER = {".": ",", ",": "."}
# A space or an apostrophe may group thousands; so may the mark that is not the decimal one.
_NUMERAL = re.compile(
    r"[-+−]?(?:(?:\d+|\d{1,3}(?:['’\xa0\u202f]\d{3})+|(?=[.,]\d))(?:\.\d*|,\d+)?"
    r"(?:[eE][-+−]?\d+|[dD][-+]\d+)?|[1-9]\d{0,2}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+"
    r"|[1-9]\d{0,2}(?:(?:,\d{3}){2,}|(?:\.\d{3}){2,}))"
    r"(?:[ \xa0\u202f]?%)?",
    re.ASCII,
)
_PLAIN = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", re.ASCII)
_WITH_UNIT = re.compile(
    rf"((?:[^\W\d]+[ =]+|[$€£~≈] ?)?)((?a:{_NUMERAL.pattern}))"
    r"\s?((?:[^\W\d]|[°‰€$/])[^\s,;|]*(?: [^\W\d][^\s,;|]*)?)?"
)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_CENSORED = re.compile(
    r"[<>≤≥]=?\s*(?:[-+.,\deE ]+%?|lo[dq]|m?dl)|n\.?d\.?|b\.?d\.?l\.?|blq", re.IGNORECASE
)
# So many numerals of each mark are enough to say which one a table uses.
_VOTES = 1000
# What loggers and archives write where they have no reading, up to the sign.
_MARKERS = [99.9, 99.99, 999, 999.25, 999.9, 999.99, 999.999, 6999, 7999, 9999, 9999.9, 9999.99]
_MARKERS += [32767, 32768, 65535, 99999, 99999.9, 999999, 9999999, 2**31 - 1, 2**31]
_HUGE_MARKER = 1e20  # fill values such as 1e30 and netCDF's 9.97e36 lie above this
_MARKER_DISTANCE = 10  # times the other readings' range; nearer, it may be a reading


class WorkbookNumber(str):
    """A number that a workbook stores as such. Its mark is a point, whatever the text cells use."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell))


def is_censored(cell: str) -> bool:
    """Whether the cell says only that a reading lay beyond the instrument's range."""
    return bool(_CENSORED.fullmatch(cell))


def split_unit(cell: str) -> tuple[str, str] | None:
    """The numeral and the words beside it, if the cell is like `0.21 m` or `Day 3`."""
    parts = None if is_numeral(cell) else _WITH_UNIT.fullmatch(cell)
    return (parts[2], f"{parts[1].strip()} {parts[3] or ''}".strip()) if parts else None


def plain_numbers(cells: list[str], mark: str) -> Floats:
    """The values of the cells that are simple numerals, and NaN for all others. This is quick."""
    if mark == ",":
        cells = ["" if "." in cell else cell.replace(",", ".") for cell in cells]
    is_plain = _PLAIN.fullmatch
    return np.array([float(cell) if is_plain(cell) else np.nan for cell in cells])


def to_number(numeral: str, mark: str) -> float:
    """The value of a numeral whose decimal mark, if it has one, is `mark`. 45% is 0.45."""
    if isinstance(numeral, WorkbookNumber):
        return float(numeral)
    plain = re.sub(f"[{_OTHER[mark]}'’ \xa0\u202f%]", "", numeral.lower())
    value = float(plain.replace(mark, ".").replace("−", "-").replace("d", "e"))
    return value / 100 if numeral.endswith("%") else value


def decimal_mark(cells: Sequence[str], separator: str, given: str | None) -> tuple[str, str | None]:
    """The decimal mark of a table, unless `given`, and the first cell that casts doubt on it."""
    marked = {m: [c for c in cells if m in c and type(c) is not WorkbookNumber] for m in ".,"}
    votes: Counter[str] = Counter()
    for found in marked.values():
        # 1,234 may be a thousand and more, so only the other numerals can tell.
        telling = filter(is_numeral, filterfalse(_MAYBE_THOUSANDS.fullmatch, found))
        votes.update(map(own_mark, islice(telling, _VOTES)))
    usual = "," if separator == ";" else "."
    mark = given or (max(".,", key=votes.__getitem__) if votes else usual)
    repeated = [cell for cell in marked[mark] if cell.count(mark) > 1]
    doubtful = (
        cell
        for cell in filter(is_numeral, marked[_OTHER[mark]] + repeated)
        if own_mark(cell) != mark and not ((given or votes) and _MAYBE_THOUSANDS.fullmatch(cell))
    )
    return mark, next(doubtful, None)


def own_mark(numeral: str) -> str:
    """The decimal mark that a numeral suggests by itself: its last, unless that one repeats."""
    last = max(".,", key=numeral.rfind)
    return _OTHER[last] if numeral.count(last) > 1 else last


def likely_marker(values: Floats) -> int | None:
    """The first value, such as -9999, that lies far from the others and may mean "no reading"."""
    usual = np.isin(np.abs(values), _MARKERS) | (values == -99) | (np.abs(values) >= _HUGE_MARKER)
    others = values[~usual & ~np.isnan(values)]
    if len(others) < 3:
        return None
    low, high = others.min(), others.max()
    is_far = np.maximum(low - values, values - high) > _MARKER_DISTANCE * (high - low)
    suspects = usual & (is_far | ((values < 0) & (low >= 0)))
    return int(suspects.argmax()) if suspects.any() else None


def refusal(line: int, column: int, message: str) -> InputError:
    """An error about one cell. Columns count from 0 here, and from 1 in the message."""
    return InputError(f"line {line}, column {column + 1}: {message}")
