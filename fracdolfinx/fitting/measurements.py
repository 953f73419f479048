"""One series of measurements, checked."""

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Measurements:
    """One series of readings. They are kept in order of time, and those that are NaN are dropped.

    Args:
        times: One for each reading, in any order, repeats allowed; or one for a whole profile.
        values: The readings.
        sd: Their standard deviations, or one for all. Each misfit is divided by its own.
        positions: For a profile, one row of coordinates for each reading.
        interval: True if each reading is the mean over the time since the one before, the first
            since t = 0; a reading that is NaN still ends its interval. Or the length of time over
            which each is the mean, up to its own time.
        account: What was read, and from where.
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        *,
        sd: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        interval: bool | ArrayLike = False,
        account: str = "",
    ) -> None:
        values = as_numbers("values", values)
        if values.ndim != 1 or np.isinf(values).any():
            raise InputError("The values must be a list of finite numbers, with NaN for a gap.")
        present = np.flatnonzero(~np.isnan(values))

        def column(name: str, given: ArrayLike, ndim: int = 1) -> Floats:
            array = as_numbers(name, given)
            array = np.full(len(values), array) if array.ndim == 0 else array
            if len(array) != len(values) or array.ndim > ndim:
                raise InputError(
                    f"The {name} have shape {array.shape}. Give one for each of the "
                    f"{len(values)} values."
                )
            if not np.isfinite(array[present]).all():
                raise InputError(f"The {name} must be finite wherever there is a value.")
            return array[present]

        if interval is True:
            ends = np.unique(np.append(as_numbers("times", times), 0.0))
            times = column("times", times)
            lengths = np.maximum(times - ends[np.maximum(ends.searchsorted(times) - 1, 0)], 0)
        else:
            times, lengths = column("times", times), column("intervals", interval)
        if (lengths < 0).any():
            raise InputError("An interval cannot be negative. Give its length, or true.")
        places = None if positions is None else np.c_[column("positions", positions, 2)]
        order = np.lexsort([times] if places is None else [*places.T[::-1], times])
        self.times, self.values, self.account = times[order], values[present][order], account
        self.order = order  # the place of each reading among those given
        self.intervals = lengths[order]  # 0 for a reading of one instant
        self.positions = None if places is None else places[order]
        self.sd = None if sd is None else column("standard deviations", sd)[order]
        if self.sd is not None and (self.sd <= 0).any():
            raise InputError("Every standard deviation must be positive.")

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Measurements: {self.account or f'{len(self)} readings'}>"


def as_numbers(name: str, given: ArrayLike) -> Floats:
    """`given` as a new array of floats, or an InputError about `name`."""
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of numbers, not {given!r:.60}.") from None
