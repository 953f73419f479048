"""Where rounding, and not the tolerance, limits a solution: how much, and the warnings.

The last digits of K act like a reaction of up to ε Kᵢᵢ at each unknown. The relative change that
this makes in U(t) is about the largest eigenvalue of (K + p(1/t) M)⁻¹ ε diag(K). It is large where
a very high diffusivity keeps U flat in a region that is joined to the rest only weakly.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import (
    combination,
    diagonal,
    euclidean_norm,
    largest_ratio,
    multiply,
    total,
)
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

_LEAST_SHIFT = 1e-12  # of K over M, well above the rounding of K
_ENTRY_ERROR = 1e-16
_NEGLIGIBLE = 1e-9  # no error below this is worth a factorisation to find out, whatever rtol is
_NOTABLE = 1e-6  # nor one below this a warning
_NO_DIGIT = 0.1  # from here on, rounding spoils the measurement too, which may then be far too low
_POWER_ITERATIONS = 3
_REMEASURED = 4  # the factor by which the bound may change before the error is measured again


def least_shift(system: System) -> float:
    """The σ below which rounding could make a singular K + σM indefinite. Collective.

    A flat mode feels the rounding of all rows, so this follows the traces of K and M. A few tiny
    cells raise K's largest eigenvalue by far more, and so large a shift would stall the methods.
    """
    traces = [np.abs(diagonal(matrix)).sum() for matrix in (system.stiffness, system.mass)]
    stiffness, mass = total(system.comm, np.array(traces))
    return _LEAST_SHIFT * stiffness / (mass or 1)


class Rounding:
    """The error that K's last digits cause up to the time `end`, if it nears `rtol`. Collective."""

    def __init__(self, system: System, end: float, rtol: float) -> None:
        self._system, self._end, self._rtol = system, end, rtol
        self._bound = self._error = 0.0
        self._has_warned = False

    def errors(self, times: Floats, stiffness: PETSc.Mat | None = None) -> Floats:
        """The relative errors at some times, with one warning if they are large.

        Args:
            stiffness: What stands for K at those times, if that changes.
        """
        system = self._system
        fastest = (
            system.fastest_rate if stiffness is None else largest_ratio(stiffness, system.mass)
        )
        stiffness = system.stiffness if stiffness is None else stiffness
        least_symbols = system.factors(1 / np.append(times, self._end))[:, :-1].min(axis=1)
        *bounds, bound = _ENTRY_ERROR * fastest / np.maximum(least_symbols, 1e-200)
        if max(bounds) < max(self._rtol / 3, _NEGLIGIBLE):
            return np.zeros(len(times))
        if not self._bound / _REMEASURED <= bound <= self._bound * _REMEASURED:
            is_small = self._bound_by_contrast(stiffness) < max(self._rtol / 3, _NEGLIGIBLE)
            self._bound, self._error = bound, 0.0 if is_small else self._measure(stiffness)
        errors = np.minimum(bounds, self._error)
        errors[errors > _NO_DIGIT] = 1
        if errors.max() > max(self._rtol, _NOTABLE) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"Rounding may cause a relative error of {errors.max():.0e} by t = {times[-1]:g}, "
                "since the coefficients or the cells differ so much in size. Lower the contrast: a "
                "diffusivity a million times its neighbour's already acts as an infinite one. On a "
                "very fine mesh, take fewer cells of higher degree.",
                stacklevel=1,
            )
        return errors

    def added_to(self, stream: Iterable[Outputs]) -> Iterator[Outputs]:
        """The outputs of a system whose K is constant, with these errors in their estimates."""
        for outputs in stream:
            estimates = np.minimum(self.errors(outputs.times) + outputs.error_estimates, 1)
            yield replace(outputs, error_estimates=estimates.tolist())

    def _bound_by_contrast(self, stiffness: PETSc.Mat) -> float:
        """All of the false reaction over the weakest link, within the domain or out of it."""
        system, entries = self._system, np.abs(diagonal(stiffness))
        if not system.definite:
            return np.inf
        weakest = system.comm.allreduce(entries[entries > 0].min(initial=np.inf), MPI.MIN)
        links_in_series = system.size if system.dim == 1 else np.log(system.size + 2)
        bound = total(system.comm, entries.sum()) * links_in_series / weakest
        symbols = system.factors(np.array([1 / self._end]))[0, :-1]
        for z in system.balances[len(system.conserved) :]:
            masses = [z @ multiply(term.mass, z) for term in system.terms]
            sums = np.array([entries @ z**2, z @ multiply(stiffness, z), symbols @ masses])
            reaction, outflow, stored = total(system.comm, sums)
            bound += reaction / (abs(outflow) + stored + 1e-200)
        return _ENTRY_ERROR * bound

    def _measure(self, stiffness: PETSc.Mat) -> float:
        """The eigenvalue by power iteration, clear of the amounts that the methods keep exact."""
        system, comm, entries = self._system, self._system.comm, np.abs(diagonal(stiffness))
        masses = np.abs(diagonal(system.mass))
        ratios = (entries / np.where(masses, masses, np.inf))[entries * masses > 0]
        least = _LEAST_SHIFT * comm.allreduce(ratios.min(initial=system.fastest_rate), MPI.MIN)
        factors = system.factors(np.array([1 / self._end]))[0]
        factors[:-1] = np.maximum(factors[:-1], least) - system.lower_bound
        matrix = combination(factors, [*system.matrices[:-1], stiffness])
        vector = np.random.default_rng(comm.rank).random(system.local_size)
        with system.solver(matrix, _POWER_ITERATIONS) as solver:
            for _ in range(_POWER_ITERATIONS):
                load = _ENTRY_ERROR * entries * vector / (euclidean_norm(comm, vector) or 1)
                try:
                    vector = solver.solve(system.without_net_source(load), rtol=1e-3)
                except SolveError:
                    return 1.0
        return float(np.nan_to_num(euclidean_norm(comm, vector), nan=1.0))


def warn_of_cancellation(times: Floats, estimates: Floats, rtol: float) -> None:
    """Say so if a solution is the small difference of large terms, and misses `rtol` by that."""
    worst = estimates.argmax()
    if estimates[worst] > rtol:
        warnings.warn(
            f"At t = {times[worst]:g} the solution is so much smaller than its data that rounding "
            f"leaves a relative error of {estimates[worst]:.1g}, above rtol = {rtol:g}.",
            stacklevel=1,
        )
