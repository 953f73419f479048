"""Tables of results, for a terminal and for a notebook."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

type Lines = Iterator[tuple[str, str]]
"""Lines of a description, each a label and its text."""


@dataclass(frozen=True)
class TextTable:
    """Columns, each a heading and its cells, between a title and some notes."""

    columns: Sequence[tuple[str, Sequence[str]]]
    title: str = ""
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        columns = [[heading, *cells] for heading, cells in self.columns]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        rows = ("  ".join(row) for row in zip(*padded, strict=True))
        return "\n".join([*[self.title] * bool(self.title), *rows, *self.notes])

    def html(self) -> str:
        def marked(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        headings, cells = zip(*self.columns, strict=True)
        rows = [marked("th", headings), *(marked("td", row) for row in zip(*cells, strict=True))]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"{marked('p', [self.title])}<table>{body}</table>{marked('p', self.notes)}"


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spread numbers below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def time_labels(times: list[float]) -> list[str]:
    """The times, with four digits or as many more as tell them apart."""
    choices = ([f"{t:.{digits}g}" for t in times] for digits in range(4, 18))
    return next(labels for labels in choices if len(set(labels)) == len(times))
