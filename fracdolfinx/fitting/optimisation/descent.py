"""From one start to the minimum below it, by the method of Levenberg and Marquardt.

SciPy solves each step's bounded linear problem. Its `least_squares` is not used, since it knows
nothing of the noise, and creeps along the curved valleys that correlated parameters make.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.optimisation.coordinates import Coordinates
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

type Listener = Callable[[Values, Floats], None]
"""Is told the values and the predictions of every trial."""

# A descent ends when no step would move the fit by this share of a standard error.
_SMALL_GAIN = 0.03
# The longest step, in coordinates, for which the linearised model is asked what it would gain.
_LONGEST_STEP = 3
# A step that keeps more than the first share of its promised gain doubles the trust region, and
# one that keeps less than the second shrinks it. These are the textbook's values.
_GOOD_STEP, _POOR_STEP = 0.75, 0.25
# So many trials may bend one step back into its valley. More would cost as much as a Jacobian.
_CORRECTIONS = 3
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
        if not np.isfinite(self.misfit(start)):
            raise SolveError(f"The model fails where the search starts. {self._refusal}")
        readings, point, radius = self.readings, start, 1.0
        for _ in range(30 + 10 * len(start)):
            is_near = known and np.abs(point - known.point).max() < _SAME_BASIN
            if known and is_near and self.misfit(point) >= readings.misfit(known.predicted):
                return known
            self._refusal = ""
            predicted, slopes = self.linearise(point, self._finite)
            here = Optimum(
                point, predicted, readings.weights[:, None] * slopes, True, self._refusal
            )
            if self._is_stationary(here):
                if self.misfit(point := self._off_plateau(here)) >= self.misfit(here.point):
                    return here
                radius = 1.0
            while self.misfit(point) >= self.misfit(here.point):
                if radius < self._step / 100:  # the model's errors hide any further gain
                    return replace(here, refusal=self._refusal)
                point, radius = self._advance(here, radius)
        return replace(here, converged=False)

    def _advance(self, here: Optimum, radius: float) -> tuple[Floats, float]:
        """Try a step within the trust region. Return its end, and the region's next radius."""
        readings, residuals = self.readings, self.readings.residuals(here.predicted)
        step = self._linear_step(here.point, here.jacobian, residuals, radius)
        point, length = self._clipped(here.point + step), float(np.linalg.norm(step))
        expected = residuals - here.jacobian @ step
        promised = residuals @ residuals - expected @ expected
        if not promised > 0:
            return here.point, 0

        def share_kept(point: Floats) -> float:
            return (residuals @ residuals - self.misfit(point) ** 2) / promised

        if (kept := share_kept(point)) > 2 - _GOOD_STEP:
            # Large residuals make the linear step fall short. The parabola along it says how far.
            longer = self._clipped(here.point + step / max(2 - kept, _POOR_STEP))
            point = min(point, longer, key=self.misfit)
        # In a curved valley a straight step ends on its side. Steps across it lead back to the
        # floor, on a Jacobian that each trial updates as in Broyden's method.
        across = np.eye(len(step)) - np.outer(step, step) / length**2
        jacobian, latest = here.jacobian @ across, point
        for _ in range(_CORRECTIONS):
            if share_kept(point) > _GOOD_STEP or not np.isfinite(self.misfit(latest)):
                break
            miss = readings.residuals(self.predict(latest))
            back = across @ self._linear_step(latest, jacobian, miss, length / 2)
            left = miss - jacobian @ back
            if self.misfit(point) ** 2 - left @ left < _POOR_STEP * promised or not back.any():
                break
            latest = self._clipped(latest + back)
            surprise = left - readings.residuals(self.predict(latest))
            jacobian = jacobian + np.outer(surprise, back) / (back @ back)
            point = min(point, latest, key=self.misfit)
        if (kept := share_kept(point)) < _POOR_STEP:
            return point, length / 3
        return point, max(radius, 2 * length) if kept > _GOOD_STEP else length

    def _linear_step(
        self, point: Floats, jacobian: Floats, target: Floats, radius: float
    ) -> Floats:
        """The step within the bounds and the radius whose linear effect best meets the target."""
        from scipy.optimize import lsq_linear

        bounds = self.coordinates.lower - point, self.coordinates.upper - point
        factor, triangle = np.linalg.qr(jacobian / (size := np.linalg.norm(target) or 1))
        projected = np.r_[factor.T @ target / size, np.zeros(len(point))]
        # The least damping keeps a parameter with no effect where it is.
        damping = _SMALL_GAIN / np.sqrt(len(target)) / _LONGEST_STEP / 10
        while True:
            matrix = np.vstack([triangle, damping * np.eye(len(point))])
            step = lsq_linear(matrix, projected, bounds, method="bvls", tol=1e-30).x
            if (length := np.linalg.norm(step)) <= radius:
                return step
            damping *= max(np.sqrt(length / radius), 1.1)

    def _off_plateau(self, here: Optimum) -> Floats:
        """Where to go if a positive parameter is too small to act, and should be larger.

        Its logarithm then has no pull, but the predictions are still linear in its value.
        """
        readings, lengths = self.readings, np.linalg.norm(here.jacobian, axis=0)
        scatter, residuals = readings.scatter(here.predicted), readings.residuals(here.predicted)
        is_tiny = self.coordinates.logarithmic & (lengths > 0) & (lengths < scatter)
        if not is_tiny.any():
            return here.point
        factors = np.where(is_tiny, readings.variation / np.where(is_tiny, lengths, 1), 1)
        step = factors * self._linear_step(here.point, here.jacobian * factors, residuals, 1)
        if np.linalg.norm(here.jacobian @ step) < scatter or (step[is_tiny] < 0).any():
            return here.point
        return self._clipped(here.point + np.where(is_tiny, np.log1p(np.abs(step)), step))

    def _clipped(self, point: Floats) -> Floats:
        return np.clip(point, self.coordinates.lower, self.coordinates.upper)

    def _finite(self, point: Floats) -> Floats:
        return self.predict(point) * (1 if np.isfinite(self.misfit(point)) else np.nan)

    def _is_stationary(self, here: Optimum) -> bool:
        """Whether no step within the bounds would gain more than a sliver of a standard error."""
        readings, coordinates = self.readings, self.coordinates
        if not len(coordinates):
            return True
        residuals = readings.residuals(here.predicted)
        step = self._linear_step(here.point, here.jacobian, residuals, _LONGEST_STEP)
        # A parameter that is on its way to a bound has to arrive there.
        if (coordinates.on_bound(here.point + step) & ~coordinates.on_bound(here.point)).any():
            return False
        small = _SMALL_GAIN * readings.scatter(here.predicted) + self.resolution / 30
        return bool(np.linalg.norm(here.jacobian @ step) <= small)
