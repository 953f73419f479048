"""Load vectors bᵢ = (f, φᵢ). They hold this rank's own dofs, with every rank's share added."""

import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.cell_map import tabulate
from fracdolfinx.mesh.location import locate
from fracdolfinx.problem.data import Data, Points
from fracdolfinx.space.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats, Indices


class DofSum:
    """Adds up values by cell and local dof, over all ranks."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._dofs = space.dofmap.list
        self._vector = la.vector(space.dofmap.index_map)

    def add(self, cells: Indices, values: Floats) -> None:
        np.add.at(self._vector.array, self._dofs.take(cells, axis=0).ravel(), values.ravel())

    def total(self) -> Floats:
        """The sums for this rank's own dofs. Collective."""
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._vector.index_map.size_local].copy()


def moments(weighted: Floats, basis: Floats) -> Floats:
    """Σ_q weighted[n, q] basis[[n,] q, k], of shape (n, k)."""
    return weighted @ basis if basis.ndim == 2 else np.einsum("nq,nqk->nk", weighted, basis)


def load_vector(
    space: fem.FunctionSpace, field: Field, t: float = 0.0, over: list[Pieces] | None = None
) -> Floats:
    """∫ f φᵢ over the cells, or `over` some facets."""
    element, load = space.ufl_element().basix_element, DofSum(space)
    for batch in adapted_rule(field, element.degree, t, over=over):
        basis = tabulate(element, batch.points)[0]
        load.add(batch.cells, moments(batch.weights * batch.values, basis))
    return load.total()


def data_load(
    domain: Mesh | MeshData,
    space: fem.FunctionSpace,
    data: Data,
    name: str,
    over: list[Pieces] | None = None,
) -> Floats:
    """The load of any data that do not depend on time, Dirac masses included."""
    if isinstance(data, Points):
        return point_load(space, data, f"point of the {name}")
    return load_vector(space, Field(domain, data, name), over=over)


def point_load(space: fem.FunctionSpace, masses: Points, name: str) -> Floats:
    """Σₖ wₖ φᵢ(xₖ). Each mass counts once, on whatever borders it lies."""
    mine, cells, points = locate(space.mesh, masses.points, name)
    load = DofSum(space)
    basis = tabulate(space.ufl_element().basix_element, points)[0]
    load.add(cells, masses.weights[mine, None] * basis)
    return load.total()
