"""Values at fixed points."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.linalg.rows import Rows
from fracdolfinx.observation.functionals import point_rows
from fracdolfinx.support.arrays import Floats


class Probes:
    """Sensors: `Probes(function_space, points)(u)` is u at the points, on every rank.

    Args:
        function_space: A Lagrange space. With species, each probe has a row of their values.
        points: One row of coordinates for each probe, the same on every rank.
    """

    def __init__(self, function_space: fem.FunctionSpace, points: ArrayLike) -> None:
        points = np.array(points, dtype=float)
        rows = point_rows(function_space, np.atleast_2d(points) if points.size else [], "probe")
        self._rows = Rows(function_space.mesh.comm, rows)

    def __call__(self, u: fem.Function) -> Floats:
        return self._rows(u.x.array.reshape(-1, *u.ufl_shape).T).T
