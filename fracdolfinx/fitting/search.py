"""The search for the best parameters: SciPy's least squares, from several starts if need be."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from fracdolfinx.fitting.coordinates import Coordinates, Values
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

_MOST_ROUNDS = 20
_ROUGH = 1e-3
# Misfits, as parts of the readings' variation, below which a better minimum elsewhere is hardly
# possible, and unlikely.
CLOSE, FAIR = 0.003, 0.3


class Predictor(Protocol):
    """Predicts the readings. It may do so cheaply, and be accurate only where it is asked to be.

    Attributes:
        rtol: The relative size of the rounding or stepping errors in a prediction.
        effort: How many times more trials a wide search may spend than on a solve for each.
    """

    rtol: float
    effort: int

    def __call__(self, values: Values) -> Floats: ...

    def improve(self, values: Values, rtol: float) -> bool:
        """Reach `rtol` at these values; true if that may have changed any prediction."""


@dataclass(frozen=True)
class Optimum:
    """A local minimum of the weighted residuals.

    Attributes:
        jacobian: Of the weighted predictions, by the coordinates.
        converged: False if the descent ran out of steps.
        refusal: The model's complaint about values just beyond, if it had one.
    """

    point: Floats
    predicted: Floats
    jacobian: Floats
    converged: bool = True
    refusal: str = ""


class Search:
    """Descends on the model as it stands, in turn with making the model accurate there."""

    def __init__(
        self, model: Predictor, coordinates: Coordinates, readings: Readings, bar: Any
    ) -> None:
        self._model, self._coordinates, self._readings = model, coordinates, readings
        self._bar, self._refusal = bar, ""
        self._known: dict[bytes, Floats] = {}
        self._step = float(np.clip(np.sqrt(model.rtol), 1e-5, 1e-2))
        self._noise = 3 * model.rtol * readings.size

    def run(self, starts: Sequence[Floats], *, enough: float = CLOSE) -> Optimum:
        """The best minimum from the best of the `starts`, or from others if not close `enough`."""
        if not len(self._coordinates):
            self._improve(starts[0], 0)
            predicted = self._model(self._coordinates.values(starts[0]))
            return Optimum(starts[0], predicted, np.zeros((len(predicted), 0)))
        best = self._settle(self._descend(min(starts, key=self._misfit)))
        return (
            best
            if self._is_close(best, enough)
            else self._settle(self._look_elsewhere(best, enough))
        )

    def _is_close(self, optimum: Optimum, enough: float, *, in_all: bool = True) -> bool:
        """Whether little but noise is left to explain; or the misfit is small `enough`.

        The latter counts only off a plateau: where the readings respond `in_all` directions. One
        will do if a misfit as large as their variation is enough.
        """
        readings = self._readings
        residuals = readings.residuals(optimum.predicted)
        mean = np.average(readings.values, weights=readings.weights**2)
        variation, misfit = readings.norm(readings.values - mean), np.linalg.norm(residuals)
        is_white = len(readings) >= 20 and readings.autocorrelation(residuals) < 0.3
        scatter = misfit / np.sqrt(len(readings)) + self._noise
        responses = np.linalg.svd(optimum.jacobian, compute_uv=False)
        if misfit < (FAIR if is_white else CLOSE) * variation:
            return optimum.converged
        responds = (responses.min() if in_all and enough < 1 else responses.max()) > scatter
        return bool(misfit < enough * variation and responds)

    def _look_elsewhere(self, best: Optimum, enough: float) -> Optimum:
        """Far from the optimum the readings hardly change, so scattered trials pick the starts."""
        coordinates, effort, fair = self._coordinates, self._model.effort, max(enough, FAIR)
        # Few readings leave more room for local minima.
        is_thorough = effort > 1 or len(self._readings) < 12
        for decades in (2.5, 8):
            is_brief = self._is_close(best, fair) and not is_thorough
            points = coordinates.scattered(
                (4 if is_brief else 12) * len(coordinates) * effort, decades
            )
            # The extremes of each coordinate show a cheap model the widest range of behaviour.
            for index in () if is_brief else sorted({*points.argmin(0), *points.argmax(0)}):
                with suppress(InputError, SolveError):
                    self._improve(points[index], _ROUGH)
            best = self._descend(best.point)
            for start in sorted(points, key=self._misfit)[: 4 * effort]:
                with suppress(InputError, SolveError):
                    if (other := self._descend(start, best)) is not best:
                        best = min(best, self._settle(other), key=self._misfit_of)
                    elif not is_thorough and self._is_close(best, fair):
                        return best  # a second descent has led to the same minimum
                if self._is_close(best, CLOSE):
                    return best
            if self._is_close(best, 0.9 if effort == 1 else FAIR, in_all=False):
                break
        return best

    def _settle(self, optimum: Optimum) -> Optimum:
        """The optimum, once the model's error there is small against the residuals."""
        readings = self._readings
        for _ in range(_MOST_ROUNDS):
            earlier = optimum
            # A change of one residual's size moves no parameter by more than its standard error.
            scatter = self._misfit_of(earlier) / np.sqrt(len(readings))
            if not self._improve(earlier.point, 0.03 * scatter / readings.size):
                return optimum
            there = self._predict(earlier.point)
            if (change := readings.norm(there - earlier.predicted)) < 0.05 * scatter + self._noise:
                return replace(earlier, predicted=there)
            optimum = self._descend(earlier.point)
            # So near to where it is exact, the model's error is a small part of the last change.
            if max(change, readings.norm(optimum.predicted - there)) < scatter:
                return optimum
        raise SolveError("The fit does not settle. Hold a parameter fixed, or add readings.")

    def _improve(self, point: Floats, rtol: float) -> bool:
        rtol = float(np.clip(rtol, self._model.rtol, max(_ROUGH, self._model.rtol)))
        if changed := self._model.improve(self._coordinates.values(point), rtol):
            self._known.clear()
        return changed

    def _predict(self, point: Floats) -> Floats:
        """NaN where the model refuses the values, which makes the descent take a shorter step."""
        if (key := point.tobytes()) not in self._known:
            try:
                self._known[key] = self._model(self._coordinates.values(point))
            except (InputError, SolveError) as error:
                self._known[key], self._refusal = np.full(len(self._readings), np.nan), str(error)
            self._bar.update()
        return self._known[key]

    def _misfit(self, point: Floats) -> float:
        with np.errstate(over="ignore"):
            misfit = self._readings.norm(self._readings.values - self._predict(point))
        return misfit if misfit < 1e30 * self._readings.size else np.inf

    def _misfit_of(self, optimum: Optimum) -> float:
        return self._readings.norm(self._readings.values - optimum.predicted)

    def _jacobian(self, point: Floats) -> Floats:
        """By forward differences, or by backward ones at a bound."""
        here, coordinates = self._predict(point), self._coordinates
        # A parameter that is searched in its own value may have shrunk far below its guess.
        values = np.array([coordinates.values(point)[name] for name in coordinates.names])
        sizes = np.clip(np.abs(values / coordinates.slopes(point)), 0.03, None)
        sizes = np.where(coordinates.upper - coordinates.lower > 5, sizes, 1)
        columns = np.zeros((len(point), len(here)))
        for column, step in zip(columns, np.diag(self._step * sizes), strict=True):
            for moved in (point + step, point - step):
                is_inside = (coordinates.lower <= moved).all() and (
                    moved <= coordinates.upper
                ).all()
                if is_inside and np.isfinite(self._misfit(moved)):
                    column[:] = (self._predict(moved) - here) / (moved - point).sum()
                    break
        return (columns * self._readings.weights).T

    def _descend(self, start: Floats, known: Optimum | None = None) -> Optimum:
        """The minimum below the start; or the `known` one, as soon as it is clearly that."""
        from scipy.optimize import least_squares

        if not np.isfinite(self._misfit(start)):
            raise SolveError(f"The model fails where the search starts. {self._refusal}")
        readings, bounds = self._readings, (self._coordinates.lower, self._coordinates.upper)
        latest: list[Optimum] = []

        def residuals(step: Floats) -> Floats:
            point = np.clip(start + (step - 1), *bounds)
            if not np.isfinite(self._misfit(point)):
                return np.full(len(readings), np.nan)
            return -readings.residuals(self._predict(point)) / readings.size

        def jacobian(step: Floats) -> Floats:
            point, self._refusal = np.clip(start + (step - 1), *bounds), ""
            is_near = known and np.abs(point - known.point).max() < 0.2
            if known and is_near and self._misfit(point) >= self._misfit_of(known):
                latest.append(known)
                raise StopIteration
            slopes = self._jacobian(point)
            latest.append(Optimum(point, self._predict(point), slopes, False, self._refusal))
            self._bar.set_postfix_str(f"misfit {self._misfit(point) / readings.size:.3g}", False)
            if self._is_stationary(latest[-1]):
                raise StopIteration
            return slopes / readings.size

        # SciPy's first trust region is as large as the start, so the steps are counted from 1.
        ones = np.ones(len(start))
        try:
            with np.errstate(all="ignore"):
                converged = least_squares(
                    residuals,
                    ones,
                    jacobian,
                    bounds=[bound - start + 1 for bound in bounds],
                    xtol=self._step / 1000,
                    ftol=1e-7,
                    gtol=1e-15,
                    max_nfev=30 + 10 * len(start),
                ).success
        except StopIteration:
            converged = True
        return latest[-1] if latest[-1] is known else replace(latest[-1], converged=converged)

    def _is_stationary(self, optimum: Optimum) -> bool:
        """Whether no step within the bounds would gain a thirtieth of a standard error.

        SciPy's own tests know nothing of the noise, and spend as many solves again.
        """
        from scipy.optimize import lsq_linear

        readings, coordinates = self._readings, self._coordinates
        residuals = readings.residuals(optimum.predicted) / readings.size
        jacobian = optimum.jacobian / readings.size
        bounds = (coordinates.lower - optimum.point, coordinates.upper - optimum.point)
        near = np.maximum(bounds[0], -3), np.minimum(bounds[1], 3)
        step = lsq_linear(jacobian, residuals, near, method="bvls", tol=1e-30).x
        # A parameter that is on its way to a bound has to arrive there.
        arrives = np.isclose(step, bounds, rtol=1e-9, atol=0).any(axis=0) & (np.abs(step) > 5e-5)
        gain = np.linalg.norm(jacobian @ step)
        small = 0.03 * np.linalg.norm(residuals) / np.sqrt(len(readings)) + self._model.rtol / 10
        return bool(gain <= small) and not arrives.any()
