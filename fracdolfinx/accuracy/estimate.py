"""The whole error of a solution on a mesh that stays as it is given."""

import math
import warnings
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from fracdolfinx.accuracy.pairs import ErrorEstimates, SolutionPair, whole_cells
from fracdolfinx.accuracy.singularities import (
    column_names,
    infinite_values,
    mass_points,
    observed_points,
)
from fracdolfinx.accuracy.trials import Trial, default_method, has_tolerance, quiet
from fracdolfinx.linalg.matrices import diagonal
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import SolveError

# Around a point the cells are halved at least and at most so often. In 3D, where that is dear,
# they stay whole unless there is a layer or a Dirac mass.
_LEAST_LEVELS, _MOST_LEVELS = 2, 24
# The rtol of Krylov and of Adaptive, for the solve that tells a fixed scheme's error in time.
_RTOL_EXACT, _RTOL_STEPPED = 1e-8, 1e-5
# In 3D, and for the transform in 2D, a tight solve is dear. So it is first made with this rtol, by
# dimension, and is repeated only if some error in space is not so many times as large.
_ROUGH_RTOL, _CLEAR = {2: 1e-6, 3: 1e-4}, 10
# For so few rough solves, this takes half the time of multigrid.
_INCOMPLETE_CHOLESKY = {"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_max_it": 200}


def estimate_errors(observer: Observer, times: Floats, method: TimeMethod | None) -> ErrorEstimates:
    """Solve, and estimate the errors. Collective."""
    with quiet():
        method = choose_method(observer.system, times, method)
        trial = Trial.run(observer, times, method)
    return errors_of(trial, method)


def errors_of(trial: Trial, method: TimeMethod | None) -> ErrorEstimates:
    """The errors of a finished trial, which this method or the default has solved. Collective."""
    observer, times, given = trial.observer, trial.times, trial.values
    with quiet():
        if not has_tolerance(method):
            method = default_method(observer.system, times, _RTOL_EXACT, _RTOL_STEPPED)
            trial = Trial.run(observer, times, method)
        errors = _errors_in_space(trial).of(given)
    for name, cause in infinite_values(observer).items():
        errors.in_space[:, column_names(observer).index(name)] = np.inf
        warnings.warn(f"{cause}. Its values here only tell the size of the cells.", stacklevel=2)
    return errors


def _errors_in_space(trial: Trial) -> ErrorEstimates:
    """The finer solve is made no more exactly than it takes to show the errors."""
    system, times, levels = trial.observer.system, trial.times, _levels(trial.observer, trial.times)
    rtol = max(trial.evolution.report.method["rtol"], _RTOL_EXACT)
    method = default_method(system, times, _RTOL_EXACT, rtol)
    rough = None
    if isinstance(method, Krylov) and system.dim > 1 + method.takes_lanczos(system):
        rtol, options = (
            _ROUGH_RTOL[system.dim],
            _INCOMPLETE_CHOLESKY if method.takes_lanczos(system) else None,
        )
        with suppress(SolveError):
            rough = SolutionPair(trial, levels, Krylov(rtol, petsc_options=options)).errors()
            if _least_share(rough, times > 0) > _CLEAR * rtol:
                return rough
    try:
        return SolutionPair(trial, levels, method).errors()
    except SolveError:
        if rough is None:
            raise
        return rough


def _least_share(errors: ErrorEstimates, rows: Mask) -> float:
    """The smallest of the errors in space: of the field, or of an observation over all times."""
    in_space, values = (
        np.abs(a[rows]).max(axis=0, initial=0) for a in (errors.in_space, errors.values)
    )
    return min(errors.field[rows].min(initial=1), np.min(in_space / (values + 1e-300), initial=1))


def _levels(observer: Observer, times: Floats) -> int:
    """How often to halve the widest cell to get well below the width √(k / p(1/t)) of any layer.

    A higher degree alone sees the error of a mean or a flux in a layer. But at one point, within a
    cell that is far wider than the layer, all degrees give nearly the same wrong value.
    """
    system, first = observer.system, times[times > 0].min(initial=np.inf)
    storage = sum(term.memory.symbol(1 / first) * diagonal(term.mass) for term in system.terms)
    stiffness = diagonal(system.stiffness)
    ratios = np.divide(storage, stiffness, out=np.zeros(len(stiffness)), where=stiffness > 0)
    widths = math.sqrt(system.comm.allreduce(ratios.max(initial=1), MPI.MAX))
    if system.dim == 3 and widths < 2 and not _is_beside_a_mass(observer):
        return 0
    return min(_LEAST_LEVELS + int(math.log2(widths)), _MOST_LEVELS)


def _is_beside_a_mass(observer: Observer) -> bool:
    """Whether some cell holds both an observed point and a Dirac mass, or nearly does."""
    problem = observer.discretization.problem
    if not len(masses := mass_points(problem)):
        return False
    cells = whole_cells(problem)
    both = cells.around(observed_points(observer)) & cells.around(masses)
    return problem.mesh.comm.allreduce(bool(both.any()), MPI.LOR)
