"""One sparsity pattern for all matrices, so that each is just an array of `entries`."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.support.arrays import Floats, Indices


class Pattern:
    """The couplings in this rank's own rows, and the way from them to the free nodes.

    Dirichlet nodes leave the matrices altogether. All methods are collective.

    Args:
        form: Any bilinear form over all cells.
        free: This rank's own dofs that are unknowns.
    """

    def __init__(self, form: fem.Form, free: Indices) -> None:
        self._comm, self._free = form.mesh.comm, free
        self._dofs = form.function_spaces[0].dofmap.map()
        self._work = fem.create_matrix(form)
        self._columns = la.vector(self._work.index_map(1))
        self._size = self._columns.index_map.size_local
        self._starts = self._work.indptr[: self._size + 1]
        self._indices = self._work.indices[: self._starts[-1]]
        self._unknowns = self._comm.allreduce(len(free))
        numbers = np.full(self._size, -1.0)
        numbers[free] = np.arange(len(free)) + (self._comm.exscan(len(free)) or 0)
        self._numbers = numbers.astype(PETSc.IntType)
        columns = self._with_ghosts(numbers).astype(PETSc.IntType)[self._indices]
        free_rows = np.repeat(self._numbers >= 0, np.diff(self._starts))
        self._inner = free_rows & (columns >= 0)
        self._to_fixed = np.flatnonzero(free_rows ^ self._inner)
        self._inner_columns = columns[self._inner]

    def assemble(self, form: fem.Form) -> Floats:
        self._work.data[:] = 0
        fem.assemble_matrix(self._work, form)
        return self._collected()

    def add_up(self, blocks: Iterable[tuple[Indices, Floats]]) -> Floats:
        """The entries from cells and their element matrices."""
        self._work.data[:] = 0
        for cells, matrices in blocks:
            for dofs, matrix in zip(self._dofs[cells], matrices, strict=True):
                self._work.add(matrix.ravel(), dofs, dofs)
        return self._collected()

    def row_sums(self, entries: Floats) -> Floats:
        """For all of this rank's own rows."""
        return np.add.reduceat(entries, self._starts[:-1]) if self._size else entries

    def lumped(self, entries: Floats) -> Floats:
        """The entries of the diagonal matrix with the same row sums."""
        lumped = np.zeros_like(entries)
        lumped[self._indices == self._rows()] = self.row_sums(entries)
        return lumped

    def product(self, entries: Floats, values: Floats) -> Floats:
        """A u, where u and the result hold all of this rank's own dofs."""
        return self.row_sums(entries * self._with_ghosts(values)[self._indices])

    def transposed_product(self, entries: Floats, values: Floats) -> Floats:
        """Aᵀu, likewise."""
        products = entries * np.repeat(values, np.diff(self._starts))
        self._columns.array[:] = np.bincount(self._indices, products, len(self._columns.array))
        self._columns.scatter_reverse(la.InsertMode.add)
        return self._columns.array[: self._size].copy()

    def matrix(self, entries: Floats, *, symmetric: bool = True) -> PETSc.Mat:
        """The free rows and columns."""
        return self._petsc(*self._layout, entries[self._inner], symmetric)

    def whole_matrix(self, entries: Floats) -> PETSc.Mat:
        """A symmetric matrix on all dofs, the Dirichlet nodes among them."""
        dofs = self._columns.index_map
        numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts]).astype(PETSc.IntType)
        starts, size = self._starts.astype(PETSc.IntType), (self._size, dofs.size_global)
        return from_rows(self._comm, size, starts, numbers[self._indices], entries)

    def diagonal(self, values: Floats) -> PETSc.Mat:
        """The diagonal matrix with `values` on the free rows."""
        starts = np.arange(len(values) + 1, dtype=PETSc.IntType)
        return self._petsc(starts, self._numbers[self._free], values, True)

    def lift(self, entries: Floats, fixed_values: Floats) -> Floats:
        """The free rows of the matrix times values on this rank's dofs, the fixed columns only."""
        values = self._with_ghosts(fixed_values)[self._indices[self._to_fixed]]
        products = entries[self._to_fixed] * values
        return np.bincount(self._rows_to_fixed, products, self._size)[self._free].astype(float)

    @cached_property
    def _rows_to_fixed(self) -> Indices:
        return np.searchsorted(self._starts, self._to_fixed, side="right") - 1

    @cached_property
    def _layout(self) -> tuple[Indices, Indices]:
        lengths = np.diff(self._starts) - np.bincount(self._rows_to_fixed, minlength=self._size)
        starts = np.concatenate([[0], np.cumsum(lengths[self._free])])
        return starts.astype(PETSc.IntType), self._inner_columns

    def _rows(self) -> Indices:
        return np.repeat(np.arange(self._size, dtype=np.int32), np.diff(self._starts))

    def _collected(self) -> Floats:
        if self._work.index_map(0).comm.size > 1:  # alone, MPI would idle for a millisecond
            self._work.scatter_reverse()
        return self._work.data[: len(self._indices)].copy()

    def _with_ghosts(self, values: Floats) -> Floats:
        self._columns.array[: self._size] = values
        self._columns.scatter_forward()
        return self._columns.array

    def _petsc(
        self, starts: Indices, columns: Indices, values: Floats, symmetric: bool
    ) -> PETSc.Mat:
        size = (len(self._free), self._unknowns)
        return from_rows(self._comm, size, starts, columns, values, symmetric=symmetric)
