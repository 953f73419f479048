"""A fit: the data, the best model and its rivals, and the residuals."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.result import Comparison, FitResult
from fracdolfinx.fitting.summary import with_error, with_unit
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

type Models = Mapping[str, FitResult]

_MOST_IN_LEGEND, _MOST_IN_TITLE = 10, 9
# More markers than this in one series would hide a line.
_MANY_READINGS = 100
# A series that is this many times smaller than the largest would lie flat on its axis.
_SMALL = 30
# So many letters of the title fit in an inch.
_LETTERS = 12.5


class _Trace(NamedTuple):
    """A series against time, or one time of a profile against its coordinate."""

    name: str
    label: str
    along: str
    x: Floats
    rows: Any


def plot_fit(
    result: FitResult | Comparison,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    names: str | Sequence[str] | None = None,
    log: str | None = None,
) -> "Axes":
    """Draw the data, the best model with its 95% band, and its rivals, and return the axes.

    The arguments are those of `plot_observations`.
    """
    models = _models(result)
    traces, axes = _traces(models, names), axes_for(axes, path)
    _draw_fits(axes, models, traces, log)
    return saved(MPI.COMM_WORLD, axes, path)


def plot_residuals(
    result: FitResult | Comparison,
    path: File = None,
    *,
    axes: "Axes | None" = None,
    names: str | Sequence[str] | None = None,
    log: str | None = None,
) -> "Axes":
    """Draw the readings less the best model, and each rival less that. Otherwise as `plot_fit`."""
    models = _models(result)
    traces, axes = _traces(models, names), axes_for(axes, path)
    _draw_residuals(axes, models, traces, log)
    return saved(MPI.COMM_WORLD, axes, path)


def _models(result: FitResult | Comparison) -> Models:
    """The models by their labels in a picture, the best first."""
    if not isinstance(result, FitResult | Comparison):
        raise InputError(f"Give what fracdolfinx.fit returns, not {result!r:.60}.")
    return result.models


def fit_figure(models: Models, title: str, verdict: str) -> "Figure":
    """The fits above their residuals. Series of another kind, unit or size get their own panel."""
    (label, best), groups = next(iter(models.items())), dict[Any, list[str]]()
    largest = max(np.abs(data.values).max() for data in best.data.values())
    for name, data in best.data.items():
        is_small = np.abs(data.values).max() < largest / _SMALL
        groups.setdefault((data.positions is None, best.units.get(name), is_small), []).append(name)
    width = 2.4 + 4.8 * len(groups)
    figure = new_figure(width, 6.2)
    panels = figure.subplots(2, len(groups), sharex="col", height_ratios=(3, 1), squeeze=False)
    for (top, bottom), names in zip(panels.T, groups.values(), strict=True):
        _draw_fits(top, models, traces := _traces(models, names), None)
        _draw_residuals(bottom, models, traces, None)
        top.set(xlabel="")
    found = [
        f"{with_unit(name, best.parameter_units.get(name, ''))} = {with_error(each)}"
        for name, each in list(best.parameters.items())[:_MOST_IN_TITLE]
    ]
    # The spaces within an estimate are of the kind at which no line breaks.
    estimates = ",   ".join(each.replace(" ", "\N{NO-BREAK SPACE}") for each in found)
    paragraphs = [title, verdict, f"{label}:  " * (len(models) > 1) + estimates]
    lines = [line for text in paragraphs for line in textwrap.wrap(text, int(_LETTERS * width))]
    figure.suptitle("\n".join(map(literal, lines)), fontsize=9.5)
    return figure


def _draw_fits(axes: "Axes", models: Models, traces: list[_Trace], log: str | None) -> None:
    best = next(iter(models.values()))
    for index, trace in enumerate(traces):
        data, colour = best.data[trace.name], f"C{index}" if len(traces) > 1 else "grey"
        values, style = data.values[trace.rows], _marker_style(trace, colour)
        label = literal(trace.label) if len(traces) <= _MOST_IN_LEGEND else None
        axes.plot(trace.x, values, label=label, **style)
        faint: dict[str, Any] = {"color": colour, "alpha": style["alpha"] / 2, "zorder": 1}
        if data.sd is not None and len(values) <= _MANY_READINGS:
            axes.errorbar(trace.x, values, data.sd[trace.rows], fmt="none", **faint)
        if trace.along == "t" and (lengths := data.intervals[trace.rows]).any():
            axes.hlines(values, trace.x - lengths, trace.x, **faint)
        for rank, fit in enumerate(models.values()):
            x, y, rows = trace.x, fit.fitted[trace.name][trace.rows], trace.rows
            if data.positions is None and (curve := fit.curves.get(trace.name)):
                x, y, rows = curve.times, curve.values, slice(None)
            (line,) = axes.plot(x, y, **_line_style(rank, index, len(traces)))
            if rank == 0 and trace.name in fit.bands:
                width, shade = fit.bands[trace.name][rows], line.get_color()
                axes.fill_between(x, y - width, y + width, color=shade, alpha=0.25, lw=0, zorder=2)
    for rank, name in enumerate(models):
        style = _line_style(rank, 0, len(traces)) | ({"color": "grey"} if len(traces) > 1 else {})
        band = ", with its 95% band" * bool(rank == 0 and best.bands)
        axes.plot([], [], label=literal(name + band), **style)
    values = np.concatenate([best.data[trace.name].values[trace.rows] for trace in traces])
    _scale(axes, traces, log, values, best.time_unit)
    if axes.get_yscale() == "log" and (values > 0).any():
        # A model may start far below the first reading.
        axes.set_ylim(values[values > 0].min() / 2, 2 * values.max())
    name = traces[0].name if len({trace.name for trace in traces}) == 1 else "reading"
    axes.set(ylabel=literal(with_unit(name, _unit(best, traces))))
    legend(axes)


def _draw_residuals(axes: "Axes", models: Models, traces: list[_Trace], log: str | None) -> None:
    """Where the markers follow a rival's line and not zero, that rival fits better."""
    best, *rivals = models.values()
    has_sd, largest = all(best.data[trace.name].sd is not None for trace in traces), 0.0
    axes.axhline(0, color="grey", linewidth=0.8)
    for index, trace in enumerate(traces):
        data, fitted = best.data[trace.name], best.fitted[trace.name]
        sd = data.sd if has_sd and data.sd is not None else 1
        residuals = ((data.values - fitted) / sd)[trace.rows]
        colour = f"C{index}" if len(traces) > 1 else "grey"
        axes.plot(trace.x, residuals, **_marker_style(trace, colour))
        largest = max(largest, np.abs(residuals).max())
        for rank, fit in enumerate(rivals, 1):
            excess = ((fit.fitted[trace.name] - fitted) / sd)[trace.rows]
            axes.plot(trace.x, excess, **_line_style(rank, index, len(traces)))
    if largest:  # a rival may miss by so much that the residuals would vanish
        axes.set_ylim(*np.clip(axes.get_ylim(), -4 * largest, 4 * largest))
    _scale(axes, traces, log, np.zeros(0), best.time_unit)
    unit = "sd" if has_sd else _unit(best, traces)
    axes.set(ylabel=literal(textwrap.fill(with_unit("residual", unit), 16)))


def _marker_style(trace: _Trace, colour: str) -> dict[str, Any]:
    """The markers of a long series are small and pale, so that the lines stand out."""
    share = min(_MANY_READINGS / len(trace.x), 1) ** 0.5
    size, opacity = max(3.5 * share, 2), max(share, 0.3)
    shape = {"marker": "o", "linestyle": "", "markersize": size, "markeredgewidth": 0}
    return {**shape, "color": colour, "alpha": opacity, "zorder": 1.5}


def _line_style(rank: int, index: int, traces: int) -> dict[str, Any]:
    """The dashes tell the model; the colour tells the series or, if there is one, the model too."""
    from matplotlib.colors import to_rgb

    colour = tuple(0.7 * np.array(to_rgb(f"C{index}"))) if traces > 1 else f"C{rank}"
    dashes = ("-", "--", ":", "-.")[rank and 1 + (rank - 1) % 3]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.4, "zorder": 3 + (rank == 0)}


def _unit(fit: FitResult, traces: list[_Trace]) -> str:
    units = {fit.units.get(trace.name, "") for trace in traces}
    return units.pop() if len(units) == 1 else ""


def _traces(models: Models, names: str | Sequence[str] | None) -> list[_Trace]:
    data = next(iter(models.values())).data
    names = list(data) if names is None else [names] if isinstance(names, str) else names
    for name in set(names) - set(data):
        raise InputError(f"There is no series {name!r:.60}. {suggest(name, data)}")
    return [trace for name in names for trace in _split(name, data[name])]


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


def _scale(axes: "Axes", traces: list[_Trace], log: str | None, values: Floats, unit: str) -> None:
    x = np.concatenate([trace.x for trace in traces])
    if log is None:
        # A logarithmic axis would hide a reading of 0, unless that is the start.
        shows_all = (values[x[: len(values)] != 0] > 0).all()
        log = "x" * spans_decades(x) + "y" * bool(spans_decades(values) and shows_all)
    set_scales(axes, log, (), ())
    labels = (with_unit(trace.along, unit * (trace.along == "t")) for trace in traces)
    axes.set(xlabel=literal(" or ".join(dict.fromkeys(labels))))
