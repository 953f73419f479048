"""Norms of piecewise polynomials, cell by cell, to the few digits that an estimate needs."""

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cell_map import CellMap, tabulate
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.support.arrays import Floats


class CellNorms:
    """For the element of a space on this rank's own cells, each with the Jacobian of its centre.

    A function is given by its nodal values: (cells, nodes, components).

    Attributes:
        nodes: The element's nodes in the reference cell.
        volumes: Those of the cells, in the measure of the `coordinates`.
    """

    def __init__(self, space: fem.FunctionSpace, coordinates: str) -> None:
        mesh, element = space.mesh, space.ufl_element().basix_element
        self.nodes, self._dofs = element.points, space.dofmap.list[: owned_cells(mesh)]
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * element.degree)
        table = tabulate(element, points, 1)
        products = np.einsum(
            "q,aqi,bqj->abij", weights / weights.sum(), table, table, optimize=True
        )
        self._mass, self._stiffness = products[0, 0], products[1:, 1:]
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        at = Samples(CellMap(mesh), np.arange(len(self._dofs)), centre)
        self.volumes = at.volumes(coordinates)[:, 0] * weights.sum()
        inverses = at.inverse_jacobians[:, 0]
        self._metric = inverses @ inverses.mT * self.volumes[:, None, None]

    def nodal(self, u: fem.Function) -> Floats:
        """The nodal values of a function in the space."""
        return u.x.array.reshape(-1, u.function_space.dofmap.bs)[self._dofs]

    def squares(self, values: Floats) -> Floats:
        """∫u², by cell and component."""
        return self.volumes[:, None] * _form(values, self._mass, values).clip(0)

    def gradient_products(self, first: Floats, second: Floats) -> Floats:
        """∫∇u·∇v, by cell and component."""
        first, second = first - first[:, :1], second - second[:, :1]  # lest constants cancel
        pairs = np.ndindex(self._metric.shape[1:])
        return sum(  # type: ignore[return-value]
            self._metric[:, a, b, None] * _form(first, self._stiffness[a, b], second)
            for a, b in pairs
        )

    def gradient_squares(self, values: Floats) -> Floats:
        """∫|∇u|², by cell and component."""
        return self.gradient_products(values, values).clip(0)

    def of_basis(self) -> Floats:
        """∫|∇φᵢ|², by cell and node."""
        return np.einsum("cab,abii->ci", self._metric, self._stiffness)


def _form(first: Floats, matrix: Floats, second: Floats) -> Floats:
    return np.einsum("cik,cki->ck", first, np.tensordot(second, matrix, (1, 1)))
