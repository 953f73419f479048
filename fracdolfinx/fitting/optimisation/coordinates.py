"""The coordinates in which a fit searches: a step of 1 is a large change in any of them."""

from collections.abc import Mapping

import numpy as np

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.arrays import Floats, Mask

# The factor by which a positive parameter may leave its guess. It keeps the trials finite.
_RANGE = 1e12
# Bounds that are further apart than this factor say little of a parameter's size.
_WIDE = 100
# Narrow bounds lie so many units apart, so that a first step of 1 stays between them.
_UNITS = 4
# A coordinate this near to its bound has arrived there.
_ON_BOUND = 1e-4


class Coordinates:
    """The logarithm of a positive parameter, and any other over its size. The guess is the origin.

    Attributes:
        names: Those of the parameters that are fitted.
        logarithmic: Which of them are positive, with bounds more than two decades apart.
        lower: The least coordinates.
        upper: The greatest coordinates.
        is_open: Which have no narrow bounds, so that their own size is their only scale.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.parameters = dict(parameters)
        self.names = [name for name, each in parameters.items() if each.fitted]
        rows = [(p.guess, p.min, p.max) for p in parameters.values() if p.fitted]
        self._guess, self._min, self._max = np.reshape(rows, (-1, 3)).T
        self.logarithmic: Mask = (self._min >= 0) & (self._max > _WIDE * self._min)
        width = self._max - self._min
        size = np.where(self._guess != 0, np.abs(self._guess), 1.0)
        is_narrow = np.isfinite(width) & ((width <= _WIDE * size) | (self._guess == 0))
        self._unit = np.where(is_narrow, width / _UNITS, size)
        reach = np.where(self.logarithmic, np.log(_RANGE), np.inf)
        self.lower = np.maximum(self._from_values(self._min), -reach)
        self.upper = np.minimum(self._from_values(self._max), reach)
        self.is_open: Mask = self.upper - self.lower > _UNITS + 1

    def __len__(self) -> int:
        return len(self.names)

    def point(self, values: Mapping[str, float]) -> Floats:
        """The coordinates of the values, moved into the bounds."""
        given = np.array([values[name] for name in self.names])
        return np.clip(self._from_values(given), self.lower, self.upper)

    def values(self, point: Floats) -> Values:
        """All parameters at a point, those that are held too. None lies outside its bounds."""
        with np.errstate(over="ignore", invalid="ignore"):
            linear = self._guess + self._unit * point
            free = np.where(self.logarithmic, self._guess * np.exp(point), linear)
        free = np.where(point == self._from_values(self._max), self._max, free)
        free = np.clip(free, self._min, self._max)
        held = {name: each.guess for name, each in self.parameters.items()}
        return held | dict(zip(self.names, free.tolist(), strict=True))

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each parameter by its coordinate."""
        return np.where(
            self.logarithmic, self._guess * np.exp(point * self.logarithmic), self._unit
        )

    def sizes(self, point: Floats) -> Floats:
        """The size of each parameter in units of its coordinate, or 1 between narrow bounds."""
        values = self.values(point)
        sizes = np.abs([values[name] for name in self.names]) / self.slopes(point)
        return np.where(self.is_open, sizes, 1)

    def on_bound(self, point: Floats) -> Mask:
        return np.minimum(point - self.lower, self.upper - point) < _ON_BOUND

    def scattered(self, count: int, decades: float) -> Floats:
        """Points spread evenly over narrow bounds, or else over some `decades` about the guess."""
        # Multiples of the powers of the generalised golden ratio fill a cube evenly. SciPy's qmc
        # would too, but importing scipy.stats takes as long as some thirty trials.
        ratio = 2.0
        for _ in range(30):
            ratio = (1 + ratio) ** (1 / (len(self) + 1))
        cube = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1, len(self) + 1))) % 1
        low = np.maximum(self.lower, -np.log(10) * decades)
        high = np.minimum(self.upper, np.log(10) * decades)
        multiples = self._guess * 10 ** (decades * (2 * cube - 1))
        is_wide = ~self.logarithmic & (self._guess != 0) & self.is_open
        points = np.where(is_wide, self._from_values(multiples), low + (high - low) * cube)
        return np.clip(points, self.lower, self.upper)

    def _from_values(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithms = np.log(values / self._guess)
        return np.where(self.logarithmic, logarithms, (values - self._guess) / self._unit)
