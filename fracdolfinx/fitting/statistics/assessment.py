"""From an optimum to estimates and warnings."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.optimisation.descent import Descent, Optimum
from fracdolfinx.fitting.result import Estimate, FitResult
from fracdolfinx.fitting.statistics.noise import Noise
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError

# A misfit above this share of the readings' size is more than any instrument's noise.
_LARGE_MISFIT = 0.25
# A parameter is undetermined if its interval spans this factor to either side; for one with narrow
# bounds, that is about a quarter of their width.
_VAGUE = 3
# Two parameters act alike if the cosine between their effects exceeds the first of these; or the
# second, where both are undetermined.
_PARALLEL, _NEARLY_PARALLEL = 0.9995, 0.95


class Assessment:
    """What the readings say about one model's optimum.

    Attributes:
        misfit: The norm of the weighted residuals.
        half_widths: Of the 95% interval of each coordinate; infinite where there is no bound.
    """

    def __init__(self, descent: Descent, optimum: Optimum) -> None:
        self.descent, self.optimum = descent, optimum
        self.coordinates, self.readings = descent.coordinates, descent.readings
        self.values = self.coordinates.values(optimum.point)
        self.misfit = self.readings.misfit(optimum.predicted)
        # A difference quotient keeps half the digits of the predictions.
        self._resolution = np.sqrt(descent.model.rtol) / 10 * self.readings.norm(optimum.predicted)
        self.noise = Noise(self.readings, optimum.predicted, optimum.jacobian, self._resolution)
        self.half_widths = self._half_widths(np.eye(len(self.coordinates)))

    @cached_property
    def aic(self) -> float:
        """Akaike's criterion under the noise of the intervals, corrected for few readings."""
        # Under each kind of noise, a linear step from the optimum maximises the likelihood.
        deviance, count = self._noise_within_bounds.deviance, len(self.coordinates)
        # Hurvich and Tsai (1989), with the size of the noise as one more parameter.
        if (spare := len(self.readings) - count - 2) <= 0:
            return np.inf
        return deviance + 2 * count + 2 * (count + 1) * (count + 2) / spare

    def band(self, gradients: Floats) -> Floats:
        """The half-width of the 95% interval of each function with such a gradient."""
        widths = self.noise.half_widths(gradients)
        if self.coordinates.on_bound(self.optimum.point).any():
            # What only a step across the bound would explain is still among the residuals.
            return np.maximum(widths, self._noise_within_bounds.half_widths(gradients))
        return widths

    def result(self, derived: Mapping[str, Callable[[Values], float]]) -> FitResult:
        """The fit of this model alone, with those `derived` values that its parameters change."""
        coordinates, readings = self.coordinates, self.readings
        point, predicted = self.optimum.point, self.optimum.predicted
        slopes, is_bounded = coordinates.slopes(point), np.isfinite(self.half_widths)
        errors = slopes * self.half_widths / self.noise.quantile
        plain = np.where(is_bounded, self.noise.plain_errors(np.diag(slopes)), np.inf)
        low, high = (coordinates.values(point + sign * self.half_widths) for sign in (-1, 1))
        rows = zip(coordinates.names, errors.tolist(), plain.tolist(), strict=True)
        estimates = {name: self._derive(function) for name, function in derived.items()}
        return FitResult(
            parameters={n: Estimate(self.values[n], e, (low[n], high[n]), p) for n, e, p in rows},
            values=self.values,
            correlations=np.where(
                np.outer(is_bounded, is_bounded), self.noise.correlations(), np.nan
            ),
            rms=readings.rms(predicted),
            autocorrelation=readings.autocorrelation(readings.residuals(predicted)),
            data=readings.series,
            fitted={name: predicted[part] for name, part in readings.slices.items()},
            warnings=tuple(self._warnings()),
            aic=self.aic,
            derived={name: each for name, each in estimates.items() if each},
            undetermined=tuple(np.array(coordinates.names, str)[self._is_undetermined].tolist()),
        )

    def _half_widths(self, gradients: Floats) -> Floats:
        return np.where(self.noise.are_bounded(gradients), self.band(gradients), np.inf)

    @cached_property
    def _noise_within_bounds(self) -> Noise:
        """The noise, if the fit moves neither across a bound nor far in a weak direction."""
        optimum = self.optimum
        jacobian = optimum.jacobian * ~self.coordinates.on_bound(optimum.point)
        weak = max(self._resolution, self.readings.scatter(optimum.predicted))
        return Noise(self.readings, optimum.predicted, jacobian, weak)

    def _derive(self, function: Callable[[Values], float]) -> Estimate | None:
        """The estimate of a function of the parameters; None if no fitted one changes it."""
        point, noise = self.optimum.point, self.noise

        def at(point: Floats) -> Floats:
            try:
                return np.array([function(self.coordinates.values(point))])
            except (InputError, ArithmeticError, ValueError):
                return np.array([np.nan])

        here, gradient = self.descent.linearise(point, at)
        value = here.item()
        if not gradient.any():
            return None
        if (width := self._half_widths(gradient).item()) == np.inf:
            return Estimate(value, np.inf, (-np.inf, np.inf), np.inf)
        # The function itself is taken at both ends of the likeliest way to change it by so much.
        # A multiple of a parameter then has the same multiple of its interval.
        row = gradient[0] @ noise.influences
        step = width * noise.influences @ row / (row @ row)
        low, high = at(point - step).item(), at(point + step).item()
        interval = (low, high) if low <= value <= high else (value - width, value + width)
        return Estimate(
            value, width / noise.quantile, interval, noise.plain_errors(gradient).item()
        )

    @cached_property
    def _is_undetermined(self) -> Mask:
        sizes = np.maximum(self.coordinates.sizes(self.optimum.point), 1)
        return self.half_widths > np.log(_VAGUE) * sizes

    def _warnings(self) -> Iterator[str]:
        coordinates, optimum = self.coordinates, self.optimum
        if (miss := self.misfit / self.readings.size) > _LARGE_MISFIT:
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
        for name in np.array(coordinates.names)[coordinates.on_bound(optimum.point)]:
            yield (
                f"{name} ends on a bound, at {self.values[name]:.3g}, so its error holds to one "
                "side only. The readings may lie outside what this model can give."
            )
        yield from self._doubts()

    def _doubts(self) -> Iterator[str]:
        """Which parameters the readings confuse, and which others they hardly determine."""
        names, jacobian = np.array(self.coordinates.names), self.optimum.jacobian
        lengths, vague = np.linalg.norm(jacobian, axis=0), self._is_undetermined
        acts = lengths > self.readings.scatter(self.optimum.predicted)
        directions = jacobian / np.where(lengths > 0, lengths, 1)
        cosines = np.triu(np.abs(directions.T @ directions), 1) * np.outer(acts, acts)
        explained = np.zeros_like(vague)
        limits = np.where(np.outer(vague, vague), _NEARLY_PARALLEL, _PARALLEL)
        for pair in np.argwhere(cosines > limits):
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
