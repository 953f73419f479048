"""Errors against h on logarithmic axes, with reference slopes."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.plotting.figures import literal, new_figure
from fracdolfinx.support.display import spread
from fracdolfinx.verification.convergence import ConvergenceStudy
from fracdolfinx.verification.time_convergence import TimeConvergenceStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 8


def plot_rates(
    axes: "Axes",
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    slopes: Sequence[float],
    *,
    variable: str = "h",
) -> "Axes":
    """Draw log-log curves and, below those that it is most like, a dashed line of each slope.

    Args:
        axes: Matplotlib's.
        curves: By label, the values of the variable and the errors.
        slopes: The powers of the variable to compare with.
        variable: Its symbol.
    """
    drawn = []
    for index, (label, curve) in enumerate(curves.items()):
        x, y = np.array(curve, dtype=float)
        if (shown := np.isfinite(y) & (y > 0)).any():
            drawn.append([x[shown], y[shown]])
            axes.loglog(*drawn[-1], marker="osD^v<>p"[index % 8], ms=4.5, label=label)
    axes.set_xlabel(f"${variable}$")
    if not drawn:
        infinite = any(np.isinf(errors).any() for _, errors in curves.values())
        axes.text(
            0.5, 0.5, "infinite" if infinite else "zero", ha="center", transform=axes.transAxes
        )
        axes.set(xticks=[], yticks=[])
        return axes
    places = np.unique(np.hstack(drawn)[0])
    ends = places[[0, -1]]
    for index, slope in enumerate(slopes if len(places) > 1 else []):
        heights = [y / x**slope for x, y in drawn]
        spreads = np.array([np.log(height.max() / height.min()) for height in heights])
        alike = np.flatnonzero(spreads <= spreads.min() + 0.1 * np.log(ends[1] / ends[0]))
        line = 0.7 * min(heights[curve].min() for curve in alike) * ends**slope
        dashes = ("--", ":", "-.")[index % 3]
        axes.loglog(ends, line, dashes, color="0.35", lw=1, label=f"${variable}^{{{slope:g}}}$")
    if ends[1] < 30 * ends[0]:
        ticks = np.geomspace(ends[0], ends[1], min(5, len(places)))
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))
    return axes


def draw_convergence(study: ConvergenceStudy, title: str) -> "Figure":
    """One panel for each norm. The slopes are the observed ones, to the nearest half."""
    figure, times = new_figure(9.6, 5.4), study.times
    series = [study.at(times[index]) for index in spread(len(times), _MOST_CURVES)]
    panels = {"l2": r"\Vert u - u_h \Vert", "h1": r"\Vert \nabla (u - u_h) \Vert"}
    for axes, (norm, symbol) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        curves = {
            f"t = {rows[0].t:.4g}": ([row.h for row in rows], [getattr(row, norm) for row in rows])
            for rows in series
        }
        rates = [getattr(rows[-1], f"{norm}_rate") for rows in series]
        slopes = sorted(
            {round(2 * rate) / 2 for rate in rates if math.isfinite(rate) and rate > 0.25}
        )
        plot_rates(axes, curves, slopes[-3:] or [2 if norm == "l2" else 1])
        axes.set_ylabel(f"${symbol}" + r"\,/\,\Vert v \Vert" * study.normalized + "$")
    figure.suptitle(literal(f"{title[:60]}{': ' * bool(title)}errors against {study.reference}"))
    return figure


def draw_time_convergence(study: TimeConvergenceStudy, title: str) -> "Figure":
    """The errors against the number of steps N, with the observed slopes to the nearest tenth."""
    figure, times = new_figure(6.4, 5.4), study.times
    series = [study.at(times[index]) for index in spread(len(times), _MOST_CURVES)]
    curves = {
        f"t = {rows[0].t:.4g}": ([row.steps for row in rows], [row.l2 for row in rows])
        for rows in series
    }
    slopes = sorted({-round(rows[-1].l2_rate, 1) for rows in series if rows[-1].l2_rate > 0.05})
    axes = plot_rates(figure.subplots(), curves, slopes[:3] or [-1], variable="N")
    axes.set_ylabel(r"$\Vert u_h - U \Vert" + r"\,/\,\Vert v \Vert" * study.normalized + "$")
    figure.suptitle(literal(f"{title[:40]}{': ' * bool(title)}time errors of {study.method}"))
    return figure
