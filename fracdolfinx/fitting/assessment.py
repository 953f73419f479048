"""From an optimum to estimates, warnings and a verdict."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fracdolfinx.fitting.coordinates import Coordinates
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.result import Estimate, FitResult
from fracdolfinx.fitting.search import Optimum
from fracdolfinx.fitting.uncertainty import Noise
from fracdolfinx.support.arrays import Floats


class Assessment:
    """What the readings say about one model's optimum.

    Attributes:
        misfit: The norm of the weighted residuals.
    """

    def __init__(
        self, optimum: Optimum, coordinates: Coordinates, readings: Readings, rtol: float
    ) -> None:
        self.optimum, self.coordinates, self._readings = optimum, coordinates, readings
        self.values = coordinates.values(optimum.point)
        self.misfit = readings.norm(readings.values - optimum.predicted)
        # A difference quotient keeps half the digits of the predictions.
        resolution = np.sqrt(rtol) / 10 * readings.norm(optimum.predicted)
        self.noise = Noise(readings, optimum.predicted, optimum.jacobian, resolution)

    @cached_property
    def _reaches(self) -> Floats:
        return np.where(self.noise.determined, self.noise.reaches(self.noise.influences), np.inf)

    def result(self) -> FitResult:
        coordinates, readings, noise = self.coordinates, self._readings, self.noise
        point, predicted = self.optimum.point, self.optimum.predicted
        slopes = coordinates.slopes(point)
        errors = slopes * noise.standard_errors(self._reaches)
        plain = np.where(noise.determined, slopes * noise.plain_errors(), np.inf)
        low, high = (coordinates.values(point + sign * self._reaches) for sign in (-1, 1))
        rows = zip(coordinates.names, errors.tolist(), plain.tolist(), strict=True)
        are_known = np.outer(noise.determined, noise.determined)
        return FitResult(
            parameters={n: Estimate(self.values[n], e, (low[n], high[n]), p) for n, e, p in rows},
            values=self.values,
            correlations=np.where(are_known, noise.correlations(), np.nan),
            rms=float(np.sqrt(np.mean((readings.values - predicted) ** 2))),
            autocorrelation=readings.autocorrelation(readings.residuals(predicted)),
            data=readings.series,
            fitted={name: predicted[part] for name, part in readings.slices.items()},
            warnings=tuple(self._warnings()),
        )

    def _warnings(self) -> Iterator[str]:
        coordinates, optimum = self.coordinates, self.optimum
        names = np.array(coordinates.names)
        if (miss := self.misfit / self._readings.size) > 0.25:
            yield (
                f"The fit misses the readings by {miss:.0%} of their size. Unless that is their "
                "noise, check the columns, the units, the signs and the guesses."
            )
        if not optimum.converged:
            yield "The search ran out of steps. Start again from these values, or hold one fixed."
        if optimum.refusal:
            yield (
                "The search ended where the model refuses to go on, so it may have stopped short. "
                f"Give the parameters min and max. The refusal: {optimum.refusal}"
            )
        for name in names[coordinates.on_bound(optimum.point)]:
            yield (
                f"{name} ends on a bound, at {self.values[name]:.3g}, so its error holds to one "
                "side only. The readings may lie outside what this model can give."
            )
        yield from self._undetermined()

    def _undetermined(self) -> Iterator[str]:
        names, jacobian = np.array(self.coordinates.names), self.optimum.jacobian
        # A factor of three, a quarter of the bounds' width, or more than the guess's size.
        sizes = np.abs([self.values[name] for name in names]) / self.coordinates.slopes(
            self.optimum.point
        )
        is_open = self.coordinates.upper - self.coordinates.lower > 5
        vague = self._reaches > np.log(3) * np.where(is_open, np.maximum(sizes, 1), 1)
        lengths = np.linalg.norm(jacobian, axis=0)
        acts = lengths > self.misfit / np.sqrt(len(jacobian))
        directions = jacobian / np.where(lengths > 0, lengths, 1)
        cosines = np.triu(np.abs(directions.T @ directions), 1) * np.outer(acts, acts)
        explained = np.zeros_like(vague)
        for pair in np.argwhere(cosines > np.where(np.outer(vague, vague), 0.95, 0.9995)):
            explained[pair] = True
            yield (
                f"The readings cannot tell {' from '.join(names[pair])}: the two have nearly the "
                "same effect. Hold one fixed, or measure over a wider range."
            )
        if (rest := vague & ~explained).any():
            yield (
                f"The readings hardly determine {' and '.join(names[rest])}. Hold what you know "
                "fixed, or add readings where the model responds more."
            )


def compare(
    fractional: Assessment, classical: Assessment, readings: Readings, error: float
) -> tuple[bool, float, str]:
    """Whether the data prefer the fractional model, the p-value, and the same in words.

    This is the F test of nested models, under the noise that the fractional fit's residuals show.

    Args:
        fractional: The fit of the model as it is given.
        classical: That with α = 1.
        readings: What both have fitted.
        error: The weighted norm of the numerical error, below which no gain counts.
    """
    gain = np.sqrt(max(classical.misfit**2 - fractional.misfit**2, 0))
    if gain <= error:
        return False, 1.0, "Not anomalous: the classical model fits these data as well, or better."
    change = readings.weights * (fractional.optimum.predicted - classical.optimum.predicted)
    further = max(len(fractional.coordinates) - len(classical.coordinates), 1)
    p = fractional.noise.p_value(change * gain / np.linalg.norm(change), further)
    chance = f"p = {p:.2g}" if p >= 1e-6 else "p < 1e-6"
    if p < 0.05:
        return (
            True,
            p,
            f"Anomalous: the data prefer the fractional model to the classical ({chance}).",
        )
    return (
        False,
        p,
        f"Not shown to be anomalous: noise could explain the fractional model's gain ({chance}).",
    )
