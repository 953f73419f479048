"""Signals: whatever depends on time. A signal knows its breaks, so no method samples for them."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fractional.convolution import Convolution
from fracdolfinx.fractional.panels import smooth_panels, too_many
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number
from fracdolfinx.support.limits import MAX_BREAKS

# A first panel between these shares of the run has shrunk toward 0, but not out of all sight.
_SHRUNK = 1e-20, 1e-3


class Signal:
    """A function g(t), with the times at which it jumps or has a kink.

    Args:
        function: g, a function of an array of times.
        breaks: The times of its jumps and kinks.
        power: The p > −1 for which g(t) behaves like t^p at t = 0. Left out, it is measured.
    """

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        *,
        breaks: ArrayLike = (),
        power: float | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"A signal is a function of t, such as np.sin, not {function!r:.60}.")
        self._function, self._breaks = function, np.unique(_numbers("breaks", breaks))
        self._power = None if power is None else _integrable(real_number("power", power))
        self._found: dict[str, tuple[float, Floats]] = {}

    @cached_property
    def identity(self) -> Hashable:
        """What is equal for equal signals."""
        return id(self._function), self._breaks.tobytes(), self._power

    @cached_property
    def power(self) -> float:
        """The p for which g(t) behaves like t^p at t = 0."""
        return _integrable(leading_power(self._values)) if self._power is None else self._power

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __call__(self, times: ArrayLike) -> Floats:
        """The values at some times, which are finite."""
        times = np.asarray(times, dtype=float)
        values = self._values(times)
        if (bad := times[~np.isfinite(values)]).size:
            raise InputError(
                f"A function of time is NaN or infinite at t = {bad.min():g}. "
                "Make it finite at all times up to the last."
            )
        return values

    def breaks(self, end: float) -> Floats:
        """The times of the jumps and kinks in 0 < t < `end`, rising."""
        return self._remembered(self.find_breaks, end)

    def panels(self, end: float) -> Floats:
        """Times from 0 to `end`, the breaks among them, between which g is a polynomial.

        That is a polynomial of degree 15, to 1e-11 of |g|. Where `power` is no whole number, the
        panels shrink geometrically toward 0, and on the first g is a multiple of t^p.
        """
        return self._remembered(self.find_panels, end)

    def convolution(self, end: float) -> Convolution:
        """The signal up to `end`, ready for Duhamel's formula."""
        panels, breaks = self.panels(end), self.breaks(end)
        # Panels that shrink toward 0 stop where g is negligible; it is not so for early times.
        if _SHRUNK[0] * end < panels[1] < _SHRUNK[1] * end and panels[1] not in breaks[:1]:
            panels = np.union1d(panels, panels[1] * 0.5 ** np.arange(50))
        return Convolution(self, panels, breaks, self.power)

    def find_breaks(self, end: float) -> Floats:
        """Work out `breaks`. A signal of another kind overrides this and `find_panels`."""
        breaks = self._breaks[(self._breaks > 0) & (self._breaks < end)]
        if len(breaks) > MAX_BREAKS:
            raise too_many(end)
        return breaks

    def find_panels(self, end: float) -> Floats:
        """Work out `panels`, here from samples."""
        return smooth_panels(self, end, np.concatenate([[0], self.breaks(end), [end]]), self.power)

    def _remembered(self, find: Callable[[float], Floats], end: float) -> Floats:
        if self._found.get(find.__name__, (None,))[0] != end:
            self._found[find.__name__] = end, find(float(end))
        return self._found[find.__name__][1].copy()

    def _values(self, times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._function(times), dtype=float)
            except (TypeError, ValueError):  # written for one time, with `math` or `if`
                values = np.vectorize(self._function, otypes=[float])(times)
        return values if values.shape == times.shape else np.broadcast_to(values, times.shape)


class Table(Signal):
    """A signal through the rows (t, value): linear between them, and constant beyond them.

    Args:
        t: The times, rising.
        values: One for each time.
        steps: Hold each value until the next time.
    """

    def __init__(self, t: ArrayLike, values: ArrayLike, *, steps: bool = False) -> None:
        self.t, self.values = _numbers("A table's t", t), _numbers("A table's values", values)
        if not len(self.t) or len(self.t) != len(self.values):
            raise InputError(
                f"The table has {len(self.t):,} times and {len(self.values):,} values. "
                "Give one value for each time, and at least one row."
            )
        if len(rows := np.flatnonzero(np.diff(self.t) <= 0)):
            raise InputError(
                f"The times of a table must rise, but {self.t[rows[0] + 1]:g} follows "
                f"{self.t[rows[0]]:g} in row {rows[0] + 2}. Sort the rows, and give each time "
                "once; steps = true makes a jump."
            )
        if not isinstance(steps, bool | np.bool_):
            raise InputError(f"steps must be true or false, not {steps!r:.40}.")
        self.steps = bool(steps)
        changes = np.diff(self.values, prepend=self.values[0], append=self.values[-1]) != 0
        is_break = changes[:-1] if steps else changes[:-1] | changes[1:]
        self.corners = self.t[is_break]
        super().__init__(self.interpolate, breaks=self.corners, power=0)

    def __repr__(self) -> str:
        return f"Table({self.t.tolist()}, {self.values.tolist()}, steps={self.steps})"

    @cached_property
    def identity(self) -> Hashable:
        return self.t.tobytes(), self.values.tobytes(), self.steps

    def interpolate(self, times: Floats) -> Floats:
        """The values at some times, and NaN at NaN."""
        if not self.steps:
            return np.interp(times, self.t, self.values)
        rows = np.maximum(np.searchsorted(self.t, times, side="right") - 1, 0)
        return np.where(np.isnan(times), np.nan, self.values[rows])

    def slopes(self, times: Floats) -> Floats:
        """The derivative from the right."""
        slopes = np.diff(self.values) / np.diff(self.t) * (not self.steps)
        return np.concatenate([[0], slopes, [0]])[np.searchsorted(self.t, times, side="right")]

    def find_panels(self, end: float) -> Floats:
        return np.concatenate([[0], self.breaks(end), [end]])


class _Unknown(Signal):
    def find_panels(self, end: float) -> Floats:
        return np.linspace(0, end, 65)


def leading_power(function: Callable[[Floats], Floats]) -> float:
    """The exponent of a function at t = 0, from the earliest times at which it has a size."""
    with np.errstate(all="ignore"):
        sizes = np.abs(function(2.0 ** np.array([-300, -290, -100, -90])))
        powers = np.log2(sizes[1::2] / sizes[::2]) / 10
    return next((round(p, 12) + 0.0 for p in powers.tolist() if np.isfinite(p)), 0.0)


def _integrable(power: float) -> float:
    if power <= -1:
        raise InputError(f"t^{power:g} has no integral from t = 0. Give a power above -1.")
    return power


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        values = np.empty((0, 0))
    if values.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, not {given!r:.60}.")
    if len(rows := np.flatnonzero(~np.isfinite(values))):
        raise InputError(f"{name} must be finite, but entry {rows[0] + 1} is {values[rows[0]]}.")
    return values


UNKNOWN = _Unknown(np.ones_like, power=0)
"""Stands for a function of x and t whose breaks nobody knows. Its panels see that it is sampled."""
