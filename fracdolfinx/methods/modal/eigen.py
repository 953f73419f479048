"""The lowest eigenpairs of K φ = λ M φ, by SLEPc.

They are found as the highest of M φ = θ (K + σM) φ, which takes a singular K too.
"""

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fracdolfinx.linalg.matrices import as_vec, multiply, shifted, total
from fracdolfinx.linalg.options import PetscOptions, configured, explained, options_for
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError
from fracdolfinx.support.progress import progress

DENSE_SIZE = 600
_TIGHTEST = 1e-14  # the least residual that rounding allows
# Of the largest eigenvalue. Shifted into the spectrum's middle, a dense solver resolves both of its
# ends. An iterative one needs only that K + σM is definite.
_DENSE_SHIFT, _SPARSE_SHIFT = 1e-3, 1e-11
_SAME = 1e-9  # eigenvalues that differ by less than this share are one


def lowest_modes(
    system: System,
    count: int,
    tol: float,
    petsc_options: PetscOptions | None = None,
    *,
    certain: bool = False,
) -> Modes:
    """`count` low eigenpairs, rising, with residuals of `tol`.

    Args:
        certain: Search on until no copy of a multiple eigenvalue can be missing.
    """
    known, tol = Modes.null_space(system), max(tol, _TIGHTEST)
    if count <= len(known):
        return known
    dense = system.size <= DENSE_SIZE or count > system.size / 3
    shift = (_DENSE_SHIFT if dense else _SPARSE_SHIFT) * system.fastest_rate
    matrix = shifted(system.stiffness, (shift or 1) - system.lower_bound, system.mass)
    if dense:
        vectors = _search(system, matrix, None, system.size, known.vectors[:0], tol, petsc_options)
        found = _as_modes(system, vectors[len(known) : count], known)
    else:
        solver = system.solver(matrix, 40 + 3 * count, petsc_options)
        solver.solve(np.ones(system.local_size))  # lets failing multigrid give way
        found = known
        while True:
            wanted = max(count - len(found), 1)
            vectors = _search(system, matrix, solver, wanted, found.vectors, tol, petsc_options)
            before, found = found, _as_modes(system, _rotated(system, vectors, found), found)
            if not certain or (len(before) >= count and _same_start(before, found, count)):
                break
        solver.destroy()
    matrix.destroy()
    return Modes(system, found.eigenvalues[:count], found.vectors[:count])


def _same_start(first: Modes, second: Modes, count: int) -> bool:
    return np.allclose(first.eigenvalues[:count], second.eigenvalues[:count], rtol=_SAME, atol=0)


def _search(
    system: System,
    matrix: PETSc.Mat,
    solver: LinearSolver | None,
    count: int,
    excluded: Floats,
    tol: float,
    petsc_options: PetscOptions | None,
) -> Floats:
    """Eigenvectors by Krylov–Schur with `solver`, or by LAPACK without one; lowest λ first."""
    eps = SLEPc.EPS().create(matrix.comm)
    eps.setOperators(system.mass, matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR if solver else SLEPc.EPS.Type.LAPACK)
    eps.setDimensions(count)
    eps.setTolerances(tol)
    eps.setPurify(False)
    options = options_for(petsc_options, "eps")
    with (
        configured(eps, options, options),
        progress(system.comm, "Eigenpairs", count, "mode") as bar,
    ):
        if solver:
            solver.ksp.setTolerances(rtol=tol / 10, atol=0.0)
            eps.getST().setKSP(solver.ksp)
            eps.setMonitor(lambda _, step, done, *rest: bar.update(min(done, count) - bar.n))
            # One start vector reaches only one copy of a multiple eigenvalue, so each must differ.
            rng = np.random.default_rng([len(excluded), system.comm.rank])
            eps.setInitialSpace(as_vec(matrix, rng.normal(size=system.local_size)))
        if len(excluded):
            eps.setDeflationSpace([as_vec(matrix, vector.copy()) for vector in excluded])
        with explained("find the eigenpairs"):
            eps.solve()
    if eps.getConverged() < count:
        raise SolveError(
            f"SLEPc found only {eps.getConverged()} of {count} eigenpairs. "
            "Ask for fewer modes, loosen rtol, or use Krylov."
        )
    vectors, work = np.empty((count, system.local_size)), matrix.createVecRight()
    for index, vector in enumerate(vectors):
        eps.getEigenvector(index, work)
        vector[:] = work.array_r
    eps.destroy()
    return vectors


def _rotated(system: System, vectors: Floats, known: Modes) -> Floats:
    """Rayleigh–Ritz, for orthogonality in M: SLEPc's is in K + σM, which may be nearly singular."""
    for vector in vectors:
        known.remove_from(vector)
    gram, energies = (
        total(system.comm, np.array([vectors @ multiply(matrix, vector) for vector in vectors]))
        for matrix in (system.mass, system.stiffness)
    )
    whitening = np.linalg.inv(np.linalg.cholesky(gram))
    rotation = np.linalg.eigh(whitening @ energies @ whitening.T).eigenvectors.T @ whitening
    return system.comm.bcast(rotation) @ vectors


def _as_modes(system: System, vectors: Floats, known: Modes) -> Modes:
    """The known modes and the new eigenvectors together, normalised and sorted."""
    quotients = np.empty((len(vectors), 2))
    for vector, row in zip(vectors, quotients, strict=True):
        known.remove_from(vector)
        row[:] = [vector @ multiply(matrix, vector) for matrix in (system.mass, system.stiffness)]
    squares, energies = total(system.comm, quotients).T
    eigenvalues = np.append(known.eigenvalues, np.maximum(energies / squares, system.lower_bound))
    order = np.argsort(eigenvalues, kind="stable")
    vectors = np.vstack([known.vectors, vectors / np.sqrt(squares)[:, None]])
    return Modes(system, eigenvalues[order], vectors[order])
