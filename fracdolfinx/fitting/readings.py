"""All series of a fit, end to end."""

from collections.abc import Mapping

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Readings:
    """Each array has one entry for each reading, series after series.

    Attributes:
        slices: Where each series lies, by name.
        weights: 1/sd, or 1 where no sd is given.
        size: The norm of the weighted values.
        variation: The same norm of their differences from their mean.
    """

    def __init__(self, series: Mapping[str, Measurements]) -> None:
        self.series, parts = dict(series), series.values()
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.slices = dict(zip(series, map(slice, ends, ends[1:]), strict=True))
        self.times = np.concatenate([part.times for part in parts])
        self.values = np.concatenate([part.values for part in parts])
        self.weights = np.concatenate(
            [np.ones(len(part)) if part.sd is None else 1 / part.sd for part in parts]
        )
        self.size = float(np.linalg.norm(self.weights * self.values)) or 1.0
        self.variation = self.norm(self.values - np.average(self.values, weights=self.weights**2))

    def __len__(self) -> int:
        return len(self.values)

    def residuals(self, predicted: Floats) -> Floats:
        """Measured less predicted, with weights."""
        return self.weights * (self.values - predicted)

    def norm(self, differences: Floats) -> float:
        """The weighted norm."""
        return float(np.linalg.norm(self.weights * differences))

    def misfit(self, predicted: Floats) -> float:
        """The norm of the weighted residuals, which a fit minimises."""
        return self.norm(self.values - predicted)

    def scatter(self, predicted: Floats) -> float:
        """The typical size of one weighted residual."""
        return self.misfit(predicted) / len(self) ** 0.5

    def rms(self, predicted: Floats) -> float:
        """The root mean square of the residuals, without weights."""
        return float(np.sqrt(np.mean((self.values - predicted) ** 2)))

    def autocorrelation(self, residuals: Floats) -> float:
        """How each residual correlates with the next of its series."""
        parts = [residuals[part] for part in self.slices.values()]
        return float(sum(part[1:] @ part[:-1] for part in parts) / (residuals @ residuals or 1))


def check_count(readings: int, parameters: int) -> None:
    if readings < max(parameters, 1):
        raise InputError(
            f"There are {readings} readings after t = 0, too few for {parameters} parameters. "
            "Add readings, or fix a parameter."
        )
