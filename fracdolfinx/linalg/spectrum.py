"""Bounds on the eigenvalues of K x = λ M x from the matrices alone, for forms that state none."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import as_vec, diagonal
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

_ROUNDING = 1e-12  # of a matrix's norm
_CONSISTENT_MASS = 4  # about how far M's least eigenvalue lies below its diagonal
_ABOVE_ALL = 1e4  # times ‖K‖/‖M‖: a shift that outweighs every eigenvalue
_TOO_LARGE_TO_FACTOR = 20_000  # unknowns in 3D, for a mere check
# Without ScaLAPACK MUMPS counts every pivot, and it is to set null ones aside.
_INERTIA = {"pc_type": "cholesky", "mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}


class Bounds(NamedTuple):
    """What a `System` has under the same names."""

    lower_bound: float
    flow_rate: float


def bounds(mass: PETSc.Mat, stiffness: PETSc.Mat, dim: int) -> Bounds:
    """How far the eigenvalues reach below zero, and off the real axis. Collective.

    Rows with no mass are algebraic, and may have either sign. The check is quick where K is
    diagonally dominant, and otherwise takes a factorisation, or a few if the solution can grow.
    """
    comm, masses = mass.comm.tompi4py(), diagonal(mass)
    has_algebraic_rows = comm.allreduce(bool((masses == 0).any()), MPI.LOR)
    signs = np.where(masses < 0, -1.0, 1.0)
    even_mass, odd_mass = _even_and_odd(mass, signs)
    choices = [signs, np.where(masses == 0, -1.0, signs)][: 1 + has_algebraic_rows]
    parts = [_even_and_odd(stiffness, each) for each in choices]
    even, odd = next((each for each in parts if each[1] is None), parts[0])
    if odd is None and odd_mass is None:
        rates = np.zeros(0)
    elif odd is None or odd_mass is not None or has_algebraic_rows:  # all modes may be concerned
        rates = _norm(stiffness) / np.abs(masses[masses != 0])
    else:
        rates = _moduli(odd) / np.abs(masses)
    flow_rate = _CONSISTENT_MASS * comm.allreduce(float(rates.max(initial=0)), MPI.MAX)
    is_dominant = 2 * diagonal(even) >= (1 - _ROUNDING) * _moduli(even)
    if comm.allreduce(bool(is_dominant.all()), MPI.LAND):
        return Bounds(0.0, flow_rate)
    return Bounds(_lower_bound(even_mass, even, dim, has_algebraic_rows), flow_rate)


def _lower_bound(mass: PETSc.Mat, stiffness: PETSc.Mat, dim: int, is_saddle: bool) -> float:
    """−σ, within a factor of 2, where K + σM gets the inertia that it has for σ → ∞."""

    def negatives(shift: float) -> int:
        matrix = stiffness.copy()
        matrix.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT)
        if dim == 3 and matrix.getSize()[0] > _TOO_LARGE_TO_FACTOR and not is_saddle:
            return 0 if _cg_converges(matrix) else 1
        with LinearSolver(matrix, dim, 1, _INERTIA, definite=False) as solver:
            return solver.ksp.getPC().getFactorMatrix().getInertia()[0]

    scale = _norm(stiffness) / _norm(mass)
    low, high = _ROUNDING * scale, _ABOVE_ALL * scale
    algebraic = negatives(high) if is_saddle else 0
    if negatives(low) == algebraic:
        return 0.0
    while high > 2 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if negatives(middle) == algebraic else (middle, high)
    return -high


def _cg_converges(matrix: PETSc.Mat) -> bool:
    """It meets negative curvature before it ends, unless the matrix is positive definite."""
    load = np.random.default_rng(matrix.comm.rank).random(matrix.getLocalSize()[0])
    options = {"pc_type": "jacobi", "ksp_max_it": 100_000}
    with LinearSolver(matrix, 3, 1, options) as solver:
        try:
            solver.solve(load, rtol=1e-8)
        except SolveError:
            return False
    return True


def _even_and_odd(matrix: PETSc.Mat, signs: Floats) -> tuple[PETSc.Mat, PETSc.Mat | None]:
    """The symmetric and the skew part, with the rows times `signs`. None if the latter is zero."""
    even = matrix.copy()
    even.diagonalScale(L=as_vec(matrix, signs))
    odd = even.copy().transpose()
    odd.aypx(-1, even, PETSc.Mat.Structure.UNKNOWN)
    odd.scale(0.5)
    if _norm(odd) <= _ROUNDING * _norm(even):
        return even, None
    even.axpy(-1, odd, PETSc.Mat.Structure.UNKNOWN)
    return even, odd


def _moduli(matrix: PETSc.Mat) -> Floats:
    """The sum of the moduli in each of this rank's rows."""
    starts, _, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.bincount(rows, np.abs(values), len(starts) - 1)


def _norm(matrix: PETSc.Mat) -> float:
    return matrix.norm(PETSc.NormType.INFINITY)
