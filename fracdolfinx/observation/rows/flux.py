"""The flux that leaves through a surface, ∫ (−k∇u + (w + d) u)·n.

Where a condition or a resistance states the flux, that is integrated. At constrained nodes it is
the residual of the discrete equation. So the fluxes and the stored amount balance to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.memory import Memory, Orders, as_orders
from fracdolfinx.linalg.matrices import total
from fracdolfinx.observation.rows.surfaces import check_formula, find_surface
from fracdolfinx.problem.data import summands
from fracdolfinx.problem.datum import NormalComponent, vanishes
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.constraints.placement import Junction
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.terms.sources import Source
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

# A Robin term that outweighs the diffusion by this factor acts as a Dirichlet condition. Its flux
# r u − g would lose as many digits by cancellation, so the residual gives it.
_PENALTY = 1e4
_CONTRAST = 1e8  # between two nodes' diffusion: beyond it, a flux may lose digits that matter
_SAME_WEIGHT = 1e-9  # the relative spread of a memory's weights below which they are one value


class Flux:
    """The flux is `weights`·u, plus `of_sources`, less 𝒟ⱼ of `shares`·(Mⱼu − bⱼ).

    All methods are collective. Vectors are nodal.

    Attributes:
        shares: The part of each node's residual that passes the surface; None if none does.
        rounding: The flux's rounding error over the largest |u|; 0 where it cannot matter.
    """

    def __init__(
        self, discretization: Discretization, observation: Observation, species: int
    ) -> None:
        self._placement = placement = discretization.placement
        self._assembler, self._operator = discretization.assembler, discretization.operator
        self._discretization, self._layout = discretization, placement.layout
        self._species, self._name = species, observation.name
        self._stiffness, once = self._operator.species[species], self._assembler.once
        on: Any = observation.between or getattr(observation, observation.kind)
        key: Any = (
            species,
            tuple(on) if isinstance(on, list) else on,
            type(on),
            bool(observation.between),
        )
        self._surface = once(
            ("surface", key), lambda: find_surface(placement, species, observation)
        )
        self._penalties = tuple(filter(self._is_penalty, self._stiffness.robin))
        self._natural, self._carrying, self.shares = once(
            ("flux", key, self._penalties), self._sort_facets
        )
        self._is_extended = False
        self.rounding = self._avoid_cancellation()
        nonlinear, natural = discretization.nonlinear, self._natural
        self._inflows = [nonlinear.inflow(*pair) for pair in natural.items()] if nonlinear else []
        for formula in filter(callable, summands(on)):
            once(("formula", key, formula), partial(self._check_formula, formula))

    def weights(self, t: float) -> Floats:
        assembler, layout, equation = self._assembler, self._layout, self._stiffness.equation
        weights = np.zeros(layout.size)
        own = weights[layout.rows(self._species)]
        if not vanishes(equation.velocity):
            own += assembler.load(NormalComponent(equation.velocity), "velocity", self._carrying, t)
        for part, facets in self._natural.items():
            if part in self._stiffness.robin:
                entries = assembler.boundary_matrix(self._stiffness.robin[part], facets, t)
                own += 0 if entries is None else layout.pattern.row_sums(entries)
            for other, factor in equation.boundary[part.condition].coupling.items():
                weights[layout.rows(other)] -= assembler.load(factor, "boundary value", facets)
        for junction, links in self._operator.resistances.items():
            if junction.species == self._species:
                inside, everywhere = self._counts([junction.sides])
                tested = links.rows.read(inside / np.maximum(everywhere, 1))
                weights += links.columns.add(links.values * tested)
        if self.shares is not None:
            matrix, key = self._operator.at(t, self._penalties), (self._species, self._species)
            if self._is_extended:
                # By differences, the diffusion of constant shares is exactly zero.
                pattern, shares = layout.pattern, self.shares[layout.rows(self._species)]
                diffusion = self._stiffness.diffusion(t)
                rises = pattern.with_ghosts(shares)[pattern.columns] - pattern.by_row(shares)
                own -= pattern.row_sums(diffusion * rises)
                matrix = replace(
                    matrix, blocks=matrix.blocks | {key: matrix.blocks[key] - diffusion}
                )
            weights -= matrix.transposed_product(self.shares)
        return weights

    def of_sources(self, sources: Sequence[Source], t: float = 0.0) -> float:
        sources = [each for each in sources if each.part not in self._penalties]
        load = self._discretization.sources.load
        local = 0.0 if self.shares is None else self.shares @ load(sources, t)
        within = (
            s._replace(part=self._natural[s.part]) for s in sources if s.part in self._natural
        )
        return total(self._layout.comm, local - load(within, t).sum())

    def of_nonlinear_terms(self, u: Floats, t: float) -> float:
        if not (nonlinear := self._discretization.nonlinear):
            return 0.0
        local = 0.0 if self.shares is None else self.shares @ nonlinear.forms.vector(u, t)
        return total(self._layout.comm, local - sum(inflow(u, t) for inflow in self._inflows))

    def memory(self) -> Memory:
        """The memory on the side of the surface that the flux leaves."""
        assembler, comm = self._assembler, self._layout.comm
        cells, points = self._surface.midpoints(assembler.space.mesh)
        storage = assembler.field(self._stiffness.equation.storage, "storage")
        orders: Orders = {}
        is_uniform, rates = True, set()
        for memory, weights, _ in self._discretization.storage:
            if self._species not in weights:
                continue
            weight, ends = assembler.field(weights[self._species], "storage"), []
            if len(cells):
                values = weight(cells, points) / storage(cells, points)
                ends = [values.min(), values.max()]
            low, *_, high = sorted(comm.allreduce(ends))
            is_uniform &= high - low <= _SAME_WEIGHT * high
            if high > 0:
                rates.add((memory.tempering, memory.exchange))
                orders |= {order: float(f"{high:.12g}") * b for order, b in memory.orders.items()}
        if not is_uniform or len(rates) != 1:
            raise InputError(
                f"The memory changes along the surface of the outflow {self._name!r}, so it has no "
                "one inverse. Observe the outflow of each part on its own, and add them."
            )
        return Memory(as_orders(orders), *rates.pop())

    def _avoid_cancellation(self) -> float:
        """Take the residual beyond a layer that conducts far better, and return `rounding`.

        In such a layer u is constant but for rounding, and so cannot show a flux. The residual is
        zero at the unknowns, so those may have any share.
        """
        layout, diffusion = self._layout, self._stiffness.diffusion(0.0)
        if diffusion is None:
            return 0.0
        diagonal = layout.pattern.diagonal(diffusion)
        large = _CONTRAST * layout.comm.allreduce(diagonal.min(initial=np.inf), op=MPI.MIN)
        is_stiff = layout.embed(self._species, diagonal > large)
        if not (self._operator.resistances or total(layout.comm, is_stiff.sum())):
            return 0.0
        size = total(layout.comm, np.abs(self.weights(0.0)).sum())
        if (plain := self.shares) is not None and size > large:
            unknowns = self._discretization.constraints.unknowns
            is_joined = unknowns.follow(unknowns.collect(is_stiff)) * (unknowns.numbers() >= 0)
            is_taken = unknowns.follow(unknowns.collect(np.abs(plain)))
            self.shares, self._is_extended = np.where(is_joined * (is_taken == 0), 1, plain), True
            if (extended := total(layout.comm, np.abs(self.weights(0.0)).sum())) < size:
                size = extended
            else:
                self.shares, self._is_extended = plain, False
        return float(np.finfo(float).eps * size * (size > large))

    def _is_penalty(self, part: BoundaryPart) -> bool:
        stiffness, pattern = self._stiffness, self._layout.pattern
        robin = self._assembler.boundary_matrix(stiffness.robin[part], part)
        if robin is None or (diffusion := stiffness.diffusion(0.0)) is None:
            return False
        outweighs = (pattern.diagonal(robin) > _PENALTY * pattern.diagonal(diffusion)).any()
        # Any other term of the condition would be counted twice.
        condition = stiffness.equation.boundary[part.condition]
        is_plain = not condition.coupling and not any(each.nonlinear for each in condition.values)
        return is_plain and self._layout.comm.allreduce(bool(outweighs), op=MPI.LOR)

    def _check_formula(self, formula: Callable[..., Any]) -> None:
        conditions = (self._stiffness.equation.boundary[part.condition] for part in self._natural)
        is_open = self.shares is not None or any(
            c.values or c.coefficient.nonlinear for c in conditions
        )
        is_wall = not (is_open or total(self._layout.comm, np.abs(self.weights(0.0)).sum()))
        check_formula(self._placement, formula, self._surface, self._name, is_wall)

    def _counts(self, parts: Sequence[BoundaryPart]) -> Floats:
        """At each node, the number of the parts' entities that lie in the surface, and of all."""
        counts, space = np.zeros((2, self._layout.size)), self._assembler.space
        for part in parts:
            for row, some in zip(counts, (self._surface.within(part), part), strict=True):
                nodes = Nodes(space, some.dim, some.cells, some.numbers)
                row[self._layout.rows(self._species)] += nodes.counts
        return counts

    def _sort_facets(self) -> tuple[dict[BoundaryPart, BoundaryPart], BoundaryPart, Floats | None]:
        """Its facets in each condition that states a flux; those where w·n u adds; the shares."""
        placement, comm, surface = self._placement, self._layout.comm, self._surface
        equations = self._discretization.equations
        junctions = [each for each in placement.junctions if each.species == self._species]
        ties = [each for each in junctions if each.transfer(equations).permeance is None]
        fixed = [*placement.dirichlet[self._species].parts]
        held = [*self._penalties, *(each.facets for each in ties if each.reservoir is not None)]
        natural = {}
        for part in placement.parts[self._species]:
            inside = surface.within(part)
            found, whole = total(comm, np.array([len(inside.cells), len(part.cells)]))
            if found and part not in fixed + held:
                natural[part] = part if found == whole else inside
        # Where u jumps, K holds the flow's part of the flux already.
        carrying = surface.facets
        for facets in placement.jumps(self._species):
            carrying = carrying[~carrying.is_in(facets)]

        # A node's residual is shared evenly by its facets. A Dirichlet value outranks the others.
        inside, everywhere = self._counts(fixed)
        if held:
            inside, everywhere = np.where(everywhere, (inside, everywhere), self._counts(held))
        shares = inside / np.maximum(everywhere, 1)
        if ties:
            # What passes a border at such a node, the node beyond takes up again.
            unknowns = self._discretization.constraints.unknowns
            of_all = [unknowns.follow(unknowns.collect(each)) for each in (inside, everywhere)]
            at_borders = self._border_shares([each for each in ties if each.reservoir is None])
            others = np.where(at_borders, at_borders, of_all[0] / np.maximum(of_all[1], 1))
            shares = np.where(everywhere, shares, others)
            shares[self._layout.reservoir_rows] = 0
        return natural, carrying, shares if total(comm, np.abs(shares).sum()) else None

    def _border_shares(self, ties: Sequence[Junction]) -> Floats:
        """The shares at the nodes of borders and periodic sides that have no resistance."""
        layout, contacts = self._layout, self._placement.contacts
        if not ties or contacts is None:
            return np.zeros(layout.size)
        sides = BoundaryPart.joined([each.sides for each in ties])
        is_tie = contacts.facets.is_in(sides)
        facets = contacts.facets[is_tie]
        nodes = layout.remote(self._placement.numbers(self._species, facets))
        opposite = layout.remote(layout.numbers(self._species, contacts.opposite[is_tie]))
        is_inside = facets.is_in(self._surface.facets)[:, None] + np.zeros(
            contacts.opposite.shape[1]
        )
        inside = nodes.add(is_inside)
        # What passes between two nodes of the surface cancels, and so takes no share.
        everywhere = nodes.add(np.maximum(is_inside, opposite.read(inside) == 0))
        shares = inside / np.maximum(everywhere, 1)
        # Where several borders meet, the node beyond may lie on this one alone, and so know better.
        is_alone = nodes.add(np.ones_like(is_inside)) == opposite.add(is_inside)
        swaps = is_inside * (nodes.read(shares) < 1) * opposite.read(is_alone)
        return np.where(nodes.add(swaps), 0, shares) - (opposite.add(swaps) > 0)
