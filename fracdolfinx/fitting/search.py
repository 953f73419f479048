"""The search for the best α and factor, by SciPy's least squares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fracdolfinx.fitting.models import RepeatedSolves, SharedBasis
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import SolveError

# The search runs in α and the logarithm of the factor.
BOUNDS = np.array([[0.01, np.log(1e-12)], [1.0, np.log(1e12)]])
_DECADES = [-11, -9, -8, -7, *np.arange(-6, 3, 0.5), 3, 4, 6]
_MOST_ROUNDS = 20
# A fit that misses the readings by more than this part of their size prompts a wider search.
_POOR = 0.035


class Search:
    """Least squares on the model as it stands, in turn with making the model accurate there."""

    def __init__(self, model: RepeatedSolves, readings: Readings, free: Mask, bar: Any) -> None:
        self._model, self._readings, self._free, self._bar = model, readings, free, bar
        self._latest: tuple[Floats, Floats] | None = None

    def run(self, guess: Floats) -> tuple[Floats, Floats]:
        """The optimum, and the Jacobian of the misfits there."""
        guess = np.where(self._free, np.clip(guess, *BOUNDS), guess)
        cheap = isinstance(self._model, SharedBasis)
        self._improve(guess, roughly=True)
        # Far from the optimum the readings hardly change, so a grid picks the start.
        grid = ([0.25, 0.55, 0.85], _DECADES) if cheap else ([guess[0]], [-4, -2, -1, 1])
        point = self._settle(min([guess, *self._dips(guess, *grid)], key=self._cost))
        if self._cost(point) > _POOR * self._readings.size:
            point = self._look_elsewhere(point, starts=8 if cheap else 2)
        for _ in range(_MOST_ROUNDS):
            self._improve(point, roughly=False)
            point, result = self._descend(point)
            if result.success and not self._improve(point, roughly=False):
                return point, result.jac
        raise SolveError("The fit does not settle. Fix one parameter, or add readings.")

    def predict(self, point: Floats) -> Floats:
        if self._latest is None or not np.array_equal(point, self._latest[0]):
            self._latest = point, self._model(float(point[0]), float(np.exp(point[1])))
            self._bar.update()
        return self._latest[1]

    def _look_elsewhere(self, point: Floats, starts: int) -> Floats:
        """The point may be a local minimum, with the model too crude elsewhere to show a better."""
        for decade in range(-6, 7) if self._free[1] else ():
            self._improve(np.array([0.7, decade * np.log(10)]), roughly=True)
        alphas = np.linspace(0.1, 0.95, starts)
        dips = sorted(self._dips(point, alphas, _DECADES), key=self._cost)
        return min([point, *map(self._settle, dips[:starts])], key=self._cost)

    def _dips(
        self, point: Floats, alphas: Iterable[float], decades: Sequence[float]
    ) -> list[Floats]:
        """For each α of a grid, the two factors that are best among their neighbours."""
        dips = []
        for alpha in alphas if self._free[0] else [point[0]]:
            row = [np.array([alpha, np.log(10) * d]) for d in (decades if self._free[1] else [0])]
            costs = np.array([np.inf, *map(self._cost, row), np.inf])
            low = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] <= costs[2:]))
            dips += [row[index] for index in low[costs[low + 1].argsort()[:2]]]
        return dips

    def _settle(self, point: Floats) -> Floats:
        for _ in range(4):
            point, _ = self._descend(point)
            if not self._improve(point, roughly=True):
                break
        return point

    def _improve(self, point: Floats, *, roughly: bool) -> bool:
        if changed := self._model.improve(
            float(point[0]), float(np.exp(point[1])), roughly=roughly
        ):
            self._latest = None
        return changed

    def _misfits(self, point: Floats) -> Floats:
        return self._readings.misfits(self.predict(point))

    def _cost(self, point: Floats) -> float:
        return float(np.linalg.norm(self._misfits(point)))

    def _descend(self, start: Floats) -> tuple[Floats, Any]:
        from scipy.optimize import least_squares

        def placed(unknowns: Floats) -> Floats:
            point = start.copy()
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
            start[self._free],
            jacobian,
            bounds=BOUNDS[:, self._free],
            x_scale=np.array([0.2, 1])[self._free],
            xtol=self._model.step / 100,
            gtol=1e-13,
            ftol=1e-9,
            max_nfev=50,
        )
        return placed(result.x), result
