"""Values at fixed points."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.location import locate
from fracdolfinx.support.arrays import Floats


class Probes:
    """Sensors: `Probes(function_space, points)(u)` is u at the points, on every rank.

    Args:
        function_space: A scalar Lagrange space.
        points: One row of coordinates for each probe, the same on every rank.
    """

    def __init__(self, function_space: fem.FunctionSpace, points: ArrayLike) -> None:
        mesh = function_space.mesh
        points = np.array(points, dtype=float)
        points = np.atleast_2d(points) if points.size else np.empty((0, mesh.geometry.dim))
        self._comm, self._count = mesh.comm, len(points)
        self._owned, cells, reference = locate(mesh, points, name="probe")
        self._dofs = function_space.dofmap.list[cells]
        self._basis = np.empty(self._dofs.shape)
        if len(cells):
            element = function_space.element.basix_element
            self._basis = element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]

    def __call__(self, u: fem.Function) -> Floats:
        values = np.zeros(self._count)
        values[self._owned] = np.sum(self._basis * u.x.array[self._dofs], axis=1)
        return total(self._comm, values)
