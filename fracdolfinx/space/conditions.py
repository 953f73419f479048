"""Where each boundary condition holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, exterior_facet_indices

from fracdolfinx.mesh.tags import tagged_entities
from fracdolfinx.problem.boundary import Condition, Dirichlet, Part
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.fields import Field
from fracdolfinx.support.arrays import Indices, Mask
from fracdolfinx.support.errors import InputError, collective


@dataclass(frozen=True)
class Placed:
    """A condition on entities of dimension `dim`, each a cell and its number in that cell."""

    condition: Condition
    dim: int
    cells: Indices
    numbers: Indices


def place_conditions(problem: Problem) -> list[Placed]:
    """The problem's conditions, weakest first, so that no two share a facet. Collective."""
    mesh, facet_dim = problem.mesh, problem.mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet_dim, facet_dim + 1)
    outside = exterior_facet_indices(mesh.topology)
    conditions = sorted(problem.conditions, key=lambda condition: condition.on is not None)
    placed, taken = [], np.zeros(0, dtype=np.int32)
    for condition in reversed(conditions):
        for dim, entities in _entities(problem, condition, outside):
            if dim == facet_dim:
                entities, taken = np.setdiff1d(entities, taken), np.union1d(taken, entities)
            if mesh.comm.allreduce(len(entities)):
                placed.append(Placed(condition, dim, *_in_cells(mesh, dim, entities)))
    return placed[::-1]


def _entities(
    problem: Problem, condition: Condition, outside: Indices
) -> Iterator[tuple[int, Indices]]:
    """The entities that this rank owns in each part that `condition` names."""
    mesh, on = problem.mesh, condition.on
    facet_dim = mesh.topology.dim - 1
    if on is None:
        yield facet_dim, outside
        return
    parts: list[Part] = list(on) if isinstance(on, list | tuple) else [on]  # type: ignore[list-item]
    for part in parts:
        if callable(part):
            dim, entities = facet_dim, outside[_satisfying(mesh, outside, part)]
        elif isinstance(part, str | Integral) and not isinstance(part, bool):
            dim, entities = tagged_entities(problem.domain, part)
            entities = _owned(mesh, dim, entities)
        else:
            raise InputError(
                f"A boundary cannot be {part!r:.60}. Give a physical name or number, or a "
                "function of x."
            )
        name = "A boundary's formula" if callable(part) else f"The boundary {part!r}"
        if not mesh.comm.allreduce(len(entities)):
            raise InputError(
                f"{name} selects no facet of the boundary. Check it against the mesh's extent "
                "and tags, and leave room for rounding, as in x < 1e-9."
            )
        inner = len(entities) if dim < facet_dim else len(np.setdiff1d(entities, outside))
        if not isinstance(condition, Dirichlet) and mesh.comm.allreduce(inner):
            raise InputError(
                f"{name} is not made of facets on the outside of the mesh, so it can only take a "
                "Dirichlet condition. Use that, or name an outer boundary."
            )
        yield dim, entities


def _owned(mesh: Mesh, dim: int, entities: Indices) -> Indices:
    """This rank's own entities among those that any rank names."""
    marks = la.vector(mesh.topology.index_map(dim))
    marks.array[entities] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(marks.array[: marks.index_map.size_local])


def _in_cells(mesh: Mesh, dim: int, entities: Indices) -> tuple[Indices, Indices]:
    topology = mesh.topology
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    up, down = topology.connectivity(dim, topology.dim), topology.connectivity(topology.dim, dim)
    cells = up.array[up.offsets[entities]]
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return cells, (down.array.reshape(-1, per_cell)[cells] == entities[:, None]).argmax(axis=1)


def _satisfying(mesh: Mesh, facets: Indices, test: Callable[..., object]) -> Mask:
    """Which facets pass the test at their midpoints.

    Failing any, those that pass at all their corners: a formula for a curved boundary holds there.
    """
    field, facet_dim = Field(mesh, test, "boundary's formula"), mesh.topology.dim - 1
    if field.changes:
        raise InputError("A boundary cannot move. Take t out of the formula that selects it.")
    cells, numbers = _in_cells(mesh, facet_dim, facets)
    cell = mesh.basix_cell()
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[facet_dim])][numbers]
    for points in (corners.mean(axis=1, keepdims=True), corners):
        with collective(mesh.comm):
            values = field(cells, points) if len(cells) else np.zeros((0, 1))
            if not np.isin(values, (0, 1)).all():
                raise InputError(
                    "A boundary's formula must be true or false at each point. "
                    "Write it as a comparison, such as x < 1e-9."
                )
        if mesh.comm.allreduce(int((passing := values.all(axis=1)).sum())):
            break
    return passing
