"""Signals: whatever depends on time. A signal knows its breaks, so no method samples for them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fractional.panels import smooth_panels
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Signal:
    """A function g(t), with the times at which it jumps or has a kink.

    Args:
        function: g, a function of an array of times.
        breaks: The times of its jumps and kinks.
        power: The p > −1 for which g(t) behaves like t^p at t = 0.
    """

    def __init__(
        self, function: Callable[[Floats], ArrayLike], *, breaks: ArrayLike = (), power: float = 0
    ) -> None:
        self._function, self._breaks, self.power = function, np.unique(breaks), float(power)

    def __call__(self, times: ArrayLike) -> Floats:
        """The values at some times, which are finite."""
        times = np.asarray(times, dtype=float)
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._function(times), dtype=float)
            except (TypeError, ValueError):  # written for one time, with `math` or `if`
                values = np.vectorize(self._function, otypes=[float])(times)
        values = np.broadcast_to(values, times.shape)
        if not np.isfinite(values).all():
            raise InputError(
                f"The source is NaN or infinite at t = {times[~np.isfinite(values)].min():g}. "
                "Make it finite at all times up to the last."
            )
        return values

    def breaks(self, end: float) -> Floats:
        """The times of the jumps and kinks in 0 < t < `end`, rising."""
        return self._breaks[(self._breaks > 0) & (self._breaks < end)]

    def panels(self, end: float) -> Floats:
        """Times from 0 to `end`, the breaks among them, between which g is a polynomial.

        That is a polynomial of degree 15, to 1e-11 of the largest |g|. Where `power` is no whole
        number, the panels shrink geometrically toward 0, and on the first g is a multiple of t^p.
        """
        return np.union1d(smooth_panels(self, end), self.breaks(end))


class Table(Signal):
    """A signal through the rows (t, value): linear between them, and constant beyond them.

    Args:
        t: The times, rising.
        values: One for each time.
        steps: Hold each value until the next time.
    """

    def __init__(self, t: ArrayLike, values: ArrayLike, *, steps: bool = False) -> None:
        self.t, self.values, self.steps = np.array(t, float), np.array(values, float), steps
        super().__init__(self._interpolate, breaks=self.t)

    def _interpolate(self, times: Floats) -> Floats:
        if self.steps:
            return self.values[np.maximum(np.searchsorted(self.t, times, side="right") - 1, 0)]
        return np.interp(times, self.t, self.values)
