"""H(z) on an interval, where a banded solve costs less than any reduction would."""

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import diagonal, multiply
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.transform.transfer import Input, TransferValues
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats, Indices
from fracdolfinx.support.errors import SolveError

_MOST_UNKNOWNS = 5000
_LONGEST_ROW = 64  # the band is at least half as wide as a row is long
_MOST_DENSE_UNKNOWNS = 600  # a system so small may have any band
_ENTRIES_AT_ONCE = 2**15


def suits_band(system: System) -> bool:
    """Whether banded solves are the cheapest way to H. Collective."""
    if system.dim > 1 or system.size > _MOST_UNKNOWNS:
        return False
    if system.size <= _MOST_DENSE_UNKNOWNS:
        return True
    lengths = np.diff(system.stiffness.getValuesCSR()[0])
    return system.comm.allreduce(lengths.max(initial=0), MPI.MAX) <= _LONGEST_ROW


class Banded:
    """`TransferFunctions` by LAPACK. The system is so small that every rank solves all of it.

    The coordinates are the unknowns in the band's order, times the root of the norm's diagonal.
    """

    def __init__(self, system: System, inputs: list[Input], report: Report) -> None:
        self._system, self._report, comm = system, report, system.comm
        report.linear_solver = "banded lu"
        matrices, entries = system.matrices, []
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

        def gathered(vectors: Floats) -> Floats:
            return np.concatenate(comm.allgather(vectors), axis=-1)[..., order]

        self._roots = np.sqrt(gathered(diagonal(system.norm)))
        loads = gathered(np.array([each.vectors for each in inputs]))
        self._loads = np.ascontiguousarray(loads.swapaxes(0, 1))
        self._conserved = gathered(system.conserved)
        if count := len(self._conserved):
            # K is singular, and at late times its rounding would outweigh p(z) M. So an unknown
            # for each null vector gets a sink, and the amounts decide what sources make up for it.
            amounts = [multiply(a, z, transposed=True) for z in system.conserved for a in matrices]
            self._amounts = gathered(np.array(amounts)).reshape(count, len(matrices), -1)[:, :-1]
            sinks = _independent_columns(self._conserved)
            self._bands[-1, sinks, 2 * width] *= 2
            self._loads = np.pad(self._loads, ((0, 0), (0, count), (0, 0)))
            self._loads[-1, np.arange(-count, 0), sinks] = 1
        # With these, a real product gives the complex sum of the matrices in a third of the time.
        flat = self._bands.reshape(len(matrices), 1, -1)
        self._parts = (flat * [[1], [1j]]).view(float).reshape(2 * len(matrices), -1)

    def sample(self, factors: Complexes, level: int) -> TransferValues:
        loads = np.tensordot(factors, self._loads, axes=1)
        values = self._solve(factors, loads)
        if count := len(self._conserved):
            held = (factors[:, :-1] @ self._amounts).swapaxes(0, 1) @ values.swapaxes(1, 2)
            missing = (self._conserved @ loads.swapaxes(1, 2) - held)[..., :-count]
            sources = np.linalg.solve(held[..., -count:], missing)
            values = values[:, :-count] + sources.swapaxes(1, 2) @ values[:, -count:]
        self._report.counts["solves"] += len(factors)
        values = values.swapaxes(0, 1) * self._roots
        return TransferValues(values, np.zeros(values.shape[:2]))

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
        if not coordinates.shape[1]:  # no source has begun yet, so the solution is 0
            return coordinates, np.zeros((0, len(self._roots)))[:, self._own]
        return np.eye(len(coordinates)), (coordinates / self._roots)[:, self._own]

    def restricted(self, rows: Rows) -> Floats:
        placed = np.zeros((len(self._roots), len(rows)))
        placed[self._own] = rows.dense(len(self._own)).T
        return self._system.comm.allreduce(placed) / self._roots[:, None]

    def release(self) -> None:
        pass


def _independent_columns(rows: Floats) -> Indices:
    if len(rows) == 1:
        return np.abs(rows).argmax(axis=1)
    from scipy.linalg import qr

    return qr(rows, mode="r", pivoting=True)[1][: len(rows)]


def _band_order(rows: Indices, columns: Indices, size: int) -> Indices:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
