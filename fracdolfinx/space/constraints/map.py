"""Every constraint as one map, u = P U + g(t), from the unknowns U to the nodal values u.

Each row of P has one entry at most. A Dirichlet node has none. The two nodes of a periodic pair
or of an interface, and all nodes of a reservoir's wall, have theirs in one column. The test
functions stay continuous, so a matrix A becomes QᵀAP, where Q is P with 1 for each entry.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix, Layout, Links
from fracdolfinx.space.assembly.remote import first_number, to_owners
from fracdolfinx.space.constraints.dirichlet import DirichletValues
from fracdolfinx.space.constraints.partitions import partition_factors
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.space.constraints.reduction import EntrySelection, EntrySummation
from fracdolfinx.space.constraints.unknowns import Unknowns
from fracdolfinx.support.arrays import Floats, Indices

type SparseRow = tuple[Indices, Floats]
"""Some places in this rank's part of a vector, and their weights."""


class Constraints:
    """P, Q and g. Nodal vectors follow `layout`. All methods are collective.

    Args:
        blocks: Those of the pattern that any matrix will have, by species of row and column.
        links: The links that any matrix will have.

    Attributes:
        given: g(t).
        size: The number of this rank's unknowns.
        is_symmetric: Whether QᵀAP is symmetric for the matrices of diffusion and resistances.
    """

    def __init__(
        self,
        placement: Placement,
        assembler: Assembler,
        equations: Sequence[Equation],
        blocks: Sequence[tuple[int, int]],
        links: Sequence[Links],
    ) -> None:
        self.layout = layout = placement.layout
        ties = [each for each in placement.junctions if each.transfer(equations).permeance is None]
        self.unknowns = unknowns = assembler.once("unknowns", partial(Unknowns, placement, ties))
        self._factors, self.is_symmetric = partition_factors(placement, equations)
        completed = partial(_completed, layout, unknowns, self._factors)
        self.given = DirichletValues(assembler, placement.dirichlet, equations, completed)
        self.size, self._assembler = len(unknowns.free), assembler
        if placement.junctions or layout.species > 1:
            make = partial(EntrySummation, layout, unknowns, blocks, links)
            key = "summation", *blocks, *(each.rows for each in links)
            self._reduce: EntrySelection | EntrySummation = assembler.once(key, make)
        else:
            select = partial(EntrySelection, layout.comm, layout.pattern, unknowns.is_free)
            self._reduce = assembler.once("selection", select)

    def nodal(self, values: Floats, t: float | None, out: Floats | None = None) -> Floats:
        """u = P U + g(t), or P U if t is None; in `out`, which must hold zeros, if it is given."""
        u = np.zeros(self.layout.size) if out is None else out
        u[self.unknowns.is_free] = values
        self.unknowns.follow(u)
        if self._factors is not None:
            u *= self._factors
        if t is not None and not self.given.homogeneous:
            u += self.given.at(t)
        return u

    def load(self, nodal_load: Floats) -> Floats:
        """Qᵀb, the right-hand side for the unknowns."""
        return self.unknowns.collect(nodal_load)[self.unknowns.free]

    def weights(self, nodal_weights: Floats) -> Floats:
        """Pᵀw, so that w·u = Pᵀw·U + w·g."""
        return self.load(self._scaled(nodal_weights))

    def restrict(self, u: Floats) -> Floats:
        """The U of nodal values that meet the constraints."""
        return (u if self._factors is None else u / self._factors)[self.unknowns.free]

    def matrix(self, nodal: BlockMatrix, *, symmetric: bool = True) -> PETSc.Mat:
        """QᵀAP, as a new matrix. All have one pattern."""
        return self._reduce(nodal, self._factors, symmetric)

    def diagonal_matrix(self, nodal_diagonal: Floats) -> PETSc.Mat:
        """QᵀDP for a diagonal D, with its diagonal alone as its pattern."""
        comm, starts = self.layout.comm, np.arange(self.size + 1, dtype=PETSc.IntType)
        columns, size = (
            starts[:-1] + first_number(comm, self.size),
            (self.size, self.unknowns.count),
        )
        return from_rows(comm, size, starts, columns, self.weights(nodal_diagonal))

    def lift(self, nodal: BlockMatrix, given: Floats) -> Floats:
        """QᵀA g, for a vector g that is zero wherever there is an unknown."""
        layout, pattern, product = (
            self.layout,
            self.layout.pattern,
            nodal.product_off_pattern(given),
        )
        for (row, column), entries in nodal.blocks.items():
            places, rows = self._assembler.once(("fixed", column), partial(self._to_fixed, column))
            values = pattern.with_ghosts(given[layout.rows(column)])[pattern.columns[places]]
            product[layout.rows(row)] += np.bincount(rows, entries[places] * values, pattern.size)
        return self.load(product)

    def rows(self, nodal_rows: Sequence[SparseRow]) -> Rows:
        """R P, for the few sparse rows of R."""
        comm, count = self.layout.comm, len(nodal_rows)
        places, weights = map(np.concatenate, zip(*nodal_rows, strict=True))
        rows = np.repeat(np.arange(count), [len(each) for each, _ in nodal_rows])
        weights = weights if self._factors is None else weights * self._factors[places]
        numbers = self._assembler.once("numbers", self.unknowns.numbers)[places].astype(np.int64)
        kept = (each[numbers >= 0] for each in (numbers, weights, rows))
        columns, weights, rows = to_owners(comm, self.size, *kept)
        order = np.argsort(rows, kind="stable")
        ends = np.searchsorted(rows[order], np.arange(1, count))
        parts = np.split(columns[order], ends), np.split(weights[order], ends)
        return Rows(comm, list(zip(*parts, strict=True)))

    def _scaled(self, values: Floats) -> Floats:
        return values if self._factors is None else values * self._factors

    def _to_fixed(self, species: int) -> tuple[Indices, Indices]:
        """The pattern's entries whose column has no unknown in this species, and their rows."""
        pattern, numbers = self.layout.pattern, self.unknowns.numbers()[self.layout.rows(species)]
        places = np.flatnonzero((pattern.with_ghosts(numbers) < 0)[pattern.columns])
        return places, np.searchsorted(pattern.starts, places, side="right") - 1


def _completed(
    layout: Layout, unknowns: Unknowns, factors: Floats | None, by_species: list[Floats]
) -> Floats:
    """g, from the values at the Dirichlet nodes: with those at the nodes that follow them."""
    given = layout.stack(by_species)
    return unknowns.follow(given) if factors is None else factors * unknowns.follow(given / factors)
