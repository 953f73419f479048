"""The convolution of a signal g with any kernel whose Laplace transform H is known.

The past of each time is cut into pieces that grow with their age (Lubich and Schädle, 2002). At
level l, with h = 4ˡ, the lags lie between h and 8h, and one contour inverts H for all of them:

    (k ∗ g)(t) = Re Σ w(z) H(z) ∫ e^(z(t − s)) g(s) ds,   summed over levels and their nodes z.

The pieces are aligned to multiples of h, so times share them, and the cost is linear in the number
of times and in that of the signal's breaks. On the latest piece g is a polynomial, whose own
transform takes the place of the integral. H may therefore even grow with z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.fractional.laplace import SPAN
from fracdolfinx.support.arrays import Complexes, Floats, Indices

_RATIO = 4
_MOST_BLOCKS = 6  # of width h, for one time at one level
_NODES, _WEIGHTS = legendre.leggauss(20)
_FROM_MOMENTS = np.linalg.inv(legendre.legvander(_NODES, 19))
_CHUNK = 2**13  # pieces at a time, which bounds the memory

_DEGREE = 5
_SAMPLES = legendre.leggauss(_DEGREE + 3)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_SAMPLES, _DEGREE + 2)).T
# The derivatives at 0 of Legendre's polynomials on [0, 1].
_TO_DERIVATIVES = np.array(
    [
        [(-1) ** (n + k) * math.comb(n, k) * math.perm(n + k, k) for k in range(_DEGREE + 1)]
        for n in range(_DEGREE + 1)
    ]
)
# A time that follows a break by less than this share of itself is taken to lie on it.
_COINCIDENT = 1e-13
_SMOOTH = 1e-9  # a change by less than this share in such a time is no jump
_ROUNDING = 1e-14
_QUINTIC = 1e-11  # of g: the misfit of a piece that counts as a quintic
_SURELY_QUINTIC = 64  # and so does one that is so many times shorter than its panel


def level_of(times: Floats) -> Indices:
    """The coarsest level that each time needs: that with 2h ≤ t < 8h."""
    return (np.frexp(times)[1] - 2) // 2


def unit_lag(level: int) -> float:
    """h, the shortest lag of a level."""
    return math.ldexp(1, 2 * level)


@dataclass(frozen=True, eq=False)
class PastPieces:
    """What one level holds of the past of some times.

    Attributes:
        rows: Which times those are. The first len(`derivatives`) have their latest piece here.
        derivatives: Those of g at the start of a latest piece, in units of its length.
    """

    convolution: "Convolution"
    level: int
    rows: Indices
    times: Floats
    derivatives: Floats

    def integrals(self, nodes: Complexes, parts: int) -> Complexes:
        """∫ e^(z(t − s)) g(s) ds by time and node z.

        Args:
            parts: The kernel must be a polynomial of degree 19 over lags of h / `parts`.
        """
        h, count = unit_lag(self.level), len(self.derivatives)
        lags = (self.times - _start(self.times, h))[:count, None]
        inverses, series = 1 / (lags * nodes), 0.0
        for column in self.derivatives.T[::-1]:
            series = (series + column[:, None]) * inverses
        latest = np.exp(lags * nodes) * series * lags
        if count == len(self.times):
            return latest

        ends, which = np.unique(np.floor(self.times[count:] / h) - 1, return_inverse=True)
        blocks = ends[:, None] * parts - 1 - np.arange(_MOST_BLOCKS * parts)
        is_inside = blocks >= _start(ends + 1, 1)[:, None] * parts
        distinct, places = np.unique(blocks[is_inside], return_inverse=True)
        weights = np.zeros((*blocks.shape, len(_NODES)))
        weights[is_inside] = self.convolution.weights(distinct, h / parts)[places]
        ages = (np.arange(_MOST_BLOCKS * parts)[:, None] + (1 - _NODES) / 2) * (h / parts)
        # Each factor is that of its block's end times that of its place in the block.
        within = weights @ np.exp(ages[0, :, None] * nodes).view(float)
        sums = (within.view(complex) * np.exp((ages[:, :1] - ages[0, 0]) * nodes)).sum(axis=1)
        lags = self.times[count:] - ends[which] * h
        return np.vstack([latest, np.exp(lags[:, None] * nodes) * sums[which]])


@dataclass(frozen=True, eq=False)
class Convolution:
    """A signal, ready to be convolved.

    Attributes:
        function: g, or None for g = 1.
        panels: The edges, from 0, between which g is a polynomial of degree 15.
        breaks: Those of them at which g jumps or has a kink.
        power: On the first panel g is a multiple of t to this power, if that is no whole number.
    """

    function: Callable[[Floats], Floats] | None
    panels: Floats
    breaks: Floats
    power: float = 0.0

    @classmethod
    def constant(cls) -> "Convolution":
        return cls(None, np.array([0, np.inf]), np.zeros(0))

    def pieces(self, times: Floats) -> list[PastPieces]:
        """The past of positive times, by level. At a break, g has its value from the left."""
        tops, found = level_of(times), []
        reach, width = self._smooth_past(times)
        is_open, level = np.ones(len(times), dtype=bool), int(tops.max())
        while is_open.any():
            level = min(level, int(tops[is_open].max()))
            rows = np.flatnonzero(is_open & (tops >= level))
            lags = times[rows] - _start(times[rows], unit_lag(level))
            is_latest, derivatives = self._polynomials(times[rows], lags, reach[rows], width[rows])
            is_open[rows[is_latest]] = False
            latest = rows[is_latest][is_used := derivatives.any(axis=1)]
            if len(rows := np.concatenate([latest, rows[~is_latest]])):
                found.append(PastPieces(self, level, rows, times[rows], derivatives[is_used]))
            level -= 1
        return found

    def jumps(self, times: Floats) -> Floats:
        """g(t) less its value from the left, which differ only on a break."""
        jumps, before = np.zeros(len(times)), times * (1 - _COINCIDENT)
        is_on = np.searchsorted(self.breaks, before) < np.searchsorted(
            self.breaks, 2 * times - before
        )
        is_on |= times == self.panels[-1]  # a break at the very end is not among the breaks
        if self.function and is_on.any():
            right, left = (
                self.function(times[is_on]),
                self.function(before[is_on] * (1 - _ROUNDING)),
            )
            jumps[is_on] = np.where(np.isclose(right, left, rtol=_SMOOTH, atol=0), 0, right - left)
        return jumps

    def weights(self, blocks: Floats, width: float) -> Floats:
        """For rising blocks [n, n + 1]·width, weights at their Gauss points for ∫ g(s) q(s) ds."""
        assert self.function
        lows, highs = blocks * width, (blocks + 1) * width
        first = np.searchsorted(self.panels, lows, side="right")
        counts = np.searchsorted(self.panels, highs) - first + 1
        owners = np.repeat(np.arange(len(blocks)), counts)
        panels = np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners]
        weights = np.zeros((len(blocks), len(_NODES)))
        for start in range(0, len(owners), _CHUNK):
            block, panel = owners[start : start + _CHUNK], panels[start : start + _CHUNK]
            low = np.maximum(self.panels[panel - 1], lows[block])[:, None]
            half = (np.minimum(self.panels[panel], highs[block])[:, None] - low) / 2
            values = self.function((low + half * (1 + _NODES)).ravel()).reshape(len(block), -1)
            values = values * half * _WEIGHTS
            if self.power % 1 and panel[0] == 1:
                values[0] /= (1 + self.power) * _WEIGHTS @ ((1 + _NODES) / 2) ** self.power / 2
            if (is_cut := counts[block] > 1).any():
                places = (low - lows[block, None] + half * (1 + _NODES))[is_cut] * 2 / width - 1
                moments = values[is_cut, None] @ legendre.legvander(places, len(_NODES) - 1)
                values[is_cut] = moments[:, 0] @ _FROM_MOMENTS
            starts = np.flatnonzero(np.diff(block, prepend=-1))
            weights[block[starts]] += np.add.reduceat(values, starts)
        return weights

    def _smooth_past(self, times: Floats) -> tuple[Floats, Floats]:
        """For each time, how far back no break lies; and how far back g is surely resolved."""
        before = times * (1 - _COINCIDENT)
        breaks = np.append(0.0, self.breaks)
        last_break = breaks[np.searchsorted(breaks, before) - 1]
        panel = np.searchsorted(self.panels, before)
        low = self.panels[panel - 1]
        width = self.panels[panel] - low
        earlier = np.where(low > last_break, low - self.panels[np.maximum(panel - 2, 0)], np.inf)
        return times - last_break, np.maximum(np.minimum(width, earlier), times - low)

    def _polynomials(
        self, times: Floats, lags: Floats, reach: Floats, width: Floats
    ) -> tuple[Floats, Floats]:
        """Whether g is a quintic over the last `lags` of each time; and if so, its derivatives."""
        fits = lags <= np.minimum(reach, width)
        if not self.function or not fits.any():
            return fits, np.ones((fits.sum(), 1))
        points = times[fits, None] - lags[fits, None] * (1 - _SAMPLES) / 2
        values = self.function(points.ravel()).reshape(points.shape)
        series, sizes = values @ _TO_SERIES, np.abs(values).max(axis=1, keepdims=True)
        series[np.abs(series) < _ROUNDING * sizes] = 0
        is_close = (np.abs(series[:, _DEGREE + 1 :]) <= _QUINTIC * sizes).all(axis=1)
        is_close |= (
            lags <= np.maximum(np.minimum(reach, width) / _SURELY_QUINTIC, _COINCIDENT * times)
        )[fits]
        fits[fits] = is_close
        derivatives = series[is_close, : _DEGREE + 1] @ _TO_DERIVATIVES
        return fits, derivatives[:, : np.flatnonzero(derivatives.any(axis=0)).max(initial=0) + 1]


def _start(times: Floats, h: float) -> Floats:
    """Where the levels above that of h leave off, less than `SPAN`·h before each time."""
    return np.maximum(np.floor(times / (_RATIO * h)) - SPAN // _RATIO + 1, 0) * (_RATIO * h)
