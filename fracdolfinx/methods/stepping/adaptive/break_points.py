"""The times at which a step has to end, so that no feature of the data falls between its nodes."""

from typing import NamedTuple

import numpy as np

from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.arrays import Floats

RESOLUTION = 2e-13
"""Times that differ by less than this share are one time."""

_NEGLIGIBLE = 1e-10  # the share of a power's integral, by the first output, that needs no stop


class Span(NamedTuple):
    """The interval of a step, and the last break before it (or t = 0)."""

    start: float
    end: float
    last_break: float
    ends_on_stop: bool

    @property
    def size(self) -> float:
        return self.end - self.start

    @property
    def reach(self) -> float:
        """The last time that counts as within the step. Rounding may put an output past a break."""
        return self.end * (1 + RESOLUTION * self.ends_on_stop)

    def times(self, nodes: Floats) -> Floats:
        """The times of the nodes. The last stays just short of a stop, where the data may jump."""
        times = self.start + self.size * nodes
        times[-1] = self.end * (1 - RESOLUTION / 8 * self.ends_on_stop)
        return times


class BreakPoints:
    """The signals' breaks and the edges of their panels, up to the last of the output `times`."""

    def __init__(self, signals: list[Signal], times: Floats) -> None:
        end = float(times[-1])
        self._breaks = _distinct([signal.breaks(end) for signal in signals], end)
        edges = _distinct([_edges(signal, times) for signal in signals], end)
        places = np.searchsorted(self._breaks, edges * (1 - RESOLUTION))
        is_break = self._breaks[places] <= edges * (1 + RESOLUTION)
        self._stops = np.union1d(self._breaks, edges[~is_break])

    def __len__(self) -> int:
        return len(self._stops)

    def next_stop(self, t: float) -> float:
        return float(self._stops[self._stops.searchsorted(t, side="right")])

    def breaks_around(self, t: float) -> tuple[float, float]:
        """The last break up to t, or 0; and the first after t, or the end."""
        place = self._breaks.searchsorted(t, side="right")
        return float(self._breaks[place - 1]) if place else 0.0, float(self._breaks[place])

    def panels_around(self, t: float) -> Floats:
        """The stops from the last break up to t, or 0, to the first after t, or the end."""
        start, end = self.breaks_around(min(t, self._breaks[-1] * (1 - RESOLUTION)))
        return np.append(start, self._stops[(self._stops > start) & (self._stops <= end)])


def _edges(signal: Signal, times: Floats) -> Floats:
    """A power of t has panels that halve toward 0. Fewer will do, unless it is a pole."""
    edges = signal.panels(times[-1])[1:]
    if not signal.power % 1:
        return edges
    mantissas, exponents = np.frexp(edges / times[-1])
    matters = (edges / times[0]) ** (1 + signal.power) > _NEGLIGIBLE
    return edges[(mantissas != 0.5) | (matters & ((exponents % 2 == 1) | (signal.power < 0)))]


def _distinct(lists: list[Floats], end: float) -> Floats:
    times = np.unique(np.concatenate([*lists, [end]]))
    return times[np.append(np.diff(times) > RESOLUTION * times[1:], True)]
