"""Curves of a solution: observations against time, profiles, and the mean squared displacement."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.observation.arrays import profile
from fracdolfinx.observation.moments import mean_squared_displacement
from fracdolfinx.observation.solution import Solution
from fracdolfinx.plotting.fields import with_fields
from fracdolfinx.plotting.figures import File, axes_for, legend, literal, saved, spans_decades
from fracdolfinx.plotting.sections import Rasterizer
from fracdolfinx.support.display import spread, time_labels
from fracdolfinx.support.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PROFILES = 8
_NOISE = 1e-6  # of the largest value: about the error of the default methods


def plot_observations(
    solution: Solution | Mapping[str, ArrayLike],
    path: File = None,
    *,
    axes: "Axes | None" = None,
    names: str | Sequence[str] | None = None,
    log: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw observations against time, and return the axes. Collective if it writes a file.

    Args:
        solution: A `Solution`, or columns by name with the times under "t".
        path: A .png, .pdf or .svg file to write the figure to.
        axes: Matplotlib's, to draw in. Left out: new ones.
        names: Which to draw. Left out: all.
        log: The logarithmic axes: "x", "y", "xy" or "". Left out: those that span decades.
        style: For Matplotlib's `plot`, such as `color` or `label`.
    """
    columns: Any = getattr(solution, "observations", solution)
    known = [name for name in columns if name != "t"] if hasattr(columns, "keys") else []
    if not known or "t" not in columns:
        raise InputError("There are no observations to plot. Solve with observe=[Observation(…)].")
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in set(names) - set(known):
        raise InputError(f"There is no observation {name!r:.60}. {suggest(name, known)}")
    axes = axes_for(axes, path)
    for name in names:
        defaults: dict[str, Any] = {
            "label": literal(name),
            "marker": "." * (len(columns["t"]) <= 40),
        }
        axes.plot(columns["t"], columns[name], **defaults | style)
    axes.set(xlabel="t", ylabel=literal(names[0]) if len(axes.lines) == 1 else "")
    values = np.concatenate([columns[name] for name in names])
    # Before a front arrives, a sensor shows the solver's noise, of either sign.
    floor = _NOISE * np.abs(values[np.isfinite(values)]).max(initial=0)
    set_scales(axes, log, columns["t"], values[np.abs(values) > floor])
    if axes.get_yscale() == "log" and log is None and (values < 0).any():
        axes.set_ylim(floor, 2 * floor / _NOISE)
    if len(axes.lines) > 1:
        legend(axes)
    return saved(getattr(solution, "comm", MPI.COMM_WORLD), axes, path)


def plot_profiles(
    solution: Solution,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    log: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw u along a line at up to eight of the times, and return the axes. Collective.

    Args:
        solution: What `solve` or `read_results` returns.
        path: A .png, .pdf or .svg file to write the figure to.
        axes: Matplotlib's, to draw in. Left out: new ones.
        start: The line's first point. Left out: the line runs along x, through the middle.
        end: The line's last point.
        log: The logarithmic axes: "x", "y", "xy" or "".
        style: For Matplotlib's `plot`, such as `linestyle`.
    """
    from matplotlib import colormaps

    chosen = spread(len(with_fields(solution)), _MOST_PROFILES)
    fields, times = [solution[index] for index in chosen], solution.field_times[chosen]
    if fields[0].function_space.mesh.geometry.dim == 1 and start is None and end is None:
        cuts = [cut for (cut,) in map(Rasterizer(fields[0]), fields)]
        along, x, rows = "x", cuts[0].coordinates[0], [cut.values for cut in cuts]
        log = "x" * cuts[0].log if log is None else log
    else:
        line = profile(fields, times, start, end, 1001)
        moving = [name for name, values in line.coordinates.items() if np.ptp(values)]
        along = moving[0] if len(moving) == 2 else "distance"
        x, rows = line.coordinates[along], list(line.u)
    axes, colours = axes_for(axes, path), colormaps["viridis"](np.linspace(0, 0.9, len(times)))
    for label, values, colour in zip(time_labels(times.tolist()), rows, colours, strict=True):
        defaults = {"label": f"t = {label}", "color": colour}
        axes.plot(x, values, **defaults | style)
    axes.set(xlabel=along, ylabel="u")
    set_scales(axes, log, (), ())
    legend(axes)
    return saved(fields[0].function_space.mesh.comm, axes, path)


def plot_displacement(
    solution: Solution,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    window: tuple[float, float] | None = None,
    **style: Any,
) -> "Axes":
    """Draw the mean squared displacement with its slope, and return the axes. Collective.

    Its value at t = 0 is taken off, if that is among the times. Far from walls it grows as tᵅ.

    Args:
        solution: What `solve` or `read_results` returns.
        path: A .png, .pdf or .svg file to write the figure to.
        axes: Matplotlib's, to draw in. Left out: new ones.
        window: The first and last time that the slope is fitted to. Left out: until the
            displacement is a fifth of that of a uniform field, after which walls bend the curve.
        style: For Matplotlib's `plot`, such as `color` or `label`.
    """
    space, times = with_fields(solution)[0].function_space, solution.field_times
    uniform = fem.Function(space)
    uniform.x.array[:] = 1
    values, (limit,) = mean_squared_displacement(solution), mean_squared_displacement([uniform])
    has_start = bool(times[0] == 0 and np.isfinite(values[0]))
    growth = values - values[0] if has_start else values
    if (shown := (times > 0) & (growth > 1e-9 * limit)).sum() < 2:
        raise InputError(
            "The mean squared displacement needs a field that spreads, at two times or more."
        )
    is_free = np.cumsum(values > limit / 5) == 0
    used = shown & (is_free if window is None else (times >= window[0]) & (times <= window[1]))
    if window is not None and used.sum() < 2:
        raise InputError(f"The window {window} holds fewer than two of the times. Widen it.")
    axes = axes_for(axes, path)
    axes.loglog(times[shown], growth[shown], **{"marker": "o", "markersize": 4} | style)
    if used.sum() > 1:
        slope, height = np.polyfit(np.log(times[used]), np.log(growth[used]), 1)
        ends = times[used][[0, -1]]
        line = 1.3 * np.exp(height) * ends**slope
        axes.loglog(ends, line, "--", color="0.35", label=f"slope {slope:.3f}")
    axes.set(xlabel="t", ylabel="mean squared displacement" + ", less that at t = 0" * has_start)
    axes.grid(alpha=0.3)
    legend(axes)
    return saved(space.mesh.comm, axes, path)


def set_scales(axes: "Axes", log: str | None, x: ArrayLike, y: ArrayLike) -> None:
    """Make the axes in `log` logarithmic or, if it is None, those whose values span decades."""
    if log is None:
        log = "x" * spans_decades(x) + "y" * spans_decades(y)
    if log not in ("", "x", "y", "xy"):
        raise InputError(f'log cannot be {log!r:.60}. Give "x", "y", "xy" or "".')
    if "x" in log:
        axes.set_xscale("log", nonpositive="mask")
    if "y" in log:
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)
