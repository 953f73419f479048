"""The pictures that every run writes, as PNG. They are plain, and cost little beside the solve."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.plotting.canvas import Canvas, Scale
from fracdolfinx.plotting.figures import colour_scale, spans_decades
from fracdolfinx.plotting.sections import Section

PIXELS = {1: 1025, 2: 360, 3: 300}  # all that a preview shows of a section, by dimension

_LEFT, _BELOW, _ABOVE, _BAR, _TITLE = 80, 55, 35, 110, 30  # room for labels, in pixels
_MOST_PANELS = 9


def draw_fields(snapshots: Mapping[str, list[Section]], title: str) -> bytes:
    """Labelled snapshots: curves in 1D, and otherwise a strip of colour maps for each."""
    first = next(iter(snapshots.values()))
    if len(first[0].axes) == 1:
        return _profiles(snapshots, title)
    sizes = np.array([_size(section, alone=len(first) == 1) for section in first])
    tallest = max(int(sizes[:, 1].max()), 140)
    width, height = int((sizes[:, 0] + _LEFT).sum()) + _BAR, _ABOVE + tallest + _BELOW
    columns = 1 if width > 700 else min(len(snapshots), 3)
    canvas = Canvas(columns * width, _TITLE + -(-len(snapshots) // columns) * height, title)
    for number, (label, cuts) in enumerate(snapshots.items()):
        left, top = number % columns * width, _TITLE + number // columns * height + _ABOVE
        colours = colour_scale(np.concatenate([cut.values.ravel() for cut in cuts]))
        for cut, (across, up) in zip(cuts, sizes.tolist(), strict=True):
            box = left + _LEFT, top + (tallest - up) // 2, across, up
            lines = zip(cut.axes, cut.coordinates, strict=True)
            x, y = (Scale("xyz"[axis], line[0], line[-1]) for axis, line in lines)
            canvas.image(box, cut.values, **colours)
            canvas.frame(box, x, y, cut.title(label))
            left += _LEFT + across
        bar, scale = (left + 16, top, 16, tallest), Scale("u", colours["vmin"], colours["vmax"])
        canvas.image(bar, np.linspace(scale.low, scale.high, tallest)[None], **colours)
        canvas.frame(bar, None, scale)
    return canvas.png()


def draw_observations(times: ArrayLike, series: Mapping[str, ArrayLike], title: str) -> bytes:
    """Series against time. Their units may differ, so each of the first nine has its own panel."""
    t, names = np.asarray(times, dtype=float), list(series)[:_MOST_PANELS]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    across, up = (560, 380) if len(names) == 1 else (340, 240)
    width, height = _LEFT + across + 30, _ABOVE + up + _BELOW
    title += f" ({len(names)} of {len(series)})" * (len(series) > len(names))
    canvas = Canvas(columns * width, _TITLE + -(-len(names) // columns) * height, title)
    x = Scale.around("t", t, log=spans_decades(t))
    for number, name in enumerate(names):
        values = np.asarray(series[name], dtype=float)
        y = Scale.around("", values, log=spans_decades(values))
        row, column = divmod(number, columns)
        box = column * width + _LEFT, _TITLE + row * height + _ABOVE, across, up
        canvas.curves(box, x, y, [("", t, values)])
        canvas.frame(box, x, y, name[:40])
    return canvas.png()


def _profiles(snapshots: Mapping[str, list[Section]], title: str) -> bytes:
    curves = [(label, cut.coordinates[0], cut.values) for label, (cut,) in snapshots.items()]
    (first,) = next(iter(snapshots.values()))
    x = Scale.around("xyz"[first.axes[0]], curves[0][1], log=first.log)
    y = Scale.around("u", np.concatenate([values for _, _, values in curves]))
    canvas, box = Canvas(820, 520, title), (_LEFT, _TITLE + _ABOVE, 580, 400)
    canvas.curves(box, x, y, curves)
    canvas.frame(box, x, y)
    return canvas.png()


def _size(section: Section, *, alone: bool) -> tuple[int, int]:
    aspect = section.aspect
    width = min(780 if alone else 430, 360 / aspect) if aspect < 0.6 else 360 / max(1, aspect**0.8)
    return round(width), round(width * aspect)
