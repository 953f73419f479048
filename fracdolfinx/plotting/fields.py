"""Pictures of fields: curves in 1D, colour maps in 2D, cuts in 3D, and their animation."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from fracdolfinx.observation.solution import Solution
from fracdolfinx.plotting.figures import (
    File,
    axes_for,
    colour_scale,
    file_format,
    legend,
    literal,
    new_figure,
    saved,
)
from fracdolfinx.plotting.films import film_bytes
from fracdolfinx.plotting.sections import Rasterizer, Section, sections
from fracdolfinx.space.assembly.spaces import by_species
from fracdolfinx.support.display import spread, time_labels
from fracdolfinx.support.errors import InputError, on_root, real_number
from fracdolfinx.support.files import replace_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Plane = str | tuple[str, float]

_MOST_FRAMES = 60


def plot_field(
    u: fem.Function,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    plane: Plane = "z",
    label: str = "",
    **style: Any,
) -> "Axes":
    """Draw a scalar function, and return the axes. Collective; the mesh is not gathered.

    Args:
        u: A Lagrange function, such as `solution[-1]`.
        path: A .png, .pdf or .svg file to write the figure to.
        axes: Matplotlib's, to draw in. Left out: new ones.
        plane: Where to cut in 3D, as ("z", 0.5); or the normal alone, for a cut through the
            centre of u².
        label: The curve's in 1D, and otherwise the title. It is taken literally.
        style: For Matplotlib's `plot` in 1D, and otherwise its `imshow`: `cmap`, `vmax`, `norm`.
    """
    _check(
        [u],
        "plot_field takes a scalar Function, such as solution[-1] or solution.species[name][-1].",
    )
    (section,) = Rasterizer(u, plane=_plane(plane))(u)
    axes = axes_for(axes, path)
    _colour_bar(axes, _show(axes, section, label, style))
    return saved(u.function_space.mesh.comm, axes, path)


def plot(
    u: fem.Function | Mapping[str, fem.Function], path: str | os.PathLike[str], *, title: str = ""
) -> list["Axes"]:
    """Draw whole functions into a file, with three cuts of each in 3D, and return the axes.

    Collective; the mesh is not gathered.

    Args:
        u: A Lagrange function, or several by their labels, such as {"t = 1": u}. Each species
            is drawn.
        path: A .png, .pdf or .svg file, which is replaced only by a whole new one.
        title: Text above the picture, taken literally.
    """
    file_format(path)
    functions = u if isinstance(u, Mapping) else {"": u}
    if all(isinstance(each, fem.Function) for each in functions.values()):
        functions = {
            ", ".join(filter(None, [name * (field is not each), str(label)])): field
            for label, each in functions.items()
            for name, field in by_species(each).items()
        }
    _check([*functions.values()], "plot takes a scalar Function, or a dict of them by label.")
    snapshots = {str(label): sections(function) for label, function in functions.items()}
    first = next(iter(snapshots.values()))
    if len(first[0].axes) == 1:
        figure = new_figure()
        panels = [figure.subplots()] * len(snapshots)
    else:
        aspect = max(cut.aspect for cut in first)
        columns = 3 if len(first) == 3 else 1 if aspect < 0.4 else min(len(snapshots), 3)
        rows = -(-len(first) * len(snapshots) // columns)
        width = 6.5 if columns == 1 and aspect < 0.4 else 3.2 / max(1, aspect**0.8)
        figure = new_figure(columns * (width + 1.3), rows * (width * aspect + 0.8) + 0.3)
        count = len(first) * len(snapshots)
        panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    remaining = iter(panels)
    for label, cuts in snapshots.items():
        colours = colour_scale(np.concatenate([cut.values.ravel() for cut in cuts]))
        for cut, axes in zip(cuts, remaining, strict=False):
            drawn = _show(axes, cut, label, colours if len(cut.axes) > 1 else {})
        _colour_bar(axes, drawn)
    figure.suptitle(literal(title[:60]))
    saved(next(iter(functions.values())).function_space.mesh.comm, panels[0], path)
    return list(dict.fromkeys(panels))


def animate(
    solution: Solution,
    path: str | os.PathLike[str],
    *,
    axes: "Axes | None" = None,
    plane: Plane = "z",
    fps: float = 8,
    **style: Any,
) -> "Axes":
    """Write up to 60 of a solution's fields as a film, and return its axes. Collective.

    Args:
        solution: What `solve` or `read_results` returns.
        path: A .gif file, or .mp4 if FFmpeg is installed.
        axes: Matplotlib's, to draw in. Left out: new ones.
        plane: Where to cut in 3D, as ("z", 0.5); or the normal alone, for a cut through the
            centre of the first field.
        fps: Frames per second.
        style: For Matplotlib's `plot` in 1D, and otherwise its `imshow`. All frames have one
            scale; `norm="log"` suits a field that decays.
    """
    from matplotlib.animation import FFMpegWriter

    form = file_format(path, ("gif", "mp4"))
    if form == "mp4" and not FFMpegWriter.isAvailable():
        raise InputError("An .mp4 file needs FFmpeg: apt install ffmpeg. Or write a .gif file.")
    if real_number("fps", fps) <= 0:
        raise InputError(f"fps must be positive, not {fps}.")
    chosen = spread(len(with_fields(solution)), _MOST_FRAMES)
    first = solution[0]
    rasterizer = Rasterizer(first, 400, _plane(plane))
    frames = [rasterizer(solution[index])[0] for index in chosen]
    labels = time_labels(solution.field_times[chosen].tolist())
    colours = colour_scale([frame.values for frame in frames])
    is_curve = len(frames[0].axes) == 1
    panel = axes_for(axes or new_figure(5.6, 4.4).subplots(), None)
    drawn = _show(panel, frames[0], "", style if is_curve or "norm" in style else colours | style)
    _colour_bar(panel, drawn)
    if is_curve:
        margin = 0.04 * (colours["vmax"] - colours["vmin"])
        panel.set_ylim(colours["vmin"] - margin, colours["vmax"] + margin)

    def show(index: int) -> None:
        frame = frames[index]
        drawn.set_ydata(frame.values) if is_curve else drawn.set_data(frame.values.T)
        panel.set_title(frame.title(f"t = {labels[index]}"), fontsize="medium", y=1)

    def write() -> None:
        film = film_bytes(panel, [drawn, panel.title], show, len(frames), fps, form)
        replace_files(Path(path).parent, {Path(path).name: film})

    on_root(first.function_space.mesh.comm, write)
    return panel


def with_fields(solution: Solution) -> Solution:
    """The argument, once it is known to be a solution that has scalar fields."""
    if not isinstance(solution, Solution):
        raise InputError(f"Give what solve or read_results returns, not {solution!r:.60}.")
    if not len(solution):
        raise InputError("This solution holds no fields. Solve it again, and leave `fields` out.")
    if solution[0].ufl_shape:
        raise InputError(
            "This picture is of one scalar field. With species, give solution.species[name]."
        )
    return solution


def _check(functions: list[Any], message: str) -> None:
    if not functions or not all(isinstance(f, fem.Function) and not f.ufl_shape for f in functions):
        raise InputError(message)


def _plane(plane: Plane) -> tuple[int, float | None]:
    match plane:
        case "x" | "y" | "z":
            return "xyz".index(plane), None
        case ("x" | "y" | "z" as normal, level):
            return "xyz".index(normal), real_number("The plane's level", level)
    raise InputError(f'plane cannot be {plane!r:.60}. Give "x", "y" or "z", or such as ("z", 0.5).')


def _show(axes: "Axes", section: Section, label: str, style: dict[str, Any]) -> Any:
    """Draw a section, and return its line or its image."""
    axes.set_xlabel("xyz"[section.axes[0]])
    if len(section.axes) == 1:
        (line,) = axes.plot(section.coordinates[0], section.values, label=literal(label), **style)
        axes.set_ylabel("u")
        if section.log:
            axes.set_xscale("log")
        axes.grid(alpha=0.3)
        legend(axes)
        return line
    (x, y), colours = section.coordinates, colour_scale(section.values)
    axes.set_title(literal(section.title(label)), fontsize="medium")
    axes.set_ylabel("xyz"[section.axes[1]])
    axes.ticklabel_format(scilimits=(-3, 4))
    defaults = {
        "origin": "lower",
        "extent": (x[0], x[-1], y[0], y[-1]),
        "aspect": section.aspect * np.ptp(x) / np.ptp(y),
        "interpolation": "nearest",
    }
    return axes.imshow(section.values.T, **defaults | ({} if "norm" in style else colours) | style)


def _colour_bar(axes: "Axes", drawn: Any) -> None:
    if hasattr(drawn, "get_cmap"):
        # As an inset, it keeps the height of the axes whatever their shape.
        x, y = np.ptp(np.reshape(drawn.get_extent(), (2, 2)), axis=1)
        unit = min(1.0, 2 * float(axes.get_aspect()) * y / x) if axes.get_aspect() != "auto" else 1
        axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.05 * unit, 1)), label="u")
