"""One sparsity pattern for all matrices on a space, so that each is just an array of `entries`."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.space.assembly.remote import global_numbers
from fracdolfinx.support.arrays import Floats, Indices


class Pattern:
    """The couplings in this rank's own rows. Vectors hold its own nodes. Collective throughout.

    Args:
        form: Any bilinear form over all cells.

    Attributes:
        size: The number of this rank's own nodes.
        starts: Where each row's entries start, and where the last ends.
        columns: The column of each entry, as a place in what `with_ghosts` returns.
    """

    def __init__(self, form: fem.Form) -> None:
        self._comm, self._dofs = form.mesh.comm, form.function_spaces[0].dofmap.map()
        self._work = fem.create_matrix(form, la.BlockMode.expanded)
        self._vector = la.vector(self._work.index_map(1))
        self.size: int = self._vector.index_map.size_local
        self.starts: Indices = self._work.indptr[: self.size + 1]
        self.columns: Indices = self._work.indices[: self.starts[-1]]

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

    def by_row(self, values: Floats) -> Floats:
        """For each entry, the value of its row."""
        return np.repeat(values, np.diff(self.starts))

    def row_sums(self, entries: Floats) -> Floats:
        return np.add.reduceat(entries, self.starts[:-1]) if self.size else entries

    def diagonal(self, entries: Floats) -> Floats:
        return entries[self._is_diagonal()]

    def lumped(self, entries: Floats) -> Floats:
        """The entries of the diagonal matrix with the same row sums."""
        lumped = np.zeros_like(entries)
        lumped[self._is_diagonal()] = self.row_sums(entries)
        return lumped

    def product(self, entries: Floats, values: Floats) -> Floats:
        """A u."""
        return self.row_sums(entries * self.with_ghosts(values)[self.columns])

    def transposed_product(self, entries: Floats, values: Floats) -> Floats:
        """Aᵀu."""
        array = self._vector.array
        array[:] = np.bincount(self.columns, entries * self.by_row(values), len(array))
        self._vector.scatter_reverse(la.InsertMode.add)
        return array[: self.size].copy()

    def matrix(self, entries: Floats) -> PETSc.Mat:
        """A symmetric matrix on all nodes."""
        nodes = self._vector.index_map
        columns = global_numbers(nodes).astype(PETSc.IntType)[self.columns]
        starts, size = self.starts.astype(PETSc.IntType), (self.size, nodes.size_global)
        return from_rows(self._comm, size, starts, columns, entries)

    def with_ghosts(self, values: Floats) -> Floats:
        """A vector on all columns of this rank's rows. The next call overwrites it."""
        self._vector.array[: self.size] = values
        self._vector.scatter_forward()
        return self._vector.array

    def _is_diagonal(self) -> Floats:
        return self.columns == self.by_row(np.arange(self.size, dtype=np.int32))

    def _collected(self) -> Floats:
        if self._comm.size > 1:  # alone, MPI would idle for a millisecond
            self._work.scatter_reverse()
        return self._work.data[: len(self.columns)].copy()
