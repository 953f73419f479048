"""Systems made from dense matrices, and their solutions by dense algebra."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.special import comb

from fracdolfinx.linalg.matrices import from_rows
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.methods.interface import Report
from fracdolfinx.space.system import Functionals, Load, MemoryTerm, System

COMM = MPI.COMM_WORLD


def own(vector):
    """This rank's part."""
    return np.array_split(np.asarray(vector, dtype=float), COMM.size)[COMM.rank].copy()


def whole(part):
    return np.concatenate(COMM.allgather(part), axis=-1)


def matrix(dense, pattern=None):
    """A PETSc matrix with this rank's rows of a dense one."""
    rows = own(np.arange(len(dense))).astype(int)
    kept = ((dense != 0) if pattern is None else pattern)[rows]
    csr = scipy.sparse.csr_array(kept)
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), dense[rows][kept]
    return from_rows(COMM, (len(rows), len(dense)), *arrays, symmetric=np.all(dense == dense.T))


def interval(cells, *, closed=False):
    """M, K and the nodes of linear elements on [0, 1], with insulated ends or zero ones."""
    differences = np.diff(np.eye(cells + 1), axis=0)
    stiffness = cells * differences.T @ differences
    mass = (np.abs(stiffness) + np.diag(stiffness.diagonal())) / 6 / cells**2
    kept = slice(None) if closed else slice(1, -1)
    return mass[kept, kept], stiffness[kept, kept], np.linspace(0, 1, cells + 1)[kept]


def functionals(rows, loads=0):
    sparse = [(np.arange(len(own(row))), own(row)) for row in rows]
    return Functionals(Rows(COMM, sparse), np.zeros((loads, len(rows))), np.zeros(len(rows)))


class Dense:
    """Σ 𝒟ⱼ Mⱼ(U − start) + K U = load, for `terms` (memory, Mⱼ)."""

    def __init__(self, terms, stiffness, start, load=None, rate=None):
        self.terms, self.stiffness, self.start = terms, stiffness, start
        self.load, self.rate = load, rate
        self.pattern = (stiffness != 0) | np.eye(len(start), dtype=bool)
        self.pattern |= np.any([mass != 0 for _, mass in terms], axis=0)

    def system(self, dim=1, norm=None, **parts):
        terms = [
            MemoryTerm(
                memory,
                matrix(mass),
                own(mass @ self.start),
                initial_rate_load=None if self.rate is None else own(mass @ self.rate),
            )
            for memory, mass in self.terms
        ]
        mass = matrix(sum(mass for _, mass in self.terms))
        return System(
            comm=COMM,
            dim=dim,
            terms=terms,
            mass=mass,
            norm=mass if norm is None else matrix(norm),
            stiffness=matrix(self.stiffness, self.pattern),
            loads=[] if self.load is None else [Load(own(self.load))],
            symmetric=all((a == a.T).all() for a in (self.stiffness, *(m for _, m in self.terms))),
            **parts,
        )

    def transform(self, s):
        operator, load = self.stiffness + 0j, 0j if self.load is None else self.load / s
        for memory, mass in self.terms:
            operator = operator + memory.symbol(s) * mass
            load = load + memory.symbol(s) / s * mass @ self.start
            if self.rate is not None:
                high = sum(b * s**order for order, b in memory.orders.items() if order > 1)
                load = load + high / s**2 * mass @ self.rate
        return np.linalg.solve(operator, load)

    def solution(self, times, factor=lambda s: 1, terms=40):
        """U by time; or whatever has the transform factor(s) Û."""
        return np.array(
            [euler_inverse(lambda s: factor(s) * self.transform(s), t, terms) for t in times]
        )


def euler_inverse(transform, t, count=40):
    """Euler summation on the Bromwich line (Abate and Whitt), to about 1e-10."""
    nodes = (24 + 2j * np.pi * np.arange(count + 21)) / (2 * t)
    terms = np.array([transform(s).real for s in nodes])
    terms[0] /= 2
    sums = np.cumsum(terms * (-1.0) ** np.arange(count + 21)[:, None], axis=0)
    return np.exp(12) / t * comb(20, np.arange(21)) @ sums[count:] / 2**20


def run(method, system, times):
    """U by time on every rank, its error estimates, the outputs' `derivatives`, and the report."""
    times, report = np.array(times, dtype=float), Report(method.settings())
    method.check(system, times)
    values, estimates, derivatives = [], [], []
    for outputs in method.evolve(system, times, report):
        values += list(whole(outputs.coefficients @ outputs.basis))
        estimates += outputs.error_estimates
        derivatives += [] if outputs.derivatives is None else list(outputs.derivatives)
    return np.array(values), np.array(estimates), np.array(derivatives), report


def errors(values, right):
    """The relative error at each time."""
    return np.linalg.norm(values - right, axis=1) / np.linalg.norm(right, axis=1)
