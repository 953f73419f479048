"""K on the nodes: each species' own terms, what couples them, resistances and reservoirs."""

from collections.abc import Container, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from fracdolfinx.problem.datum import Datum, factored
from fracdolfinx.problem.equation import Equation, ReservoirEquation
from fracdolfinx.space.assembly.assembler import MASS, Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix, Links
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.constraints.map import Constraints
from fracdolfinx.space.constraints.placement import Junction, Placement
from fracdolfinx.space.data.coefficients import NOT_NEGATIVE
from fracdolfinx.space.terms.stiffness import Stiffness
from fracdolfinx.support.arrays import Floats

# A sum that is so small beside its terms is zero but for rounding.
_CANCELLED = 1e-12


class Operator:
    """All of K, and what the time methods need to know of its spectrum. Collective throughout.

    Attributes:
        species: The `Stiffness` of each.
        resistances: The entries of each junction that has a permeance.
        coupling: The blocks off the diagonal, by the species of the row and of the column.
        changes: Whether K depends on time.
    """

    def __init__(
        self,
        placement: Placement,
        assembler: Assembler,
        equations: Sequence[Equation],
        reservoirs: Sequence[ReservoirEquation],
        *,
        lumped: bool,
    ) -> None:
        self._placement, self._assembler, self._layout = placement, assembler, placement.layout
        self._equations, self._reservoirs = equations, reservoirs
        self.species: list[Stiffness] = []
        terms = []
        for row, (equation, parts) in enumerate(zip(equations, placement.parts, strict=True)):
            jumps = placement.jumps(row)
            self.species.append(Stiffness(assembler, equation, parts, jumps, lumped=lumped))
            for column, factor in equation.coupling.items():
                terms.append(((row, column), assembler.matrix(MASS, factor, "source").entries))
            for part in parts:
                for column, factor in equation.boundary[part.condition].coupling.items():
                    entries = assembler.boundary_matrix(factor, part, 0.0, "boundary value", None)
                    terms.append(((row, column), entries))
        gains = BlockMatrix.of_sum(self._layout, terms)
        gains = gains.lumped() if lumped else gains
        self.coupling = {key: -entries for key, entries in gains.blocks.items()}
        self.resistances = {
            junction: self._resistance(junction, *transfer)  # type: ignore[arg-type]
            for junction in placement.junctions
            if (transfer := junction.transfer(equations)).permeance is not None
        }
        self.changes = any(each.changes for each in self.species)

    def at(self, t: float = 0.0, without: Container[BoundaryPart] = ()) -> BlockMatrix:
        """K(t), if need be without the Robin terms of some parts."""
        own = {
            (index, index): each.without(without, t) if without else each.at(t)
            for index, each in enumerate(self.species)
        }
        links = list(self.resistances.values())
        return BlockMatrix(self._layout, own | self.coupling, self._reactions, links)

    def species_of_values(self) -> Floats:
        """The nodal vector of the number of each value's species. A reservoir has one too."""
        layout = self._layout
        species = [np.full(layout.pattern.size, each) for each in range(layout.species)]
        return layout.stack(species, [each.species for each in self._reservoirs])

    def null_vectors(self, constraints: Constraints) -> list[Floats]:
        """The sums of whole species, with their reservoirs, that K neither drains nor feeds."""
        layout, comm = self._layout, self._layout.comm
        species = self.species_of_values()
        # Diffusion, drift and resistances only move a species about.
        totals = [
            (species == index).astype(float)
            for index, each in enumerate(self.species)
            if not (self._placement.dirichlet[index].parts or each.losses_change)
            and not each.equation.diffusivity.nonlinear
        ]
        if not totals:
            return []
        terms = [*self.coupling.items()]
        for index, each in enumerate(self.species):
            terms += [((index, index), part) for part in each.absorption(0.0) + each.advection(0.0)]
        if terms or self._reactions.any():
            losses = BlockMatrix.of_sum(layout, terms, self._reactions)
            sizes = BlockMatrix.of_sum(
                layout, ((k, abs(e)) for k, e in terms), abs(self._reactions)
            )
            scale = constraints.weights(sizes.transposed_product(np.sum(totals, axis=0)))
            changes = np.array([constraints.weights(losses.transposed_product(z)) for z in totals])
            # The ranks' triangular factors have the singular values of all rows together.
            rows = np.vstack(
                [changes.T / np.where(scale, scale, 1)[:, None], 0 * np.eye(len(totals))]
            )
            factors = np.vstack(comm.allgather(np.linalg.qr(rows, mode="r")))
            _, values, directions = comm.bcast(np.linalg.svd(factors))
            directions = directions[values <= _CANCELLED * np.sqrt(constraints.unknowns.count)]
            totals = [each / each[abs(each).argmax()] @ np.array(totals) for each in directions]
        return [z[constraints.unknowns.free] for z in totals]

    def coupling_bounds(self, mass: BlockMatrix, *, is_symmetric: bool) -> tuple[float, float]:
        """Bounds from the coupling on the rates: the most negative, and the size of complex ones.

        They are Gershgorin's, by columns. A chain with no way back needs none: its rates are those
        of its species.

        Args:
            is_symmetric: Whether the resistances are symmetric in the unknowns.
        """
        layout, pattern, count = self._layout, self._layout.pattern, self._layout.species
        feeds = np.eye(count)
        for key in self.coupling:
            feeds[key] = 1
        reaches = np.linalg.matrix_power(feeds, count) > 0
        cyclic = {key: entries for key, entries in self.coupling.items() if reaches[key[::-1]]}
        masses = mass.diagonal()
        lowest = (self._reactions / [each.capacity for each in self._reservoirs]).min(initial=0)
        if not cyclic and is_symmetric:
            return float(lowest), 0.0
        passed, lost = np.zeros((2, layout.size))
        for (_, column), entries in cyclic.items():
            passed[layout.rows(column)] += abs(pattern.diagonal(entries))
        for index, each in enumerate(self.species):
            lost[layout.rows(index)] = sum(map(pattern.diagonal, each.absorption(0.0)))
        gains = np.where(passed - lost > _CANCELLED * passed, passed - lost, 0)
        for links in [] if is_symmetric else self.resistances.values():
            passed += links.columns.add(abs(links.values))
        bounds = np.array([(each / masses).max(initial=0) for each in (gains, 2 * passed)])
        layout.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MAX)
        return float(min(lowest, -bounds[0])), float(bounds[1])

    @property
    def _reactions(self) -> Floats:
        return np.array([each.reaction for each in self._reservoirs], dtype=float)

    def _resistance(self, junction: Junction, partition: float, permeance: Datum) -> Links:
        """∫ h (u_a − u_b/K) (φ_a − φ_b), where a is the reservoir if there is one."""
        once, (scale, unit) = self._assembler.once, factored(permeance)
        scale, unit = (scale, unit) if scale >= 0 else (1.0, permeance)
        masses = scale * once((junction, unit), partial(self._facet_masses, junction.facets, unit))
        here, beyond = (1, 1 / partition) if junction.reservoir is None else (1 / partition, 1)
        values = np.kron([[here, -beyond], [-here, beyond]], masses)
        nodes = np.hstack([junction.nodes, junction.opposite])
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        ends = once(
            junction, lambda: [self._layout.remote(each.ravel()) for each in (rows, columns)]
        )
        return Links(ends[0], ends[1], values.ravel())

    def _facet_masses(self, facets: BoundaryPart, permeance: Datum) -> Floats:
        """∫ h φᵢ φⱼ on each facet, for the nodes on it."""
        space = self._assembler.space
        closures = space.element.basix_element.entity_closure_dofs[facets.dim]
        masses = np.zeros((len(facets.cells), len(closures[0]), len(closures[0])))
        # A cell has one facet of each number, so among those the cell tells the facet.
        for number, closure in enumerate(closures):
            places = np.flatnonzero(facets.numbers == number)
            places = places[np.argsort(facets.cells[places])]
            some = facets[places]
            for cells, matrices in self._assembler.facet_matrices(
                permeance, some, 0.0, "permeance", NOT_NEGATIVE
            ):
                rows = places[np.searchsorted(some.cells, cells)]
                masses[rows] += matrices[:, closure][:, :, closure]
        return masses
