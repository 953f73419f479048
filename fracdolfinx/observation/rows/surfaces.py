"""What a flux passes through: a part of the boundary, or the border between two regions."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.mesh.tags import physical_groups
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.constraints.conditions import (
    BoundaryPart,
    boundary_part,
    named_entities,
    outer_facets,
)
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.roughness import INSET
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

_BETWEEN = "For an inner surface, name the regions on its sides: flux = { between = [a, b] }."


class Surface(NamedTuple):
    """This rank's part of a surface.

    Attributes:
        facets: Its facets on the outside of the mesh or on a border, each with the cell that the
            flux leaves.
        inner: Its other entities, by dimension. They lie in Dirichlet conditions.
    """

    facets: BoundaryPart
    inner: list[BoundaryPart]

    def within(self, part: BoundaryPart) -> BoundaryPart:
        """What it has of a part."""
        return part[part.is_in(self.facets) | part.is_in(self.inner[part.dim])]

    def midpoints(self, mesh: Mesh) -> tuple[Indices, Floats]:
        """A cell of each entity, and a point just inside it, since data may jump there."""
        corners, topology = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())
        parts = self.facets, *self.inner
        points = np.vstack([corners[np.array(topology[p.dim])].mean(1)[p.numbers] for p in parts])
        inside = points + INSET * (corners.mean(axis=0) - points)
        return np.concatenate([part.cells for part in parts]), inside[:, None]


def find_surface(placement: Placement, species: int, observation: Observation) -> Surface:
    """The surface that a flux or an outflow names. Collective."""
    domain, mesh = placement.assembler.domain, placement.space.mesh
    on: Any = getattr(observation, observation.kind)
    facet_dim, outside = mesh.topology.dim - 1, outer_facets(mesh)
    named = [np.zeros(0, dtype=np.int32) for _ in range(facet_dim + 1)]
    names = {group.name for group in physical_groups(domain)}
    if on is True or (on == "boundary" and on not in names):
        named[facet_dim] = placement.outside
    elif not observation.between:
        for _, dim, entities in named_entities(domain, on, outside):
            named[dim] = np.union1d(named[dim], entities)
    facets = boundary_part(mesh, facet_dim, np.intersect1d(named[facet_dim], outside))
    if observation.between:
        facets = placement.border(observation.between)
    named[facet_dim] = np.setdiff1d(named[facet_dim], outside)
    inner = [boundary_part(mesh, dim, entities) for dim, entities in enumerate(named)]
    for part in placement.dirichlet[species].parts:
        named[part.dim] = np.setdiff1d(named[part.dim], part.entities)
    if total(mesh.comm, sum(map(len, named))):
        raise InputError(
            f"The flux {observation.name!r} passes through the inside of the mesh. Name an outer "
            f"boundary, or an inner one that has a Dirichlet condition. {_BETWEEN}"
        )
    return Surface(facets, inner)


def check_formula(
    placement: Placement, formula: Callable[..., Any], surface: Surface, name: str, is_wall: bool
) -> None:
    """Warn if a formula, which selects outer facets only, seems to mean a surface inside the mesh.

    It does if it holds away from the facets that it selects, and either holds in no whole cell or
    selects a wall that nothing passes. Collective.
    """
    mesh = placement.space.mesh
    field, cell = Field(mesh, formula, "flux's formula"), mesh.basix_cell()
    corners = basix.geometry(cell)
    midpoints = corners[np.array(basix.topology(cell)[-2])].mean(axis=1)
    # The cells that touch a selected facet are found through the nodes of the space.
    nodes = placement.numbers(0, surface.facets)
    touched = placement.layout.remote(nodes).add(np.ones(nodes.shape))[placement.layout.rows(0)]
    cell_nodes = placement.space.dofmap.list[: owned_cells(mesh)]
    is_near = placement.layout.pattern.with_ghosts(touched)[cell_nodes].any(axis=1)
    whole = away = 0
    for block in blocks(owned_cells(mesh)):
        holds = field(np.arange(block.start, block.stop), np.vstack([corners, midpoints])) != 0
        whole += holds.all(axis=1).sum()
        away += (holds[:, len(corners) :].any(axis=1) & ~is_near[block]).sum()
    whole, away = total(mesh.comm, [whole, away])
    if away and (is_wall or not whole):
        closed = ", and nothing passes that" * is_wall
        warnings.warn(
            f"The formula of the flux {name!r} also holds inside the mesh, but the flux counts "
            f"only the outer boundary where it holds{closed}. {_BETWEEN}",
            stacklevel=1,
        )
