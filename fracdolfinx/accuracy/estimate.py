"""The whole error of a solution on a mesh that stays as it is given."""

import math
import warnings

from mpi4py import MPI

import numpy as np

from fracdolfinx.accuracy.pairs import ErrorEstimates, SolutionPair
from fracdolfinx.accuracy.singularities import (
    column_names,
    infinite_values,
)
from fracdolfinx.accuracy.trials import Trial, default_method, has_tolerance, quiet
from fracdolfinx.linalg.matrices import diagonal
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method
from fracdolfinx.support.arrays import Floats

# Around a point the cells are halved at least and at most so often.
_LEAST_LEVELS, _MOST_LEVELS = 2, 24
# The rtol of Krylov and of Adaptive, for the solve that tells a fixed scheme's error in time.
_RTOL_EXACT, _RTOL_STEPPED = 1e-8, 1e-5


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
        rtol = trial.evolution.report.method["rtol"]
        method = default_method(observer.system, times, min(rtol, _RTOL_EXACT), max(rtol, 1e-8))
        errors = SolutionPair(trial, _levels_in_layer(observer, times), method).errors().of(given)
    for name, cause in infinite_values(observer).items():
        errors.in_space[:, column_names(observer).index(name)] = np.inf
        warnings.warn(f"{cause}. Its values here only tell the size of the cells.", stacklevel=2)
    return errors


def _levels_in_layer(observer: Observer, times: Floats) -> int:
    """How often to halve the widest cell to get well below the width √(k / p(1/t)) of any layer.

    A higher degree alone sees the error of a mean or a flux in a layer. But at one point, within a
    cell that is far wider than the layer, all degrees give nearly the same wrong value.
    """
    system, first = observer.system, times[times > 0].min(initial=np.inf)
    storage = sum(term.memory.symbol(1 / first) * diagonal(term.mass) for term in system.terms)
    stiffness = diagonal(system.stiffness)
    ratios = np.divide(storage, stiffness, out=np.zeros(len(stiffness)), where=stiffness > 0)
    widths = math.sqrt(system.comm.allreduce(ratios.max(initial=1), MPI.MAX))
    return min(_LEAST_LEVELS + int(math.log2(widths)), _MOST_LEVELS)
