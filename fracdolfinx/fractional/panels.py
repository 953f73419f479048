"""Composite Gauss rules in time, on panels where a function is a polynomial.

Cells are the rows (low, high, tag) of an array, so that all of one size are examined at once.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError
from fracdolfinx.support.limits import MAX_BREAKS

_NODES = legendre.leggauss(16)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, 15)).T
# Between the nodes, and nearly at the ends, where a jump may already have been taken.
_CHECKS = np.cos(np.pi * np.arange(17) / 16) * (1 - 1e-9)
_TO_CHECKS = _TO_SERIES @ legendre.legvander(_CHECKS, 15).T
_SAMPLES = 2**15
_CHUNK = 2**14  # cells at a time, which bounds the memory
_THINNING = 64
EARLIEST = 2.0**-100
"""Cells shrink toward t = 0 down to this share of the last time."""

_MISFIT = 1e-11  # of the function on a panel
_TIME_ROUNDING = 4e-15
_SMALL = 1e-12  # of the largest value: smaller ones need not be right to their own size
_MOST_BLUR = 1e-4  # of the function: more than this is a jump, not the rounding of t
_NOISE = 1e-8  # of the largest value: the most that cancellation is taken to leave
_NEGLIGIBLE = 1e-18  # of the integral, for one panel
_MODERATE = 100  # a variation, over the function's size, behind which nothing can hide
_POLE = 1e-6  # the share of the integral that makes an unresolved panel a pole


class TooManyError(Exception):
    """A bisection would find more than its limit."""


def as_cells(edges: Floats, tag: float = 0.0) -> Floats:
    return np.column_stack([edges[:-1], edges[1:], np.full(len(edges) - 1, tag)])


def is_indivisible(cells: Floats, end: float) -> Floats:
    """Whether each cell is as short as rounding, or too early to matter."""
    return (cells[:, 1] - cells[:, 0] <= _TIME_ROUNDING * cells[:, 1]) | (
        cells[:, 1] <= EARLIEST * end
    )


def bisect(
    cells: Floats, examine: Callable[[Floats], tuple[Floats, Floats]], limit: float
) -> Floats:
    """Halve cells until none is left. `examine` gives those to halve, and the rows it has found."""
    found, count, is_forecast = [], 0, False
    stack = [cells]
    while stack:
        if len(cells := stack.pop()) > _CHUNK:
            if not is_forecast:  # a sample shows at once that the limit would be far exceeded
                bisect(cells[::_THINNING], examine, 2 * limit / _THINNING)
            is_forecast = True
            stack += np.array_split(cells, len(cells) // _CHUNK + 1)[::-1]
            continue
        cells, rows = examine(cells)
        found.append(rows)
        if (count := count + len(rows)) > limit or limit < 1:
            raise TooManyError
        if len(cells):
            halves = np.repeat(cells, 2, axis=0)
            halves[::2, 1] = halves[1::2, 0] = (cells[:, 0] + cells[:, 1]) / 2
            stack.append(halves)
    return np.concatenate(found)


def smooth_panels(
    function: Callable[[Floats], Floats],
    end: float,
    edges: Floats | None = None,
    power: float = 0.0,
    variation: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Edges that cut [0, end] until `function` is a polynomial on each panel, to 1e-11.

    Args:
        function: A function of an array of times.
        end: The last edge.
        edges: Those to start from, with 0 and `end`.
        power: The function's power of t at t = 0.
        variation: For cells, a bound on the function's change over a complex disc around each.
            Where that is moderate, nothing can hide between the nodes. Without it the
            polynomials are compared with samples, and a pulse between two of those is missed.
    """
    edges = np.array([0.0, end]) if edges is None else edges
    if power % 1:
        edges = np.union1d(edges, end * 0.5 ** np.arange(1, 101))
    if variation is None:
        samples = np.union1d(np.linspace(0, end, _SAMPLES), end * np.geomspace(1e-14, 1, 2000))[1:]
        sampled = function(samples)
    largest = 0.0

    def examine(cells: Floats) -> tuple[Floats, Floats]:
        nonlocal largest
        low, high, earlier_misfit = cells.T
        middle, half = (low + high)[:, None] / 2, (high - low)[:, None] / 2
        values = function((middle + half * np.append(_NODES, _CHECKS)).ravel()).reshape(-1, 33)
        misfit = np.abs(values[:, :16] @ _TO_CHECKS - values[:, 16:]).max(axis=1)
        size, weight = np.abs(values).max(axis=1), (high / end) ** min(power, 0)
        largest = max(largest, (size / weight).max())
        scale = np.maximum(size, _SMALL * largest * weight)
        # The rounding of t itself blurs the values, by as much as the slope makes of it.
        blur = np.minimum(
            _TIME_ROUNDING * np.ptp(values, axis=1) * high / half[:, 0], _MOST_BLUR * size
        )
        allowed = _MISFIT * scale + blur
        # A small misfit that halving does not reduce is the noise of cancellation.
        negligible = _NEGLIGIBLE * largest * end / (high - low)
        is_small = misfit <= np.maximum(_NOISE * largest, negligible)
        allowed = np.where(is_small & (misfit > earlier_misfit / 3), allowed + 4 * misfit, allowed)
        fits = misfit <= allowed
        if variation is not None:
            fits &= variation(cells) <= np.maximum(_MODERATE * scale, negligible)
        elif fits.any():
            series = values[fits, :16] @ _TO_SERIES
            fits[fits] = _misfits(cells[fits], series, samples, sampled) <= 2 * allowed[fits]
        done = fits | is_indivisible(cells, end)
        rows = np.column_stack([high, size * (high - low), ~fits & (low > 0)])
        return np.column_stack([low, high, misfit])[~done], rows[done]

    try:
        highs, areas, unresolved = bisect(as_cells(edges, np.inf), examine, 2 * MAX_BREAKS).T
    except TooManyError:
        raise too_many(end) from None
    if (poles := highs[unresolved * areas > _POLE * areas.sum()]).size:
        raise SolveError(
            f"Near t = {poles.min():g} a function of time goes to infinity. Make it finite."
        )
    return np.append(0.0, np.sort(highs))


def too_many(end: float) -> InputError:
    return InputError(
        f"A function of time jumps, kinks or turns more than {MAX_BREAKS:,} times before "
        f"t = {end:g}, which is the limit. End earlier, or give its mean over a cycle."
    )


def _misfits(cells: Floats, series: Floats, samples: Floats, values: Floats) -> Floats:
    """The largest distance of each cell's Legendre series from the samples inside it."""
    first = np.searchsorted(samples, cells[:, 0] * (1 + 1e-14), side="right")
    counts = np.maximum(np.searchsorted(samples, cells[:, 1] * (1 - 1e-14)) - first, 0)
    cell = np.repeat(np.arange(len(cells)), counts)
    inside = np.arange(len(cell)) + (first + counts - np.cumsum(counts))[cell]
    low, high = cells[cell, 0], cells[cell, 1]
    places = (2 * samples[inside] - low - high) / (high - low)
    fitted = legendre.legval(places, series.T[:, cell], tensor=False)
    misfits = np.zeros(len(cells))
    np.maximum.at(misfits, cell, np.abs(fitted - values[inside]))
    return misfits
