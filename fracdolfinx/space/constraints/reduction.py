"""QᵀAP: from a matrix on the nodes to PETSc's matrix on the unknowns.

Constrained nodes leave the matrices altogether, where they would give false eigenvalues.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows, lasting
from fracdolfinx.space.assembly.blocks import BlockMatrix, Layout, Links
from fracdolfinx.space.assembly.pattern import Pattern
from fracdolfinx.space.assembly.remote import first_number
from fracdolfinx.space.constraints.unknowns import Unknowns
from fracdolfinx.support.arrays import Floats, Mask


class EntrySelection:
    """For one field whose nodes are each an unknown or fixed. It only picks entries, quickly."""

    def __init__(self, comm: MPI.Comm, pattern: Pattern, is_free: Mask) -> None:
        self._comm, count = comm, int(is_free.sum())
        numbers = np.where(is_free, first_number(comm, count) + np.cumsum(is_free) - 1, -1)
        columns = pattern.with_ghosts(numbers).astype(PETSc.IntType)[pattern.columns]
        free_rows = pattern.by_row(is_free)
        self._kept = free_rows & (columns >= 0)
        dropped = np.flatnonzero(free_rows ^ self._kept)
        lengths = np.diff(pattern.starts) - np.diff(np.searchsorted(dropped, pattern.starts))
        self._starts = np.append(0, np.cumsum(lengths[is_free])).astype(PETSc.IntType)
        self._columns, self._size = columns[self._kept], (count, comm.allreduce(count))

    def __call__(self, matrix: BlockMatrix, factors: Floats | None, symmetric: bool) -> PETSc.Mat:
        return self.matrix(matrix.blocks[0, 0], symmetric=symmetric)

    def matrix(self, entries: Floats, *, symmetric: bool) -> PETSc.Mat:
        csr = self._starts, self._columns, entries[self._kept]
        return from_rows(self._comm, self._size, *csr, symmetric=symmetric)


class EntrySummation:
    """For any constraints: PETSc adds up the entries that fall on one place, from any rank.

    All matrices get one pattern, with room for these `blocks` and `links`. Collective.
    """

    def __init__(
        self,
        layout: Layout,
        unknowns: Unknowns,
        blocks: Sequence[tuple[int, int]],
        links: Sequence[Links],
    ) -> None:
        self._layout, self._blocks = layout, blocks
        self._link_count = sum(len(each.values) for each in links)
        pattern, numbers = layout.pattern, unknowns.numbers()
        rows = [
            pattern.by_row(numbers[layout.rows(row)].astype(PETSc.IntType)) for row, _ in blocks
        ]
        columns = [
            pattern.with_ghosts(numbers[layout.rows(column)]).astype(PETSc.IntType)[pattern.columns]
            for _, column in blocks
        ]
        rows += [numbers[layout.reservoir_rows], *(each.rows.read(numbers) for each in links)]
        columns += [numbers[layout.reservoir_rows], *(each.columns.read(numbers) for each in links)]
        size = len(unknowns.free), unknowns.count
        self._work = PETSc.Mat().create(lasting(layout.comm))
        self._work.setSizes((size, size))
        self._work.setType("aij")
        # PETSc passes over the negative numbers of the nodes that have no unknown.
        indices = (
            np.concatenate(each, dtype=PETSc.IntType, casting="unsafe") for each in (rows, columns)
        )
        self._work.setPreallocationCOO(*indices)

    def __call__(self, matrix: BlockMatrix, factors: Floats | None, symmetric: bool) -> PETSc.Mat:
        layout, pattern, values = self._layout, self._layout.pattern, []
        for key in self._blocks:
            entries = matrix.blocks.get(key)
            if entries is not None and factors is not None:
                entries = (
                    entries * pattern.with_ghosts(factors[layout.rows(key[1])])[pattern.columns]
                )
            values.append(np.zeros(len(pattern.columns)) if entries is None else entries)
        factors = np.ones(layout.size) if factors is None else factors
        at_reservoirs = factors[layout.reservoir_rows]
        values.append(at_reservoirs * matrix.reservoirs if len(at_reservoirs) else at_reservoirs)
        values += [each.values * each.columns.read(factors) for each in matrix.links]
        values.append(np.zeros(0 if matrix.links else self._link_count))
        self._work.setValuesCOO(np.concatenate(values), PETSc.InsertMode.INSERT)
        reduced = self._work.copy()
        reduced.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        return reduced
