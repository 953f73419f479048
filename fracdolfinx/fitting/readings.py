"""Measurements, checked and weighted for a fit."""

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Readings:
    """The rows after t = 0, in order of time. At t = 0 no parameter has had any effect.

    Attributes:
        distinct: The times, each once.
        rows: For each row, its place in `distinct`.
        used: Which readings are present and have weight.
        size: The norm of the `misfits` of a prediction of zero.
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike, weights: ArrayLike | None, probes: int
    ) -> None:
        times, values = _numbers("times", times), _numbers("values", values)
        values = values[:, None] if values.ndim == 1 and probes == 1 else values
        if times.ndim != 1 or values.shape != (len(times), probes):
            raise InputError(
                f"The values have shape {values.shape}. Give one row for each of the "
                f"{times.size} times and one column for each of the {probes} probes."
            )
        if not (np.isfinite(times) & (times >= 0)).all() or np.isinf(values).any():
            raise InputError(
                "Times must be finite and not negative, and readings finite or NaN if missing."
            )
        weights = _numbers("weights", 1 if weights is None else weights)
        if weights.shape not in ((), (probes,), (len(times), 1), values.shape):
            raise InputError(
                f"The weights have shape {weights.shape}. Give one for each probe, "
                f"or one for each reading, in shape {values.shape}."
            )
        weights = np.where(np.isnan(values), 0, weights)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("Every reading needs a finite weight that is not negative.")
        kept = np.flatnonzero((times > 0) & (weights > 0).any(axis=1))
        kept = kept[np.argsort(times[kept], kind="stable")]
        self.times, self.values, self._weights = times[kept], values[kept], weights[kept]
        self.distinct, self.rows = np.unique(self.times, return_inverse=True)
        self.used = self._weights > 0
        # SciPy's tolerances are absolute, so the units of the readings must not matter.
        self._unit = np.abs(self._weights * self.values)[self.used].max(initial=0) or 1.0
        self.size = float(np.linalg.norm(self.misfits(np.zeros((len(self.distinct), probes)))))

    def misfits(self, predicted: Floats) -> Floats:
        """Weighted and scaled, for a prediction at the `distinct` times."""
        return (self._weights * (predicted[self.rows] - self.values))[self.used] / self._unit


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of numbers, not {given!r:.60}.") from None
