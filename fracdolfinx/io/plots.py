"""Pictures of a solution: curves in 1D, colour maps in 2D, and three cuts in 3D."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from fracdolfinx.errors import InputError, on_root
from fracdolfinx.io.figures import literal, new_figure, png_bytes
from fracdolfinx.io.files import replace_files
from fracdolfinx.io.sections import Section, sections

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Snapshots = Mapping[str, list[Section]]

_LONGEST = 6.0  # a domain that is more slender than this is drawn out of scale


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
    painter = _curves if len(first.axes) == 1 else _cuts if first.plane else _maps
    figure = painter(snapshots)
    if title:
        figure.suptitle(literal(title[:80]))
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


def _maps(snapshots: Snapshots) -> "Figure":
    """Side by side, or one above the other if the domain is wide; each with its own colours."""
    count, shape = len(snapshots), _shape(next(iter(snapshots.values()))[0])
    if shape < 0.5:
        figure = new_figure(8, count * (6 * shape + 0.9) + 0.4)
        panels = figure.subplots(count, 1, squeeze=False).ravel()
    else:
        height = 4.5 if count == 1 or shape > 2 else 3
        figure = new_figure(count * (height / shape + 1.7), height + 1.1)
        panels = figure.subplots(1, count, squeeze=False).ravel()
    for panel, (label, (section,)) in zip(panels, snapshots.items(), strict=True):
        image = _show(panel, section, literal(label), _colours([section]))
        figure.colorbar(image, ax=panel, label="u", aspect=min(20, 30 * shape))
    return figure


def _cuts(snapshots: Snapshots) -> "Figure":
    """A row for each snapshot."""
    height = 2.8 * min(1.3, max(_shape(cut) for cut in next(iter(snapshots.values()))))
    figure = new_figure(11.5, len(snapshots) * (height + 0.9) + 0.3)
    rows = figure.subplots(len(snapshots), 3, squeeze=False)
    for panels, (label, cuts) in zip(rows, snapshots.items(), strict=True):
        for panel, cut in zip(panels, cuts, strict=True):
            normal, level = cut.plane or (2, 0.0)
            where = f"{'xyz'[normal]} = {level:.3g}"
            image = _show(
                panel, cut, f"{literal(label)},  {where}" if label else where, _colours(cuts)
            )
        figure.colorbar(image, ax=panels, label="u", pad=0.02, aspect=7 * height)
    return figure


def _show(panel: "Axes", section: Section, title: str, colours: dict[str, Any]) -> Any:
    (x, y), (across, up) = section.coordinates, section.axes
    extent = (x[0], x[-1], y[0], y[-1])
    image = panel.imshow(
        section.values.T, origin="lower", extent=extent, interpolation="nearest", **colours
    )
    panel.set_aspect(_shape(section) * np.ptp(x) / np.ptp(y))
    panel.set(xlabel="xyz"[across], ylabel="xyz"[up])
    panel.set_title(title, y=1, fontsize="medium")
    panel.locator_params(nbins=4)
    return image


def _shape(section: Section) -> float:
    """Height over width, as drawn."""
    x, y = section.coordinates
    return float(np.clip(np.ptp(y) / np.ptp(x), 1 / _LONGEST, _LONGEST))


def _colours(cuts: list[Section]) -> dict[str, Any]:
    values = np.concatenate([cut.values[np.isfinite(cut.values)] for cut in cuts])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    largest = max(-low, high)
    if min(-low, high) > 0.2 * largest:
        return {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    if high - low <= 1e-7 * largest:  # the solver's noise on a constant is no pattern
        low, high = low - 0.1 * (largest or 1), high + 0.1 * (largest or 1)
    return {"cmap": "viridis", "vmin": low, "vmax": high}
