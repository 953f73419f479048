"""Pictures of a solution: curves in 1D, colour maps in 2D, and three cuts in 3D."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from fracdolfinx.io.files import replace_files
from fracdolfinx.plotting.figures import literal, new_figure, png_bytes
from fracdolfinx.plotting.sections import Section, sections
from fracdolfinx.support.errors import InputError, on_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Snapshots = Mapping[str, list[Section]]

_LEFT, _BELOW, _ABOVE, _BAR = 0.85, 0.55, 0.4, 1.15  # room for labels and colour bar, in inches


def plot(
    u: fem.Function | Mapping[str, fem.Function], path: str | os.PathLike[str], *, title: str = ""
) -> None:
    """Draw a scalar function into a PNG file. Collective; the mesh is not gathered.

    Args:
        u: A Lagrange function, or several by their labels, such as {"t = 1": u}.
        path: The file, which is replaced only by a whole new one.
        title: Text above the picture, taken literally.
    """
    path, functions = Path(path), u if isinstance(u, Mapping) else {"": u}
    if path.suffix.lower() != ".png":
        raise InputError(f"plot writes PNG; give a file name that ends in .png, not {path.name}.")
    scalar = [isinstance(f, fem.Function) and not f.ufl_shape for f in functions.values()]
    if not scalar or not all(scalar):
        raise InputError("plot takes a scalar Function, such as solution[-1], or a dict of them.")
    snapshots = {str(label): sections(function) for label, function in functions.items()}
    comm = next(iter(functions.values())).function_space.mesh.comm
    on_root(comm, lambda: replace_files(path.parent, {path.name: draw(snapshots, title)}))


def draw(snapshots: Snapshots, title: str) -> bytes:
    """A PNG of the labelled snapshots."""
    first = next(iter(snapshots.values()))[0]
    figure = _curves(snapshots) if len(first.axes) == 1 else _maps(snapshots, bool(title))
    if title:
        figure.suptitle(literal(title[:60]))
    return png_bytes(figure)


def _curves(snapshots: Snapshots) -> "Figure":
    figure = new_figure()
    panel = figure.subplots()
    lines = [panel.plot(curve.coordinates[0], curve.values)[0] for (curve,) in snapshots.values()]
    panel.set(xlabel="xyz"[next(iter(snapshots.values()))[0].axes[0]], ylabel="u")
    panel.grid(alpha=0.3)
    if any(snapshots):
        panel.legend(lines, map(literal, snapshots), loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _maps(snapshots: Snapshots, titled: bool) -> "Figure":
    """A strip of panels and a colour bar for each snapshot; side by side unless they are wide.

    The layout is ours, in inches: Matplotlib's takes twice the time, and parts bars from panels.
    """
    count, first = len(snapshots), next(iter(snapshots.values()))
    sizes = np.array([_size(section, alone=len(first) == 1) for section in first])
    tallest = max(sizes[:, 1].max(), 1.2)
    strip = np.array([(sizes[:, 0] + _LEFT).sum() + _BAR, _BELOW + tallest + _ABOVE])
    columns = 1 if strip[0] > 6 else min(count, 3)
    rows = -(-count // columns)
    figure = new_figure(max(columns * strip[0], 4), rows * strip[1] + 0.35 * titled)
    figure.set_layout_engine("none")
    inches = np.tile(figure.get_size_inches(), 2)
    for number, (label, cuts) in enumerate(snapshots.items()):
        row, column = divmod(number, columns)
        left, bottom = column * strip[0], (rows - 1 - row) * strip[1] + _BELOW
        for section, (width, height) in zip(cuts, sizes, strict=True):
            place = np.array([left + _LEFT, bottom + (tallest - height) / 2, width, height])
            panel = figure.add_axes(tuple(place / inches))
            image = _show(panel, section, label, _colours(cuts))
            panel.locator_params("x", nbins=max(1, round(width / 0.7)), min_n_ticks=1)
            panel.locator_params("y", nbins=max(1, round(height / 0.6)))
            left += _LEFT + width
        bar = figure.add_axes(tuple([left + 0.15, bottom, 0.15, tallest] / inches))
        figure.colorbar(image, cax=bar, label="u")
        bar.ticklabel_format(axis="y", scilimits=(-3, 4))
    return figure


def _show(panel: "Axes", section: Section, label: str, colours: dict[str, Any]) -> Any:
    (x, y), (across, up), words = section.coordinates, section.axes, [literal(label[:40])]
    if section.plane:
        words.append(f"{'xyz'[section.plane[0]]} = {section.plane[1]:.3g}")
    panel.set_title(", ".join(filter(None, words)), y=1, fontsize="medium")
    panel.set(xlabel="xyz"[across], ylabel="xyz"[up])
    panel.ticklabel_format(scilimits=(-3, 4))
    return panel.imshow(
        section.values.T,
        origin="lower",
        extent=(x[0], x[-1], y[0], y[-1]),
        aspect="auto",
        interpolation="nearest",
        **colours,
    )


def _size(section: Section, alone: bool) -> tuple[float, float]:
    """Width and height in inches. A very slender domain is drawn out of scale."""
    x, y = section.coordinates
    shape = float(np.clip(np.ptp(y) / np.ptp(x), 1 / (8 if alone else 4), 4))
    width = min(6.5 if alone else 3.6, 3 / shape) if shape < 0.6 else 3 / max(1, shape**0.8)
    return width, width * shape


def _colours(cuts: list[Section]) -> dict[str, Any]:
    values = np.concatenate([cut.values[np.isfinite(cut.values)] for cut in cuts])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    largest = max(-low, high)
    if min(-low, high) > 0.2 * largest:
        return {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    if high - low <= 1e-7 * largest:  # the solver's noise on a constant is no pattern
        low, high = low - 0.1 * (largest or 1), high + 0.1 * (largest or 1)
    if 0 < low < 0.01 * high:  # pixels just miss a boundary on which u = 0
        low = 0.0
    return {"cmap": "viridis", "vmin": low, "vmax": high}
