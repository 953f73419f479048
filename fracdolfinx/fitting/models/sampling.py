"""From an observation's course in time to readings that are delayed, or means over intervals."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.support.arrays import Floats, Indices

_NODES, _WEIGHTS = leggauss(5)
# Panels between a break and a reading. They give the mean of t^(−1/2), the worst flux, to 1e-4.
_PANELS = 8
# Breaks beyond this number are the rows of a table, whose kinks one panel each resolves.
_MANY_BREAKS = 50


class Sampling:
    """The times at which a series needs its observation, and the readings that follow.

    Means are taken by Gauss rules in the cube root of the time since the latest break, in which
    the powers of t that follow a break are smooth enough.

    Args:
        lag: The instrument's delay. Until the start reaches it, it sees the value at t = 0.
        breaks: The times at which the problem's data jump or have a kink.
        refinement: A factor on the number of panels.

    Attributes:
        times: Not negative, in no order.
    """

    def __init__(
        self, series: Measurements, lag: float, breaks: Floats, refinement: int = 1
    ) -> None:
        ends, self._is_mean = series.times - lag, series.intervals > 0
        self._instants = np.maximum(ends[~self._is_mean], 0)
        self._ends = ends[self._is_mean]
        self._starts = self._ends - series.intervals[self._is_mean]
        self.times = self._instants
        if self._is_mean.any():
            nodes = self._place_nodes(np.union1d(breaks, [0]), refinement)
            self.times = np.concatenate([self._instants, nodes, [0]])

    def readings(self, table: Floats, columns: Indices) -> Floats:
        """From a table with one row for each of `times`, where each reading has its own column."""
        readings, count = np.empty(len(columns)), len(self._instants)
        readings[~self._is_mean] = table[np.arange(count), columns[~self._is_mean]]
        if self._is_mean.any():
            integrals = np.zeros((len(self._edges), table.shape[1]))
            np.add.at(integrals, self._gaps + 1, self._weights[:, None] * table[count:-1])
            integrals, columns = integrals.cumsum(axis=0), columns[self._is_mean]
            first, last = (
                integrals[self._edges.searchsorted(t), columns]
                + np.minimum(t, 0) * table[-1, columns]
                for t in (self._starts, self._ends)
            )
            readings[self._is_mean] = (last - first) / (self._ends - self._starts)
        return readings

    def _place_nodes(self, breaks: Floats, refinement: int) -> Floats:
        """The nodes in the gaps between all breaks and ends of intervals."""
        edges = np.concatenate([self._starts, self._ends, breaks[breaks < self._ends.max()]])
        self._edges = np.unique(np.maximum(edges, 0))
        left, right = self._edges[:-1], self._edges[1:]
        begun, ended = (np.sort(t).searchsorted(left, "right") for t in (self._starts, self._ends))
        origins = breaks[breaks.searchsorted(left, "right") - 1]
        low, high = np.cbrt(left - origins), np.cbrt(right - origins)
        panels = _PANELS if len(breaks) <= _MANY_BREAKS else 1
        counts = refinement * np.ceil(panels * (1 - low / high)).astype(int) * (begun > ended)
        gaps = np.repeat(np.arange(len(left)), counts)
        places = np.arange(len(gaps)) - (counts.cumsum() - counts)[gaps]
        widths = ((high - low)[gaps] / counts[gaps])[:, None]
        roots = low[gaps, None] + widths * (places[:, None] + (1 + _NODES) / 2)
        self._gaps = np.repeat(gaps, len(_NODES))
        self._weights = (3 * roots**2 * widths * _WEIGHTS / 2).ravel()
        return (origins[gaps, None] + roots**3).ravel()
