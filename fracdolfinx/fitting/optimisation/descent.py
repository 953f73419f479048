"""From one start to the minimum below it, by SciPy's least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.optimisation.coordinates import ON_BOUND, Coordinates
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

type Listener = Callable[[Values, Floats], None]
"""Is told the values and the predictions of every trial."""

# A descent ends when no step would move the fit by this share of a standard error.
_SMALL_GAIN = 0.03
# The longest step, in coordinates, for which the linearised model is asked what it would gain.
_LONGEST_STEP = 3
# A descent that comes this near to a known minimum, in coordinates, would end in it.
_SAME_BASIN = 0.2
# A parameter that has shrunk towards 0 is still moved by this share of the usual difference.
_LEAST_SIZE = 0.03
# A misfit of so many times the readings has overflowed in all but name.
_OVERFLOW = 1e30
# The model's error may move the fit by this share of a standard error.
_NEGLIGIBLE = 0.05
# The loosest tolerance that is asked of a model, as it is far from the optimum.
ROUGH_RTOL = 1e-3
_MOST_ROUNDS = 20


class Predictor(Protocol):
    """Predicts the readings. It may do so cheaply, and be accurate only where it is asked to be.

    Attributes:
        rtol: The relative size of the rounding or stepping errors in a prediction.
        effort: A factor on the trials that a wide search may spend; 1 if each takes a solve.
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
        jacobian: The derivatives of the weighted predictions by the coordinates.
        converged: False if the descent ran out of steps.
        refusal: The model's complaint about values just beyond, if it had one.
    """

    point: Floats
    predicted: Floats
    jacobian: Floats
    converged: bool = True
    refusal: str = ""


class Descent:
    """The misfit as a function of the coordinates, and the way down it.

    Attributes:
        resolution: Misfits that differ by less than this differ by the model's own errors.
    """

    def __init__(
        self, model: Predictor, coordinates: Coordinates, readings: Readings, listener: Listener
    ) -> None:
        self.model, self.coordinates, self.readings = model, coordinates, readings
        self.listener, self._refusal = listener, ""
        self._known: dict[bytes, Floats] = {}
        # The root of the tolerance balances a forward difference's two errors.
        self._step = float(np.clip(np.sqrt(model.rtol), 1e-5, 1e-2))
        self.resolution = 3 * model.rtol * readings.size

    def predict(self, point: Floats) -> Floats:
        """NaN where the model refuses the values, which makes the descent take a shorter step."""
        if (key := point.tobytes()) not in self._known:
            values = self.coordinates.values(point)
            try:
                self._known[key] = self.model(values)
            except (InputError, SolveError) as error:
                self._known[key], self._refusal = np.full(len(self.readings), np.nan), str(error)
            self.listener(values, self._known[key])
        return self._known[key]

    def misfit(self, point: Floats) -> float:
        """Infinite where the model fails."""
        with np.errstate(over="ignore"):
            misfit = self.readings.misfit(self.predict(point))
        return misfit if misfit < _OVERFLOW * self.readings.size else np.inf

    def improve(self, point: Floats, rtol: float) -> bool:
        """Make the model accurate to `rtol` here; true if that may have changed a prediction."""
        rtol = max(min(rtol, ROUGH_RTOL), self.model.rtol)
        if changed := self.model.improve(self.coordinates.values(point), rtol):
            self._known.clear()
        return changed

    def linearise(
        self, point: Floats, function: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """A function's value and its Jacobian, by forward differences or else by backward ones."""
        here, lower, upper = function(point), self.coordinates.lower, self.coordinates.upper
        steps = self._step * np.maximum(self.coordinates.sizes(point), _LEAST_SIZE)
        columns = np.zeros((len(point), len(here)))
        for column, step in zip(columns, np.diag(steps), strict=True):
            for moved in (point + step, point - step):
                is_inside = (lower <= moved).all() and (moved <= upper).all()
                if is_inside and np.isfinite(there := function(moved)).all():
                    column[:] = (there - here) / (moved - point).sum()
                    break
        return here, columns.T

    def settle(self, optimum: Optimum) -> Optimum:
        """The optimum, once the model's error there is small against the residuals."""
        readings = self.readings
        for _ in range(_MOST_ROUNDS):
            earlier = optimum
            # A change of one residual's size moves no parameter by more than its standard error.
            scatter = readings.scatter(earlier.predicted)
            if not self.improve(earlier.point, _SMALL_GAIN * scatter / readings.size):
                return optimum
            there = self.predict(earlier.point)
            change = readings.norm(there - earlier.predicted)
            if change < _NEGLIGIBLE * scatter + self.resolution:
                return replace(earlier, predicted=there)
            optimum = self.descend(earlier.point)
            # So near to where it is exact, the model's error is a small part of the last change.
            if max(change, readings.norm(optimum.predicted - there)) < scatter:
                return optimum
        raise SolveError("The fit does not settle. Hold a parameter fixed, or add readings.")

    def descend(self, start: Floats, known: Optimum | None = None) -> Optimum:
        """The minimum below the start; or the `known` one, as soon as it is clearly that."""
        from scipy.optimize import least_squares

        if not np.isfinite(self.misfit(start)):
            raise SolveError(f"The model fails where the search starts. {self._refusal}")
        readings, bounds = self.readings, (self.coordinates.lower, self.coordinates.upper)
        if not len(start):
            return Optimum(start, self.predict(start), np.zeros((len(readings), 0)))
        latest: list[Optimum] = []

        def residuals(step: Floats) -> Floats:
            point = np.clip(start + (step - 1), *bounds)
            if not np.isfinite(self.misfit(point)):
                return np.full(len(readings), np.nan)
            return -readings.residuals(self.predict(point)) / readings.size

        def jacobian(step: Floats) -> Floats:
            point, self._refusal = np.clip(start + (step - 1), *bounds), ""
            is_near = known and np.abs(point - known.point).max() < _SAME_BASIN
            if known and is_near and self.misfit(point) >= readings.misfit(known.predicted):
                latest.append(known)
                raise StopIteration
            predicted, slopes = self.linearise(point, self._finite)
            slopes *= readings.weights[:, None]
            latest.append(Optimum(point, predicted, slopes, False, self._refusal))
            if self._is_stationary(latest[-1]):
                raise StopIteration
            return slopes / readings.size

        # SciPy's first trust region is as large as the start, so the steps are counted from 1.
        # Its own tolerances are tight, and end only a descent that makes no headway.
        try:
            with np.errstate(all="ignore"):
                converged = least_squares(
                    residuals,
                    np.ones(len(start)),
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

    def _finite(self, point: Floats) -> Floats:
        return self.predict(point) * (1 if np.isfinite(self.misfit(point)) else np.nan)

    def _is_stationary(self, optimum: Optimum) -> bool:
        """Whether no step within the bounds would gain more than a sliver of a standard error.

        SciPy's own tests know nothing of the noise, and spend as many solves again.
        """
        from scipy.optimize import lsq_linear

        readings, coordinates = self.readings, self.coordinates
        residuals = readings.residuals(optimum.predicted) / readings.size
        jacobian = optimum.jacobian / readings.size
        bounds = (coordinates.lower - optimum.point, coordinates.upper - optimum.point)
        near = np.maximum(bounds[0], -_LONGEST_STEP), np.minimum(bounds[1], _LONGEST_STEP)
        step = lsq_linear(jacobian, residuals, near, method="bvls", tol=1e-30).x
        # A parameter that is on its way to a bound has to arrive there.
        meets_bound = np.isclose(step, bounds, rtol=1e-9, atol=0).any(axis=0)
        arrives = meets_bound & (np.abs(step) > ON_BOUND / 2)
        small = _SMALL_GAIN * readings.scatter(optimum.predicted) / readings.size
        is_small = np.linalg.norm(jacobian @ step) <= small + self.model.rtol / 10
        return bool(is_small) and not arrives.any()
