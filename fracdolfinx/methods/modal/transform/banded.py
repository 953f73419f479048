"""H(z) on an interval, where a banded solve costs less than any reduction would."""

import numpy as np

from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.transform.transfer import Input, Samples, conserves, rounding_of
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats, Indices
from fracdolfinx.support.errors import SolveError

MOST_UNKNOWNS = 5000
_ENTRIES_AT_ONCE = 2**15


class Banded:
    """A `Transfer` by LAPACK. The system is so small that every rank solves all of it.

    The coordinates are the nodal values in the order of the band, times the root of M's diagonal.
    """

    def __init__(self, system: System, inputs: list[Input], report: Report) -> None:
        self._system, self._report, comm = system, report, system.comm
        report.linear_solver = "banded lu"
        matrices = [*(term.mass for term in system.terms), system.stiffness]
        entries = []
        for matrix in matrices:
            parts = comm.allgather(matrix.getValuesCSR())
            lengths = np.concatenate([np.diff(part[0]) for part in parts])
            columns, values = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
            entries.append((np.repeat(np.arange(system.size), lengths), columns, values))
        order = _band_order(*entries[-1][:2], system.size)
        places = np.argsort(order)
        self._own = places[slice(*system.stiffness.getOwnershipRange())]
        self._width = width = int(np.abs(places[entries[-1][0]] - places[entries[-1][1]]).max())
        # LAPACK's layout, by column, with room above the band for the fill of pivoting.
        self._bands = np.zeros((len(matrices), system.size, 3 * width + 1))
        for band, (rows, columns, values) in zip(self._bands, entries, strict=True):
            band[places[columns], 2 * width + places[rows] - places[columns]] = values
        self._roots = np.sqrt(self._bands[:-1, :, 2 * width].sum(axis=0))
        loads = np.concatenate(comm.allgather(np.array([x.vectors for x in inputs])), axis=2)
        self._loads = np.ascontiguousarray(loads[..., order].swapaxes(0, 1))
        self._amounts = None
        if conserves(system):
            # K is singular, and at late times its rounding would outweigh p(z) M. So the first
            # node gets a sink, and the balance of the whole decides what source makes up for it.
            self._amounts = self._bands[:-1].sum(axis=2)
            self._bands[-1, 0, 2 * width] *= 2
            self._loads = np.pad(self._loads, ((0, 0), (0, 1), (0, 0)))
            self._loads[-1, -1, 0] = 1
        # With these, a real product gives the complex sum of the matrices in a third of the time.
        flat = self._bands.reshape(len(matrices), 1, -1)
        self._parts = (flat * [[1], [1j]]).view(float).reshape(2 * len(matrices), -1)

    def sample(self, factors: Complexes, level: int) -> Samples:
        loads = np.tensordot(factors, self._loads, axes=1)
        values, rounding = self._solve(factors, loads), 0.0
        if self._amounts is None:
            rounding = rounding_of(values[0], loads[0], self._bands[-1, :, 2 * self._width])
        else:
            held = np.einsum("zin,zn->zi", values, factors[:, :-1] @ self._amounts)
            sources = (loads.sum(axis=2) - held)[:, :-1] / held[:, -1:]
            values = values[:, :-1] + sources[..., None] * values[:, -1:]
        self._report.counts["solves"] += len(factors)
        values = values.swapaxes(0, 1) * self._roots
        return Samples(values, np.zeros(values.shape[:2]), rounding)

    def _solve(self, factors: Complexes, loads: Complexes) -> Complexes:
        from scipy.linalg import lapack

        width, values = self._width, np.empty_like(loads)
        count = max(_ENTRIES_AT_ONCE // self._bands[0].size, 1)
        for start in range(0, len(factors), count):
            # The systems of several nodes are the blocks of one longer band.
            block = slice(start, start + count)
            summed = factors[block].astype(complex, order="C").view(float) @ self._parts
            bands = summed.view(complex).reshape(-1, 3 * width + 1).T
            columns = loads[block].swapaxes(0, 1).reshape(loads.shape[1], -1).T
            if width == 1:
                *_, solved, failed = lapack.zgtsv(bands[3, :-1], bands[2], bands[1, 1:], columns)
            else:
                *_, solved, failed = lapack.zgbsv(width, width, bands, columns, overwrite_ab=True)
            if failed:
                raise SolveError("The system is singular to rounding. Ask for earlier times.")
            values[block] = solved.T.reshape(loads.shape[1], -1, loads.shape[2]).swapaxes(0, 1)
        return values

    def improve(self, factors: Complexes, level: int, weights: Floats, errors: Floats) -> bool:
        return False

    def vectors(self, coordinates: Floats) -> tuple[Floats, Floats]:
        return np.eye(len(coordinates)), (coordinates / self._roots)[:, self._own]

    def stored(self) -> Floats:
        rows = [
            term.stored.rows.dense(len(self._own)) for term in self._system.terms if term.stored
        ]
        placed = np.zeros((len(rows), len(self._roots), len(rows[0])))
        placed[:, self._own] = np.swapaxes(rows, 1, 2)
        return self._system.comm.allreduce(placed) / self._roots[:, None]

    def release(self) -> None:
        pass


def _band_order(rows: Indices, columns: Indices, size: int) -> Indices:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return reverse_cuthill_mckee(graph, symmetric_mode=True)
