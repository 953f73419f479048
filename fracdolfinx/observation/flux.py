"""The flux that leaves through a boundary, ∫ (−k∇u + (w + d) u)·n.

Where a condition states (k∇u − d u)·n, that is integrated. At Dirichlet nodes it is the residual
of the discrete equation. So the fluxes and the stored amount balance to rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.tags import physical_groups
from fracdolfinx.problem.datum import NormalComponent, vanishes
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.conditions import (
    BoundaryPart,
    boundary_part,
    named_entities,
    outer_facets,
)
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.terms.sources import Source
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class _Surface(NamedTuple):
    """What a flux passes through.

    Attributes:
        outer: Its facets on the outside of the mesh.
        natural: Its facets in each part of the boundary that has no Dirichlet condition.
        shares: For each own dof, the share of its Dirichlet facets that belong to the surface.
    """

    outer: BoundaryPart
    natural: dict[BoundaryPart, BoundaryPart]
    shares: Floats | None


class Flux:
    """The flux is `weights`·u, plus `of_source` for each source, less 𝒟ⱼ of `shares`·(Mⱼu − bⱼ).

    All methods are collective. Vectors hold all of this rank's own dofs.
    """

    def __init__(self, discretization: Discretization, observation: Observation) -> None:
        self._discretization, self._assembler = discretization, discretization.assembler
        on: Any = observation.flux
        key: Any = "surface", tuple(on) if isinstance(on, list) else on, type(on)
        self._surface = self._assembler.once(key, lambda: _surface(discretization, observation))
        self.shares = self._surface.shares
        nonlinear, natural = discretization.nonlinear, self._surface.natural
        self._inflows = [nonlinear.inflow(*pair) for pair in natural.items()] if nonlinear else []

    def weights(self, t: float) -> Floats:
        assembler, stiffness = self._assembler, self._discretization.stiffness
        weights = np.zeros(self._discretization.dirichlet.nodes.size)
        if not vanishes(velocity := stiffness.equation.velocity):
            weights += assembler.load(NormalComponent(velocity), "velocity", self._surface.outer, t)
        for coefficient, part in stiffness.robin:
            if facets := self._surface.natural.get(part):
                entries = assembler.boundary_matrix(coefficient, facets, t)
                weights += 0 if entries is None else assembler.pattern.row_sums(entries)
        if self.shares is not None:
            weights -= assembler.pattern.transposed_product(stiffness.at(t), self.shares)
        return weights

    def of_source(self, source: Source, t: float = 0.0) -> float:
        local = 0.0 if self.shares is None else self.shares @ source.load(self._assembler, t)
        if source.part and (facets := self._surface.natural.get(source.part)):
            local -= self._assembler.load(source.datum, source.name, facets, t).sum()
        return total(self._discretization.system.comm, local)

    def of_nonlinear_terms(self, values: Floats, t: float) -> float:
        if not (nonlinear := self._discretization.nonlinear):
            return 0.0
        local = 0.0 if self.shares is None else self.shares @ nonlinear.whole_load(values, t)
        local -= sum(inflow(values, t) for inflow in self._inflows)
        return total(self._discretization.system.comm, local)


def _surface(discretization: Discretization, observation: Observation) -> _Surface:
    domain, space = discretization.problem.domain, discretization.function_space
    mesh, on, fixed = space.mesh, observation.flux, discretization.dirichlet.nodes
    facet_dim, outside = mesh.topology.dim - 1, outer_facets(mesh)
    names = {group.name for group in physical_groups(domain)}
    is_whole = on is True or (on == "boundary" and on not in names)
    named = [np.zeros(0, dtype=np.int32) for _ in range(facet_dim + 1)]
    for _, dim, entities in named_entities(domain, None if is_whole else on, outside):
        named[dim] = np.union1d(named[dim], entities)
    outer = boundary_part(mesh, facet_dim, np.intersect1d(named[facet_dim], outside))

    natural, counts, unexplained = {}, np.zeros((2, fixed.size)), [*named]
    unexplained[facet_dim] = np.setdiff1d(named[facet_dim], outside)
    for part in discretization.parts:
        inside = part.within(named[part.dim])
        found, whole = total(mesh.comm, np.array([len(inside.cells), len(part.cells)]))
        if part in fixed.parts:
            counts[1] += fixed.parts[part].counts
            counts[0] += Nodes(space, part.dim, inside.cells, inside.numbers).counts if found else 0
            unexplained[part.dim] = np.setdiff1d(unexplained[part.dim], part.entities)
        elif found:
            natural[part] = part if found == whole else inside
    if total(mesh.comm, sum(map(len, unexplained))):
        raise InputError(
            f"The flux {observation.name!r} passes through the inside of the mesh. Name an outer "
            "boundary, or an inner one that has a Dirichlet condition."
        )
    is_fixed = total(mesh.comm, counts[0].sum())
    return _Surface(outer, natural, counts[0] / np.maximum(counts[1], 1) if is_fixed else None)
