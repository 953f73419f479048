"""Vectors and matrices on the nodes of all species and on the reservoirs, before any constraint."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.space.assembly.pattern import Pattern
from fracdolfinx.space.assembly.remote import Remote
from fracdolfinx.support.arrays import Floats, Indices


class Layout:
    """Where each value stands in a nodal vector. Collective when made.

    Each rank holds its own nodes once for each species. The reservoirs follow on the last rank.
    Blocks are numbered in that order, the reservoirs after the species.

    Attributes:
        size: The length of this rank's part.
        start: The global number of its first value.
        reservoir_rows: Its places of the reservoirs: all, or none.
    """

    def __init__(self, comm: MPI.Comm, pattern: Pattern, species: int, reservoirs: int) -> None:
        self.comm, self.pattern, self.species, self.reservoirs = comm, pattern, species, reservoirs
        self._firsts = np.cumsum([0, *comm.allgather(pattern.size)])
        self.start = species * int(self._firsts[comm.rank])
        self.size = species * pattern.size + reservoirs * (comm.rank == comm.size - 1)
        self.reservoir_rows = slice(species * pattern.size, self.size)

    def rows(self, block: int) -> slice:
        """This rank's places of a species or a reservoir."""
        if block < self.species:
            return slice(block * self.pattern.size, (block + 1) * self.pattern.size)
        place = self.reservoir_rows.start + block - self.species
        return slice(min(place, self.size), min(place + 1, self.size))

    def numbers(self, block: int, nodes: Indices) -> Indices:
        """The global numbers of a block's values at the nodes with these global numbers."""
        if block >= self.species:
            return np.full_like(nodes, self.species * (self._firsts[-1] - 1) + block)
        ranks = np.searchsorted(self._firsts, nodes, side="right") - 1
        firsts, counts = self._firsts[ranks], np.diff(self._firsts)[ranks]
        return (self.species - 1) * firsts + block * counts + nodes

    def stack(self, species: Sequence[Floats], reservoirs: Any = 0) -> Floats:
        """The nodal vector of these values."""
        if len(species) == 1 and not self.reservoirs:
            return species[0]
        own = np.broadcast_to(reservoirs, self.reservoirs)[: self.size - self.reservoir_rows.start]
        return np.concatenate([*species, own], dtype=species[0].dtype, casting="unsafe")

    def embed(self, block: int, values: Floats | float) -> Floats:
        """The nodal vector that has `values` in one block, and is zero elsewhere."""
        vector = np.zeros(self.size)
        vector[self.rows(block)] = values
        return vector

    def remote(self, numbers: Indices) -> Remote:
        return Remote(self.comm, self.size, numbers)


@dataclass(frozen=True, eq=False)
class Links:
    """Entries of a nodal matrix that lie off the pattern, between any ranks' values."""

    rows: Remote
    columns: Remote
    values: Floats


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A matrix on nodal vectors. Its products are collective.

    Attributes:
        blocks: The entries on the pattern, by the species of the row and of the column.
        reservoirs: The diagonal at the reservoirs.
        links: What joins the two sides of each resistance.
    """

    layout: Layout
    blocks: dict[tuple[int, int], Floats]
    reservoirs: Any = 0.0
    links: Sequence[Links] = field(default_factory=tuple)

    @classmethod
    def of_sum(
        cls, layout: Layout, terms: Iterable[tuple[tuple[int, int], Floats | None]], *more: Any
    ) -> "BlockMatrix":
        """The matrix in which the entries of each block are added up. None stands for zero."""
        blocks: dict[tuple[int, int], Floats] = {}
        for key, entries in terms:
            if entries is not None:
                blocks[key] = blocks[key] + entries if key in blocks else entries
        return cls(layout, blocks, *more)

    def product(self, values: Floats) -> Floats:
        """A u."""
        layout, result = self.layout, self.product_off_pattern(values)
        for (row, column), entries in self.blocks.items():
            result[layout.rows(row)] += layout.pattern.product(entries, values[layout.rows(column)])
        return result

    def product_off_pattern(self, values: Floats) -> Floats:
        """A u without the `blocks`."""
        result = self._at_reservoirs() * values
        for links in self.links:
            result += links.rows.add(links.values * links.columns.read(values))
        return result

    def transposed_product(self, values: Floats) -> Floats:
        """Aᵀu."""
        rows, result = self.layout.rows, self._at_reservoirs() * values
        for links in self.links:
            result += links.columns.add(links.values * links.rows.read(values))
        for (row, column), entries in self.blocks.items():
            result[rows(column)] += self.layout.pattern.transposed_product(
                entries, values[rows(row)]
            )
        return result

    def diagonal(self) -> Floats:
        """The diagonal, without the links."""
        layout, result = self.layout, self._at_reservoirs()
        for (row, column), entries in self.blocks.items():
            if row == column:
                result[layout.rows(row)] = layout.pattern.diagonal(entries)
        return result

    def lumped(self) -> "BlockMatrix":
        blocks = {key: self.layout.pattern.lumped(entries) for key, entries in self.blocks.items()}
        return BlockMatrix(self.layout, blocks, self.reservoirs)

    def _at_reservoirs(self) -> Floats:
        layout = self.layout
        return layout.stack([np.zeros(layout.pattern.size)] * layout.species, self.reservoirs)
