"""The right-hand side a(v, φᵢ) of the Ritz projection, for data given only by their values."""

import warnings

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.problem.datum import vanishes
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.loads import (
    DofSum,
    in_measure,
    load_vector,
    measure_degree,
    moments,
)
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.map import Constraints
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.quadrature.roughness import INSET
from fracdolfinx.space.quadrature.rule import adapted_rule, jumps_inside
from fracdolfinx.space.terms.stiffness import Stiffness
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, collective

_STEP = 1e-5  # of central differences, in the reference cell
_JUMP = 1e-4  # of the data's size: a larger gap between two cells' values at a node is a jump
_MISS = 1e-2  # of the data's size: a smaller miss of a constraint hardly shows in the solution


def energy_load(assembler: Assembler, v: Field, stiffness: Stiffness) -> Floats:
    """a(v, φᵢ) at t = 0 and without the flow, on this rank's own dofs."""
    space, equation = assembler.space, stiffness.equation
    element, load = space.ufl_element().basix_element, DofSum(space)
    k = assembler.field(equation.diffusivity, "diffusivity", matrix=True)
    centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0)
    box = not space.mesh.ufl_cell().is_simplex

    def flux(at: Samples) -> Floats:
        # Differences stay inside the cell, since the gradient may jump at its border.
        clearance = np.minimum(at.points, 1 - (at.points if box else at.points.sum(-1)[..., None]))
        near = clearance.min(axis=-1, keepdims=True) < _STEP
        points = at.points + 5 * _STEP * near * (centre - at.points)
        steps = _STEP * np.eye(len(centre))
        rises = [v(at.cells, points + step) - v(at.cells, points - step) for step in steps]
        gradient = (np.stack(rises, axis=-1)[..., None, :] @ at.inverse_jacobians) / (2 * _STEP)
        values = k(at.cells, at.points)
        product = gradient @ values if k.shape else gradient * values[..., None, None]
        return np.moveaxis(product[..., 0, :], -1, 0)

    degree = element.degree - 1 + measure_degree(space)
    for batch in adapted_rule(v.derived(flux, (v.cell_map.gdim,)), degree):
        weights = in_measure(space, v, batch)
        inverse = v.cell_map.inverse_jacobians(batch.cells, batch.points)
        pulled_back = (inverse @ batch.values[..., None])[..., 0]
        for axis, slopes in enumerate(tabulate(element, batch.points, 1)[1:]):
            load.add(batch.cells, moments(weights * pulled_back[..., axis], slopes))
    vector = load.total()

    for part, datum in [(None, equation.reaction), *stiffness.robin.items()]:
        if vanishes(datum):
            continue
        field = assembler.field(datum, "Robin coefficient" if part else "reaction")

        def product(at: Samples, field: Field = field) -> Floats:
            return field(at.cells, at.points, 0, at.facet) * v(at.cells, at.points)

        facets = part.pieces(space.mesh) if part else None
        vector += load_vector(space, v.derived(product), over=facets)
    return vector


def check_gradient(space: fem.FunctionSpace, v: Field, constraints: Constraints) -> None:
    """Refuse data that jump, and warn of those that miss the Dirichlet values."""
    comm, element = space.mesh.comm, space.ufl_element().basix_element
    means = fem.Function(space)
    nodes = Nodes.everywhere(space)
    means.x.array[nodes.dofs] = nodes.values(v, inset=INSET)
    means.x.scatter_forward()
    centre = basix.geometry(space.mesh.basix_cell()).mean(axis=0)
    points = np.vstack([element.points + INSET * (centre - element.points), centre])
    extremes = np.zeros(3)
    with collective(comm):
        for block in blocks(owned_cells(space.mesh)):
            values = v(np.arange(block.start, block.stop), points)
            gaps = values[:, :-1] - means.x.array[space.dofmap.list[block]]
            extremes[:2] = np.fmax(extremes[:2], [np.abs(values).max(), np.abs(gaps).max()])
    values = means.x.array[nodes.dofs]
    misses = values - constraints.nodal(constraints.restrict(values), 0.0)
    extremes[2] = np.abs(misses).max(initial=0)
    comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    size, gap, miss = extremes
    if gap > _JUMP * size or jumps_inside(v):
        raise no_gradient("jump")
    if miss > _MISS * size:
        warnings.warn(
            f"The initial data miss the Dirichlet values or the periodicity by up to {miss:.3g}, "
            "so their Ritz projection does not converge to them. Use the projection 'l2'.",
            stacklevel=1,
        )


def no_gradient(reason: str) -> InputError:
    return InputError(
        f"The Ritz projection needs a gradient, but the initial data {reason}. "
        "Use the projection 'l2'."
    )
