"""Load vectors bᵢ = (f, φᵢ). They hold this rank's own dofs, with every rank's share added."""

import numpy as np
from dolfinx import fem, la

from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.coordinates import COORDINATES, coordinates_of, measure_weight
from fracdolfinx.mesh.geometry.location import locate
from fracdolfinx.problem.datum import Masses
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.rule import Batch, adapted_rule
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import collective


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


def in_measure(space: fem.FunctionSpace, field: Field, batch: Batch) -> Floats:
    """The batch's weights in the measure of the space's coordinates."""
    if (coordinates := coordinates_of(space)) == "cartesian":
        return batch.weights
    radii = field.cell_map.points(batch.cells, batch.points)[0]
    return batch.weights * measure_weight(coordinates, radii)


def measure_degree(space: fem.FunctionSpace) -> int:
    """What the measure adds to the polynomial degree of an integrand."""
    return COORDINATES[coordinates_of(space)][1]


def load_vector(
    space: fem.FunctionSpace, field: Field, t: float = 0.0, over: list[Pieces] | None = None
) -> Floats:
    """∫ f φᵢ over the cells, or `over` some facets."""
    element, load = space.ufl_element().basix_element, DofSum(space)
    for batch in adapted_rule(field, element.degree + measure_degree(space), t, over=over):
        basis = tabulate(element, batch.points)[0]
        load.add(batch.cells, moments(in_measure(space, field, batch) * batch.values, basis))
    return load.total()


def point_load(space: fem.FunctionSpace, masses: Masses, factor: Field) -> Floats:
    """Σₖ wₖ factor(xₖ) φᵢ(xₖ). Each mass counts once, on whatever borders it lies."""
    mine, cells, points = locate(space.mesh, masses.points, f"point of the {factor.name}")
    weights, load = np.array(masses.weights)[mine, None], DofSum(space)
    with collective(space.mesh.comm):
        if len(cells):
            basis = tabulate(space.ufl_element().basix_element, points)[0]
            load.add(cells, weights * factor(cells, points[:, None]) * basis)
    return load.total()
