"""Panels with axes, drawn by Pillow, for the previews that every run writes.

Importing Matplotlib and drawing one curve with it costs some 50 times as much as this does, which
is a large share of a small run.
"""

import importlib.util
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from fracdolfinx.support.arrays import Floats

type Box = tuple[int, int, int, int]  # left, top, width and height, in pixels

# Samples of Matplotlib's maps, so that all pictures have the same colours.
_MAPS = {
    "viridis": "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725",
    "coolwarm": "3b4cc0 5977e3 7b9ff9 9ebeff c0d4f5 dddcdc f2cbb7 f7ac8e ee8468 d65244 b40426",
}
_LINES = "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 7f7f7f bcbd22 17becf"
_SMOOTHING = 2  # lines are drawn this many times as large, and reduced


@dataclass(frozen=True)
class Scale:
    """A labelled range, linear or logarithmic."""

    label: str
    low: float
    high: float
    log: bool = False

    @classmethod
    def around(cls, label: str, values: Floats, *, log: bool = False) -> "Scale":
        """One that holds the values, with a margin."""
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        scaled = np.log10(values) if log else values
        low, high = (scaled.min(), scaled.max()) if len(values) else (0.0, 1.0)
        is_flat = high - low <= 1e-7 * abs(high)
        margin = 0.1 * (abs(high) or 1) if is_flat else 0.04 * (high - low)
        ends = np.array([low - margin, high + margin])
        low, high = 10**ends if log else ends
        return cls(label, low, high, log)

    def fraction(self, values: Floats) -> Floats:
        """How far along the axis the values lie, from 0 to 1."""
        if not self.log:
            return (values - self.low) / (self.high - self.low)
        logarithms = np.log(np.where(values > 0, values, np.nan))
        return (logarithms - math.log(self.low)) / (math.log(self.high) - math.log(self.low))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values, each as its fraction of the axis and its label."""
        low, high = np.log10([self.low, self.high]) if self.log else (self.low, self.high)
        least = max((high - low) / max(most, 2), float(self.log))
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
        ticks = step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
        ticks = 10**ticks if self.log else ticks
        labels = (f"{tick:.9g}".replace("e-0", "e-").replace("-", "−") for tick in ticks)
        return list(zip(self.fraction(ticks).tolist(), labels, strict=True))


class Canvas:
    """A white picture, its size in pixels, with a title."""

    def __init__(self, width: int, height: int, title: str) -> None:
        self._image = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self._image)
        self.text(width / 2, 18, title[:60], size=17)

    def text(self, x: float, y: float, text: str, anchor: str = "mm", size: int = 13) -> None:
        printable = "".join(c if c.isprintable() else " " for c in text)
        self._pen.text((x, y), printable, "black", _font(size), anchor)

    def frame(self, box: Box, x: Scale | None, y: Scale, title: str = "") -> None:
        """A panel's border, ticks and labels. A colour bar has no x, and its ticks on the right."""
        left, top, width, height = box
        bottom, (edge, outward) = top + height, (left, -1) if x else (left + width, 1)
        self._pen.rectangle((left, top, left + width, bottom), outline="black")
        for share, label in x.ticks(width // 70) if x else ():
            self._pen.line([(at := round(left + share * width), bottom), (at, bottom + 4)], "black")
            self.text(at, bottom + 15, label)
        for share, label in y.ticks(height // 45):
            at = round(bottom - share * height)
            self._pen.line([(edge, at), (edge + 4 * outward, at)], "black")
            self.text(edge + 8 * outward, at, label, "rm" if x else "lm")
        self.text(left + width / 2, bottom + 35, x.label if x else "")
        self.text(edge + 10 * outward, top - 14, y.label)
        self.text(left + width / 2, top - 14, title, size=15)

    def image(self, box: Box, values: Floats, cmap: str, vmin: float, vmax: float) -> None:
        """Values by x and y as colours; NaN stays white."""
        samples = np.array([ImageColor.getrgb(f"#{code}") for code in _MAPS[cmap].split()])
        places = np.linspace(0, len(samples) - 1, 255)
        palette = np.transpose([np.interp(places, range(len(samples)), c) for c in samples.T])
        shares = np.clip((values.T[::-1] - vmin) / (vmax - vmin), 0, 1)
        image = Image.fromarray(np.nan_to_num(254 * shares, nan=255).round().astype(np.uint8))
        image.putpalette(np.vstack([palette.round(), [255] * 3]).astype(np.uint8).tobytes())
        self._image.paste(image.resize(box[2:], Image.Resampling.NEAREST), box[:2])

    def curves(
        self, box: Box, x: Scale, y: Scale, curves: Sequence[tuple[str, Floats, Floats]]
    ) -> None:
        """Lines, each a label with its x and y, and their legend to the right of the box."""
        size, colours = np.multiply(box[2:], _SMOOTHING), _LINES.split()
        layer = Image.new("RGB", tuple(size), "white")
        pen = ImageDraw.Draw(layer)
        for number, (label, across, up) in enumerate(curves):
            colour = f"#{colours[number % len(colours)]}"
            points = np.column_stack([x.fraction(across), 1 - y.fraction(up)]) * size
            for run in np.split(points, np.flatnonzero(~np.isfinite(points).all(axis=1))):
                run = run[np.isfinite(run).all(axis=1)]
                pen.line(run.ravel().tolist(), colour, 2 * _SMOOTHING)
                for point in run if len(points) <= 40 else ():
                    pen.ellipse([*(point - 3 * _SMOOTHING), *(point + 3 * _SMOOTHING)], colour)
            left, top = box[0] + box[2] + 12, box[1] + 8 + 20 * number
            if label:
                self._pen.line([(left, top), (left + 20, top)], colour, 2)
                self.text(left + 26, top, label[:24], "lm")
        self._image.paste(layer.reduce(_SMOOTHING), box[:2])

    def png(self) -> bytes:
        stream = io.BytesIO()
        self._image.save(stream, "png", compress_level=2)
        return stream.getvalue()


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's font, which has Greek and Cyrillic letters, if it lies in its usual place."""
    spec = importlib.util.find_spec("matplotlib")
    try:
        folder = Path((spec and spec.origin) or "").parent
        return ImageFont.truetype(str(folder / "mpl-data/fonts/ttf/DejaVuSans.ttf"), size)
    except OSError:
        return ImageFont.load_default(size)
