"""A fit: the data, the fitted and the classical model, and the residuals."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.plotting.curves import set_scales
from fracdolfinx.plotting.figures import (
    File,
    axes_for,
    legend,
    literal,
    new_figure,
    saved,
    spans_decades,
)
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_LEGEND = 10


class _Trace(NamedTuple):
    """A series against time, or one time of a profile against its coordinate."""

    name: str
    label: str
    along: str
    x: Floats
    rows: Any


def plot_fit(
    result: FitResult,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    names: str | Sequence[str] | None = None,
    log: str | None = None,
) -> "Axes":
    """Draw the data, the fit and the classical fit, and return the axes.

    The arguments are those of `plot_observations`.
    """
    traces, axes = _traces(result, names), axes_for(axes, path)
    for index, trace in enumerate(traces):
        data, colour = result.data[trace.name], f"C{index}"
        values = data.values[trace.rows]
        label = literal(trace.label) if len(traces) <= _MOST_IN_LEGEND else None
        axes.plot(trace.x, values, "o", color=colour, markersize=3.5, label=label)
        if data.sd is not None:
            axes.errorbar(trace.x, values, data.sd[trace.rows], fmt="none", color=colour, alpha=0.4)
        for model, line in ((result, "-"), (result.classical, "--")):
            if model and data.positions is None and (curve := model.curves.get(trace.name)):
                axes.plot(curve.times, curve.values, line, color=colour, linewidth=1.1)
            elif model:
                fitted = model.fitted[trace.name][trace.rows]
                axes.plot(trace.x, fitted, line, color=colour, linewidth=1.1)
    axes.plot([], [], color="grey", linewidth=1.1, label="fit")
    if result.classical:
        axes.plot([], [], "--", color="grey", linewidth=1.1, label="fit with α = 1")
    values = np.concatenate([result.data[trace.name].values[trace.rows] for trace in traces])
    _scale(axes, traces, log, values)
    if axes.get_yscale() == "log" and (values > 0).any():
        # A model may start far below the first reading.
        axes.set_ylim(values[values > 0].min() / 2, 2 * values.max())
    only = {trace.name for trace in traces}
    axes.set(ylabel=literal(traces[0].name) if len(only) == 1 else "reading")
    legend(axes)
    return saved(MPI.COMM_WORLD, axes, path)


def plot_residuals(
    result: FitResult,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    names: str | Sequence[str] | None = None,
    log: str | None = None,
) -> "Axes":
    """Draw the readings less the fit, and less the classical fit. Otherwise as `plot_fit`."""
    traces, axes = _traces(result, names), axes_for(axes, path)
    axes.axhline(0, color="grey", linewidth=0.8)
    has_sd = all(result.data[trace.name].sd is not None for trace in traces)
    for index, trace in enumerate(traces):
        data = result.data[trace.name]
        sd = data.sd if has_sd and data.sd is not None else 1
        for model, line, opacity in ((result, "o", 1), (result.classical, "--", 0.7)):
            if model:
                residuals = ((data.values - model.fitted[trace.name]) / sd)[trace.rows]
                style = {"color": f"C{index}", "markersize": 2.5, "linewidth": 0.9}
                axes.plot(trace.x, residuals, line, alpha=opacity, **style)  # type: ignore[arg-type]
    _scale(axes, traces, log, np.zeros(0))
    axes.set(ylabel="(reading − fit) / sd" if has_sd else "reading − fit")
    return saved(MPI.COMM_WORLD, axes, path)


def fit_figure(result: FitResult, title: str = "") -> "Figure":
    """Each fit above its residuals. Profiles, and series of another size, get their own panel."""
    groups: dict[Any, list[str]] = {}
    largest = max(np.abs(data.values).max() for data in result.data.values())
    for name, data in result.data.items():
        is_small = np.abs(data.values).max() < largest / 30
        groups.setdefault((data.positions is None, is_small), []).append(name)
    figure = new_figure(2 + 4.8 * len(groups), 5.8)
    panels = figure.subplots(2, len(groups), sharex="col", height_ratios=(3, 1), squeeze=False)
    for (top, bottom), names in zip(panels.T, groups.values(), strict=True):
        plot_fit(result, axes=top, names=names).set(xlabel="")
        plot_residuals(result, axes=bottom, names=names)
        # The classical fit may miss by so much that the fit's own residuals would vanish.
        own = [np.abs(line.get_ydata()).max() for line in bottom.lines if line.get_marker() == "o"]
        if reach := 4 * max(own):
            bottom.set_ylim(*np.clip(bottom.get_ylim(), -reach, reach))
    found = [f"{n} = {e.value:.4g} ± {e.standard_error:.2g}" for n, e in result.parameters.items()]
    rows = [",   ".join(found[first : first + 3]) for first in range(0, min(len(found), 9), 3)]
    lines = filter(None, [title, *rows, result.verdict])
    figure.suptitle("\n".join(map(literal, lines)), fontsize=9.5)
    return figure


def _traces(result: FitResult, names: str | Sequence[str] | None) -> list[_Trace]:
    if not isinstance(result, FitResult):
        raise InputError(f"Give what fracdolfinx.fit returns, not {result!r:.60}.")
    names = list(result.data) if names is None else [names] if isinstance(names, str) else names
    for name in set(names) - set(result.data):
        raise InputError(f"There is no series {name!r:.60}. {suggest(name, result.data)}")
    return [trace for name in names for trace in _split(name, result.data[name])]


def _split(name: str, data: Measurements) -> Iterator[_Trace]:
    if data.positions is None:
        yield _Trace(name, name, "t", data.times, slice(None))
        return
    points, times = np.unique(data.positions, axis=0), np.unique(data.times)
    if len(points) < len(times):  # a long table of a few sensors
        for point in points:
            rows = np.flatnonzero((data.positions == point).all(axis=1))
            place = ", ".join(f"{x:g}" for x in point)
            yield _Trace(name, f"{name} at {place}", "t", data.times[rows], rows)
        return
    axis = int(np.ptp(data.positions, axis=0).argmax())
    for t in times:
        rows = np.flatnonzero(data.times == t)
        rows = rows[data.positions[rows, axis].argsort(kind="stable")]
        yield _Trace(name, f"{name}, t = {t:g}", "xyz"[axis], data.positions[rows, axis], rows)


def _scale(axes: "Axes", traces: list[_Trace], log: str | None, values: Floats) -> None:
    x = np.concatenate([trace.x for trace in traces])
    if log is None:
        # A logarithmic axis would hide a reading of 0, unless that is the start.
        shows_all = (values[x[: len(values)] != 0] > 0).all()
        log = "x" * spans_decades(x) + "y" * bool(spans_decades(values) and shows_all)
    set_scales(axes, log, (), ())
    axes.set(xlabel=" or ".join(dict.fromkeys(trace.along for trace in traces)))
