"""Dates and clock times in the cells of a table, as seconds since a start."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from fracdolfinx.io.measurements.numerals import refusal
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*([ap]m)?"
_DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_TIMESTAMP = re.compile(rf"({_DATE})?(?:[t, ]*{_CLOCK}\s*(z|[-+]\d\d:?\d\d)?)?", re.IGNORECASE)
_DATE_FORMATS = [
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
]
_DAY = 86400
_SERIAL_OF_1900 = 2  # spreadsheets count days from 30 December 1899
# Less than the 1,462 days by which old Macs' serial dates differ, so that those are refused.
_NEAR_START = 1000 * _DAY


def is_timestamp(cell: str) -> bool:
    return bool(cell and _TIMESTAMP.fullmatch(cell))


def seconds_since(
    start: str | None, cells: list[tuple[int, str]], column: int, time_format: str | None
) -> list[float]:
    """The seconds from `start` to each of the cells, which are given as (line, text).

    Args:
        start: The moment of t = 0. Clock times that begin at 0:00:00 need none.
        cells: All with a date, or all without.
        column: For messages.
        time_format: As for `datetime.strptime`, where the cells can be read in two ways.
    """
    (first_line, first), dated = cells[0], _has_date(cells[0][1], time_format)
    for line, cell in cells:
        if _has_date(cell, time_format) != dated:
            raise refusal(line, column, f"Of {cell!r:.40} and {first!r:.40} only one has a date.")
    # Every order of day, month and year that suits the whole column must give the same times.
    readings, failures = {}, []
    for order in _DATE_FORMATS if dated and not time_format else [""]:
        seconds = []
        for line, cell in cells:
            if (value := _seconds(cell, order, time_format)) is None:
                failures.append((line, cell))
                break
            seconds.append(value)
        else:
            readings[order] = seconds
    if not readings:
        line, cell = max(failures)
        raise refusal(
            line,
            column,
            f"{cell!r:.40} is not a time like the others, or can be read in two ways. Correct it, "
            'or give its layout, as in time_format = "%H:%M", "%M:%S" or "%d/%m/%Y %H:%M".',
        )
    if start is None and (dated or readings[""][0]):
        raise refusal(
            first_line,
            column,
            f"{first!r:.40} is a date or a clock time. Give the moment of t = 0, as in start = "
            f'"{first}". Times are then in seconds, which time_scale can convert.',
        )
    choices = {
        tuple(round(value - origin, 6) for value in seconds)
        for order, seconds in readings.items()
        if (origin := _origin(start, dated, order, time_format)) is not None
    }
    if not choices:
        raise InputError(f"start cannot be {start!r:.40}. Write it like the times: {first!r:.40}.")
    if len(choices) > 1:
        raise refusal(
            first_line,
            column,
            f"In {first!r:.40} the day or the month may come first. Give the layout, as in "
            'time_format = "%d/%m/%Y %H:%M".',
        )
    times = list(choices.pop())
    for (line, cell), before, time in zip(cells[1:], times, times[1:], strict=False):
        if not dated and time < min(before, 0):
            raise refusal(line, column, f"{cell!r:.40} may lie past midnight. Add the dates.")
    return times


def serial_seconds_since(start: str, days: Floats) -> Floats:
    """The seconds from a date to a spreadsheet's serial dates, such as 45292.25."""
    seconds = (days - _SERIAL_OF_1900) * _DAY
    origins = {_origin(start, True, order, None) for order in _DATE_FORMATS}
    near = [at for at in origins if at is not None and np.abs(seconds - at).min() < _NEAR_START]
    if len(near) > 1:
        raise InputError(f'In start = "{start}" the day or the month may come first. Write Y-M-D.')
    if not near:
        raise InputError(
            f"start is {start!r:.40}, but the times are numbers such as {days[0]:g}, and no "
            "serial dates of a spreadsheet near it. Give start as a number, or leave it out."
        )
    return np.round(seconds - near[0], 3)  # spreadsheets keep milliseconds


def _origin(start: str | None, dated: bool, order: str, time_format: str | None) -> float | None:
    if start is None:
        return 0.0
    if _has_date(start, None if is_timestamp(start) else time_format) != dated:
        return None
    own = _seconds(start, order, time_format)
    return _seconds(start, _DATE_FORMATS[0], None) if own is None else own


def _has_date(cell: str, time_format: str | None) -> bool:
    if time_format:
        return bool(re.search("%[dj]", time_format))
    return bool((parts := _TIMESTAMP.fullmatch(cell)) and parts[1])


def _seconds(cell: str, order: str, time_format: str | None) -> float | None:
    """Seconds since 1900 or, without a date, since midnight. None if the cell does not suit."""
    with suppress(ValueError, re.error):
        if time_format and time_format not in ("%H:%M", "%M:%S"):  # these may pass 24 and 60
            return _since_1900(datetime.strptime(cell, time_format))
        if not cell or not (parts := _TIMESTAMP.fullmatch(cell)):
            return None
        date, hours, minutes, seconds, fraction, half, zone = parts.groups()
        if hours and not seconds and (fraction or time_format == "%M:%S"):
            hours, minutes, seconds = "0", hours, minutes
        if not (seconds or date or half or time_format):
            return None  # 1:30 may be hours and minutes, or minutes and seconds
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
        total = 3600 * hour + 60 * int(minutes or 0) + int(seconds or 0)
        day = f"{re.sub('[-./, ]+', ' ', date or '')} {(zone or 'Z').upper()}"
        midnight = _midnight(day, order) if date else 0
        return midnight + total + float((fraction or "0").replace(",", "."))
    return None


@lru_cache(maxsize=64)
def _midnight(day: str, order: str) -> float:
    return _since_1900(datetime.strptime(day, f"{order} %z"))


def _since_1900(moment: datetime) -> float:
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (zoned - datetime(1900, 1, 1, tzinfo=UTC)).total_seconds()
