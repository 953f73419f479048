"""Where each boundary condition, interface and periodic side lies on the nodes of a space.

That depends on no coefficient, so a fit finds it once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.problem.equation import Equation, TransferLaw
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import Layout
from fracdolfinx.space.assembly.remote import global_numbers
from fracdolfinx.space.assembly.spaces import connected_parts, lagrange_space
from fracdolfinx.space.constraints.conditions import (
    BoundaryPart,
    outer_facets,
    place_conditions,
)
from fracdolfinx.space.constraints.contacts import Contacts, cell_regions, find_contacts
from fracdolfinx.space.constraints.dirichlet import DirichletNodes
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import InputError

type Pair = tuple[str | int, ...]
"""Two regions, by name or number."""


@dataclass(frozen=True, eq=False)
class Junction:
    """Facets through which one species passes by one law, seen from one of their sides.

    Attributes:
        facets: Those on this side: region a of an interface, or the domain at a reservoir's wall.
        sides: Those on all sides that lie in the domain.
        nodes: The global number in a nodal vector of each node of each of the `facets`.
        opposite: That of the value on the other side of each.
        interface: The regions, if it is an interface.
        reservoir: The block of the reservoir, if it is a wall. With neither, u is continuous.
    """

    species: int
    facets: BoundaryPart
    sides: BoundaryPart
    nodes: Indices
    opposite: Indices
    interface: Pair | None = None
    reservoir: int | None = None

    @property
    def is_continuous(self) -> bool:
        return self.interface is None and self.reservoir is None

    def transfer(self, equations: Sequence[Equation]) -> TransferLaw:
        equation = equations[self.species]
        if self.reservoir is not None:
            return equation.boundary[self.facets.condition].transfer
        return equation.interfaces[self.interface] if self.interface else TransferLaw()


class Placement:
    """The space of one species, and the places in it where something holds. Collective.

    Args:
        borders: Further pairs of regions between which the space is broken, for a flux.

    Attributes:
        regions: The number of each region at whose border the space is broken.
        outside: This rank's facets on the boundary, without the periodic sides.
        parts: For each species, where each of its boundary conditions holds.
        dirichlet: For each species, the nodes of its Dirichlet conditions.
    """

    def __init__(
        self,
        domain: Mesh | MeshData,
        degree: int,
        coordinates: str,
        equations: Sequence[Equation],
        reservoirs: Sequence[str],
        periodic: Sequence[str],
        borders: Sequence[Pair],
    ) -> None:
        mesh = getattr(domain, "mesh", domain)
        interfaces = [pair for equation in equations for pair in equation.interfaces]
        names = list(dict.fromkeys(name for pair in (*interfaces, *borders) for name in pair))
        self.outside, self.regions = outer_facets(mesh), {}
        self.contacts: Contacts | None = None
        if names or periodic:
            cells, numbers = cell_regions(domain, names)
            self.regions = dict(zip(names, numbers, strict=True))
            self.space = lagrange_space(mesh, degree, coordinates, cells if names else None)
            self.contacts = contacts = find_contacts(self.space, cells, periodic)
            self.outside = np.setdiff1d(self.outside, contacts.facets.entities)
        else:
            self.space = lagrange_space(mesh, degree, coordinates)
        self.assembler = Assembler(domain, self.space)
        self.layout = Layout(mesh.comm, self.assembler.pattern, len(equations), len(reservoirs))
        self.parts = [place_conditions(domain, each.boundary, self.outside) for each in equations]
        self.dirichlet = [
            DirichletNodes(self.space, equation.boundary, parts)
            for equation, parts in zip(equations, self.parts, strict=True)
        ]
        for pair in (*interfaces, *borders):
            self._check_border(pair)
        self.junctions: list[Junction] = []
        for species, equation in enumerate(equations):
            self.junctions += self._contacts_of(species, equation, interfaces)
            for part in self.parts[species]:
                if (name := equation.boundary[part.condition].reservoir) is not None:
                    block, nodes = (
                        len(equations) + reservoirs.index(name),
                        self.numbers(species, part),
                    )
                    beyond = self.layout.numbers(block, nodes)
                    self.junctions.append(
                        Junction(species, part, part, nodes, beyond, reservoir=block)
                    )
        for block, name in enumerate(reservoirs, len(equations)):
            if all(junction.reservoir != block for junction in self.junctions):
                raise InputError(
                    f"Other conditions cover all the boundary that joins the reservoir {name!r}. "
                    "Give that boundary a place of its own, with `on`."
                )

    @cached_property
    def connected_parts(self) -> Indices:
        """For each own value of a nodal vector, a number for the connected part that it is in."""
        layout = self.layout
        parts = np.zeros(layout.pattern.size)
        if self.regions:
            parts = connected_parts(self.space)[: len(parts)]
        species = [parts * layout.species + each for each in range(layout.species)]
        return layout.stack(species, -1 - np.arange(layout.reservoirs))

    def numbers(self, species: int, facets: BoundaryPart) -> Indices:
        """The global number in a nodal vector of each node of each facet."""
        nodes = global_numbers(self.space.dofmap.index_map)[facets.nodes(self.space)]
        return self.layout.numbers(species, nodes)

    def jumps(self, species: int) -> list[BoundaryPart]:
        """The facets at which a species may jump: its interfaces, and the walls of reservoirs."""
        junctions = (each for each in self.junctions if each.species == species)
        return [each.sides for each in junctions if not each.is_continuous]

    def border(self, pair: Pair) -> BoundaryPart:
        """The facets where two regions meet, from the side of the first."""
        assert self.contacts is not None
        return self.contacts.facets[self._between(pair)]

    def _between(self, pair: Pair) -> Indices:
        assert self.contacts is not None
        return (self.contacts.regions == [self.regions[name] for name in pair]).all(axis=1)

    def _check_border(self, pair: Pair) -> None:
        comm, (first, second) = self.layout.comm, pair
        facets = self.border(pair).entities
        if self.regions[first] == self.regions[second] or not comm.allreduce(len(facets)):
            raise InputError(
                f"The regions {first!r} and {second!r} do not touch: no facet has one on each "
                "side. Check their names and their extent."
            )
        facets = np.union1d(facets, self.border(pair[::-1]).entities)
        for part in (part for nodes in self.dirichlet for part in nodes.parts):
            is_facet = part.dim == self.space.mesh.topology.dim - 1
            if comm.allreduce(int(is_facet and np.isin(part.entities, facets).any())):
                raise InputError(
                    f"A Dirichlet condition lies on the border of {first!r} and {second!r}, which "
                    "then has no one value or flux. Remove the condition, or what names the border."
                )

    def _contacts_of(
        self, species: int, equation: Equation, interfaces: list[Pair]
    ) -> Iterator[Junction]:
        if (contacts := self.contacts) is None:
            return

        def junction(here: Indices) -> Junction:
            facets, opposite = contacts.facets[here], contacts.opposite[here]
            numbers = self.numbers(species, facets), self.layout.numbers(species, opposite)
            return Junction(species, facets, facets, *numbers)

        is_left, done = np.ones(len(contacts.regions), dtype=bool), []
        # An immobile species is not joined at all where any other may jump.
        for pair in reversed(equation.interfaces if equation.is_mobile else interfaces):
            both = self._between(pair) | self._between(pair[::-1])
            is_left &= ~both
            if (
                equation.is_mobile
                and (regions := {self.regions[name] for name in pair}) not in done
            ):
                done.append(regions)
                side = junction(self._between(pair))
                yield replace(side, sides=contacts.facets[both], interface=pair)
        yield junction(is_left)
