"""Tables of results, for a terminal and for a notebook."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_WIDTH = 120  # characters

type Lines = Iterator[tuple[str, str]]
"""Lines of a description, each a label and its text."""


@dataclass(frozen=True)
class TextTable:
    """Columns, each a heading and its cells, between a title and some notes.

    Columns that do not fit the width of a terminal follow below, with the first one again.
    """

    columns: Sequence[tuple[str, Sequence[str]]]
    title: str = ""
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        columns = [[heading, *cells] for heading, cells in self.columns]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        first, *others = padded
        groups = [[first]]
        for column in others:
            width = sum(len(each[0]) + 2 for each in groups[-1]) + len(column[0])
            groups += [[first]] * (width > _WIDTH and len(groups[-1]) > 1)
            groups[-1].append(column)
        rows = ("  ".join(row).rstrip() for group in groups for row in zip(*group, strict=True))
        return "\n".join([*[self.title] * bool(self.title), *rows, *self.notes])

    def html(self) -> str:
        def marked(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        headings, cells = zip(*self.columns, strict=True)
        rows = [marked("th", headings), *(marked("td", row) for row in zip(*cells, strict=True))]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        title = marked("p", [self.title] * bool(self.title))
        return f"{title}<table>{body}</table>{marked('p', self.notes)}"


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spread numbers below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def with_error(value: float, error: float) -> str:
    """A value down to the first digit that is uncertain, and its error, rounded up to one digit."""
    if not math.isfinite(value + error):
        return f"{value:.0e} ± ?" if math.isfinite(value) else f"{value}"
    if not error:
        return f"{value:.7g} ± 0"
    place = math.floor(math.log10(error))
    digit = math.ceil(error / 10.0**place - 1e-9)
    digit, place = (1, place + 1) if digit == 10 else (digit, place)
    rounded = round(value, -place) + 0.0
    if -5 <= place <= 0:
        return f"{rounded:.{-place}f} ± {digit * 10.0**place:.{-place}f}"
    first = math.floor(math.log10(abs(rounded))) if rounded else place
    if not rounded:
        shown = "0"
    elif place < 0 and first >= -3:
        shown = f"{rounded:.{-place}f}"
    else:
        shown = f"{rounded:.{first - place}e}"
    return f"{shown} ± {digit}e{place:+03d}"


def time_labels(times: list[float]) -> list[str]:
    """The times, with four digits or as many more as tell them apart."""
    choices = ([f"{t:.{digits}g}" for t in times] for digits in range(4, 18))
    return next(labels for labels in choices if len(set(labels)) == len(times))
