"""Where each boundary condition holds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, exterior_facet_indices

from fracdolfinx.mesh.tags import tagged_entities
from fracdolfinx.problem.boundary import Where
from fracdolfinx.problem.equation import BoundaryCondition
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces, whole_facets
from fracdolfinx.support.arrays import Indices, Mask
from fracdolfinx.support.errors import InputError, collective


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """This rank's own `entities` of dimension `dim` in a part of the boundary.

    Attributes:
        condition: The number of the condition that holds there.
        cells: A cell of each entity.
        numbers: The number of each entity in that cell.
    """

    condition: int
    dim: int
    entities: Indices
    cells: Indices
    numbers: Indices

    @classmethod
    def joined(cls, parts: Sequence["BoundaryPart"]) -> "BoundaryPart":
        arrays = zip(*((each.entities, each.cells, each.numbers) for each in parts), strict=True)
        return cls(-1, parts[0].dim, *map(np.concatenate, arrays))

    def __getitem__(self, keep: Mask | Indices) -> "BoundaryPart":
        return BoundaryPart(
            self.condition, self.dim, self.entities[keep], self.cells[keep], self.numbers[keep]
        )

    def is_in(self, other: "BoundaryPart") -> Mask:
        """Which of the entities the other part has too, and with the same cell."""
        ours, theirs = (
            (each.cells.astype(np.int64) << 32) + each.entities for each in (self, other)
        )
        return np.isin(ours, theirs) & (self.dim == other.dim)

    def nodes(self, space: fem.FunctionSpace) -> Indices:
        """The local numbers of the nodes on each entity."""
        closures = np.array(space.element.basix_element.entity_closure_dofs[self.dim])
        return space.dofmap.list[self.cells[:, None], closures[self.numbers]]

    def pieces(self, mesh: Mesh) -> list[Pieces]:
        return whole_facets(mesh, self.cells, self.numbers)


def boundary_part(mesh: Mesh, dim: int, entities: Indices, condition: int = -1) -> BoundaryPart:
    return BoundaryPart(condition, dim, entities, *_in_cells(mesh, dim, entities))


def outer_facets(mesh: Mesh) -> Indices:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def place_conditions(
    domain: Mesh | MeshData, conditions: list[BoundaryCondition], outside: Indices
) -> list[BoundaryPart]:
    """Where the conditions hold, weakest first, so that no two share a facet. Collective.

    Args:
        outside: This rank's facets on the boundary, without those of periodic sides.
    """
    mesh = getattr(domain, "mesh", domain)
    facet_dim, periodic = mesh.topology.dim - 1, np.setdiff1d(outer_facets(mesh), outside)
    ranked = sorted(enumerate(conditions), key=lambda pair: pair[1].on is not None)
    parts, taken = [], np.zeros(0, dtype=np.int32)
    for number, condition in reversed(ranked):
        for name, dim, entities in named_entities(domain, condition.on, outside):
            if dim == facet_dim and mesh.comm.allreduce(int(np.isin(entities, periodic).sum())):
                raise InputError(
                    f"{name} lies on a periodic side, which takes no condition. Remove the "
                    "condition, or take that axis out of `periodic`."
                )
            inner = len(entities) if dim < facet_dim else len(np.setdiff1d(entities, outside))
            if not condition.is_dirichlet and mesh.comm.allreduce(inner):
                raise InputError(
                    f"{name} is not made of facets on the outside of the mesh, so it can only take "
                    "a Dirichlet condition. Use that, or name an outer boundary."
                )
            if dim == facet_dim:
                entities, taken = np.setdiff1d(entities, taken), np.union1d(taken, entities)
            if mesh.comm.allreduce(len(entities)):
                parts.append(boundary_part(mesh, dim, entities, number))
    return parts[::-1]


def named_entities(
    domain: Mesh | MeshData, on: Where, outside: Indices
) -> Iterator[tuple[str, int, Indices]]:
    """For each part that `on` names: what to call it, its dimension, and this rank's entities."""
    mesh = getattr(domain, "mesh", domain)
    facet_dim = mesh.topology.dim - 1
    if on is None:
        yield "The boundary", facet_dim, outside
        return
    for part in on if isinstance(on, list | tuple) else [on]:
        if callable(part):
            dim, entities = facet_dim, outside[_satisfying(mesh, outside, part)]
        elif isinstance(part, str | int | np.integer) and not isinstance(part, bool):
            dim, entities = tagged_entities(domain, part if isinstance(part, str) else int(part))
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
        yield name, dim, entities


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
