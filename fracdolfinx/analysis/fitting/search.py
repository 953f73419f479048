"""The search for the best α and factor, by SciPy's least squares."""

import itertools
from typing import Any

import numpy as np

from fracdolfinx.analysis.fitting.models import RepeatedSolves, SharedBasis
from fracdolfinx.analysis.fitting.readings import Readings
from fracdolfinx.arrays import Floats, Mask
from fracdolfinx.errors import SolveError

# The search runs in α and the logarithm of the factor.
BOUNDS = np.array([[0.01, np.log(1e-12)], [1.0, np.log(1e12)]])
_MOST_ROUNDS = 20
# A fit that misses the readings by more than this part of their size prompts a wider search.
_POOR = 0.05


class Search:
    """Least squares on the model as it stands, in turn with making the model accurate there."""

    def __init__(
        self, model: RepeatedSolves, readings: Readings, guess: Floats, free: Mask, bar: Any
    ) -> None:
        self._model, self._readings, self._free, self._bar = model, readings, free, bar
        self.point = np.where(free, np.clip(guess, *BOUNDS), guess)
        self._latest = (np.full(2, np.nan), np.empty(0))

    def run(self) -> Floats:
        """Move `point` to the optimum, and return the Jacobian there."""
        self._improve(self.point, roughly=True)
        jacobian = self._explore(widely=isinstance(self._model, SharedBasis))
        if np.linalg.norm(self._misfits(self.point)) > _POOR * self._readings.size:
            # Perhaps a local minimum, and the model too crude elsewhere to show the true one.
            for decade in range(-6, 7) if self._free[1] else ():
                self._improve(np.array([0.7, decade * np.log(10)]), roughly=True)
            jacobian = self._explore(widely=True)
        for _ in range(_MOST_ROUNDS):
            if not self._improve(self.point, roughly=False):
                return jacobian
            jacobian = self._descend()
        raise SolveError("The fit does not settle. Fix one parameter, or start from another guess.")

    def predict(self, point: Floats) -> Floats:
        if not np.array_equal(point, self._latest[0]):
            self._latest = point, self._model(float(point[0]), float(np.exp(point[1])))
            self._bar.update()
        return self._latest[1]

    def _improve(self, point: Floats, *, roughly: bool) -> bool:
        alpha, scale = float(point[0]), float(np.exp(point[1]))
        if changed := self._model.improve(alpha, scale, roughly=roughly):
            self._latest = (np.full(2, np.nan), np.empty(0))
        return changed

    def _misfits(self, point: Floats) -> Floats:
        return self._readings.misfits(self.predict(point))

    def _explore(self, *, widely: bool) -> Floats:
        """Descend from the best point of a grid: far from the optimum, readings hardly change."""
        alphas = [0.25, 0.55, 0.85] if widely and self._free[0] else [self.point[0]]
        decades = [-12, -10, -8, -7, *np.arange(-6, 3, 0.5), 3, 4, 6] if widely else [-4, -2, -1, 1]
        grid = itertools.product(alphas, np.log(10) * np.array(decades) if self._free[1] else [0])
        starts = [self.point, *map(np.array, grid)]
        self.point = min(starts, key=lambda start: np.linalg.norm(self._misfits(start)))
        for _ in range(_MOST_ROUNDS):
            jacobian = self._descend()
            if not self._improve(self.point, roughly=True):
                break
        return jacobian

    def _descend(self) -> Floats:
        from scipy.optimize import least_squares

        def placed(unknowns: Floats) -> Floats:
            point = self.point.copy()
            point[self._free] = unknowns
            return point

        def jacobian(unknowns: Floats) -> Floats:
            here = self._misfits(placed(unknowns))
            # Towards the middle, so that no step crosses a bound.
            steps = np.where(unknowns > 0.5, -1, 1) * self._model.step
            rises = [self._misfits(placed(unknowns + step)) - here for step in np.diag(steps)]
            return np.transpose(rises) / steps

        result = least_squares(
            lambda unknowns: self._misfits(placed(unknowns)),
            self.point[self._free],
            jacobian,
            bounds=BOUNDS[:, self._free],
            x_scale=np.array([0.2, 1])[self._free],
            xtol=self._model.step / 100,
            gtol=1e-13,
            ftol=1e-9,
            max_nfev=400,
        )
        if not result.success:
            raise SolveError("Least squares does not converge. Fix one parameter, or add readings.")
        self.point = placed(result.x)
        return result.jac
