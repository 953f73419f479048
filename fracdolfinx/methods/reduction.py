"""The solution, exact in time, from known modes and from subspaces that grow until they suffice."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fracdolfinx.arrays import Floats
from fracdolfinx.errors import SolveError
from fracdolfinx.linalg import PetscOptions, largest_ratio
from fracdolfinx.methods.base import Report
from fracdolfinx.methods.estimate import ROUNDING, Kernel, RitzPairs, error_terms
from fracdolfinx.methods.modes import Modes
from fracdolfinx.methods.subspace import Subspace
from fracdolfinx.progress import progress
from fracdolfinx.relaxation import Duhamel, relaxation, response, symbol
from fracdolfinx.system import Load, Orders, System

# The best shift for a time t is about p(8/t), and serves times whose own best lies within a factor
# of `_REACH`.
_FREQUENCY = 8.0
_REACH = 20.0
# The part of the tolerance that one inexact solve may use up.
_SHARE = 0.2
_TIMES_AT_ONCE = 64
_OUTPUTS_AT_ONCE = 10
_MOST_SOLVES = 400  # for each load


@dataclass(frozen=True)
class Expansion:
    """The solution at some times, as rows of coefficients of the known modes and of a basis."""

    times: Floats
    estimates: Floats
    modes: Modes
    of_modes: Floats
    subspace: Subspace | None
    of_basis: Floats

    def values(self) -> Iterator[Floats]:
        for start in range(0, len(self.times), _OUTPUTS_AT_ONCE):
            rows = slice(start, start + _OUTPUTS_AT_ONCE)
            if self.subspace is None:
                yield from self.of_modes[rows] @ self.modes.vectors
                continue
            block = self.of_basis[rows] @ self.subspace.basis[: self.of_basis.shape[1]]
            if len(self.modes):
                block += self.of_modes[rows] @ self.modes.vectors
            yield from block


class Reduction:
    """Solves a system with constant matrices for any orders, times and multiple of K.

    Args:
        keep: Whether subspaces are kept for later calls, or dropped as the times move on.
    """

    def __init__(
        self,
        system: System,
        modes: Modes,
        rtol: float,
        petsc_options: PetscOptions | None,
        *,
        keep: bool,
    ) -> None:
        self._system, self._modes, self._rtol = system, modes, rtol
        self._petsc_options, self._keep = petsc_options, keep
        self._subspaces: list[Subspace] = []
        self._terms: list[tuple[Load | None, float]] = []
        self._loads: list[Floats] = []
        for term in (None, *system.loads):
            vector = system.initial_load if term is None else term.vector
            if size := system.comm.allreduce(np.abs(vector).max(initial=0), op=MPI.MAX):
                self._terms.append((term, size))
                self._loads.append(vector / size)
        coordinates = [modes.coordinates(load) for load in self._loads]
        self._coordinates = np.reshape(coordinates, (len(self._loads), len(modes)))

    def expansions(
        self, orders: Orders, times: Floats, report: Report, scale: float = 1, *, grow: bool = True
    ) -> Iterator[Expansion]:
        """The solution for K times `scale` at positive, rising times, a few at a time.

        Args:
            grow: If false, the subspaces are used as they stand, whatever the error.
        """
        with np.errstate(over="ignore"):
            shifts = np.clip(symbol(orders, _FREQUENCY / times) / scale, 1e-60, 1e60)
        start = 0
        while start < len(times):
            subspace, count = self._subspace_for(orders, shifts[start:], report, grow)
            some = times[start : start + min(count, _TIMES_AT_ONCE)]
            yield self._expand(subspace, self._kernel(orders, some, scale), some, report, grow)
            start += len(some)

    def release(self) -> None:
        """Free the solvers. Expansions stay valid."""
        while self._subspaces:
            self._subspaces.pop().release()

    def _kernel(self, orders: Orders, times: Floats, scale: float) -> Kernel:
        def evolution(term: Load | None) -> Kernel:
            if term is None:
                return lambda rates: relaxation(orders, rates, times)
            if term.amplitude:
                duhamel = Duhamel(term.amplitude, times)
                return lambda rates: duhamel(orders, rates)
            return lambda rates: (scale if term.lifting else 1) * response(orders, rates, times)

        parts = [(evolution(term), size) for term, size in self._terms]
        return lambda eigenvalues: np.reshape(
            [size * part(scale * eigenvalues) for part, size in parts],
            (len(parts), len(times), len(eigenvalues)),
        )

    def _subspace_for(
        self, orders: Orders, shifts: Floats, report: Report, grow: bool
    ) -> tuple[Subspace | None, int]:
        """A subspace for the first of some falling `shifts`, and how many of them it serves."""
        if self._modes.complete or not self._loads:
            return None, len(shifts)
        misfits = [self._misfits(subspace, shifts) for subspace in self._subspaces]
        if misfits:
            best = int(np.argmin([misfit[0] for misfit in misfits]))
            if (count := int(np.cumprod(misfits[best] <= _REACH).sum())) or not grow:
                return self._subspaces[best], max(count, 1)
        if not self._keep:
            self.release()
        system, span = self._system, shifts[0] / shifts[-1]
        windows = max(np.ceil(np.log(span) / np.log(_REACH**2)), 1)
        shift = shifts[0] / span ** (0.5 / windows)
        if system.sealed:  # otherwise rounding could make A indefinite
            shift = max(shift, 1e-12 * largest_ratio(system.stiffness, system.mass))
        solves = len(self._loads) * (4 + 12 * max(orders) ** 3)
        subspace = Subspace(
            system,
            shift - system.lower_bound,
            self._loads,
            self._modes,
            solves,
            self._petsc_options,
        )
        report.counts["setups"] += 1
        self._subspaces.append(subspace)
        return subspace, int((shifts >= shifts[0] / span ** (1 / windows) * 0.999).sum())

    def _misfits(self, subspace: Subspace, shifts: Floats) -> Floats:
        """The factors between `shifts` and the subspace's own. Below the spectrum all are alike."""
        bound = self._system.lower_bound
        lowest = RitzPairs.of(subspace, bound).eigenvalues.min(initial=np.inf) - bound
        own = subspace.shift + bound
        ratios = (shifts + lowest) / (own + lowest) if subspace.size else np.ones_like(shifts)
        return np.maximum(ratios, 1 / ratios)

    def _expand(
        self, subspace: Subspace | None, kernel: Kernel, times: Floats, report: Report, grow: bool
    ) -> Expansion:
        of_modes, rounding = _evolve(kernel(self._modes.eigenvalues), self._coordinates)
        if subspace is None:
            estimates = _relative(rounding, _norms(of_modes))
            return Expansion(times, estimates, self._modes, of_modes, None, of_modes[:, :0])

        bound, comm = self._system.lower_bound, self._system.comm
        for direction in np.flatnonzero(~subspace.solved[: len(self._loads)]):
            self._extend(subspace, direction, _SHARE * self._rtol / 4, 0.0, report)
        with progress(comm, "Krylov", unit="solve") as bar:
            for _ in range(_MOST_SOLVES * len(self._loads)):
                ritz = RitzPairs.of(subspace, bound)
                evolved = kernel(ritz.eigenvalues)
                of_ritz, own_rounding = _evolve(evolved, ritz.coordinates)
                norms, floor = _norms(np.hstack([of_modes, of_ritz])), rounding + own_rounding
                terms = np.zeros((len(times), 1))
                if grow and subspace.size:
                    terms = error_terms(subspace, ritz, kernel, evolved, bound)
                targets = np.maximum(np.maximum(self._rtol * norms, floor), 1e-290)
                with np.errstate(over="ignore"):
                    shares = terms / targets[:, None]
                # Ranks must not part ways over a last digit.
                worst, direction, share = comm.bcast(
                    (_norms(shares).max(), shares.max(axis=0).argmax(), shares.max())
                )
                if worst <= 1:
                    estimates = _relative(np.maximum(_norms(terms), floor), norms)
                    of_basis = ritz.in_basis(of_ritz)
                    return Expansion(times, estimates, self._modes, of_modes, subspace, of_basis)
                atol = subspace.defects[direction] * min(_SHARE / share, 0.1)
                self._extend(
                    subspace, direction, _SHARE * self._rtol / 100, comm.bcast(atol), report
                )
                bar.update()
        raise SolveError(
            f"Krylov's error estimate is still {worst:.2g} times rtol = {self._rtol:g} between "
            f"t = {times[0]:g} and {times[-1]:g}. Loosen rtol, or use L1 or BDF."
        )

    def _extend(
        self, subspace: Subspace, direction: int, rtol: float, atol: float, report: Report
    ) -> None:
        before = subspace.solver.iterations
        subspace.extend(direction, rtol, atol)
        report.linear_solver = subspace.solver.kind
        report.counts.update(solves=1, iterations=subspace.solver.iterations - before)

    def values(self, expansions: Iterable[Expansion], report: Report) -> Iterator[Floats]:
        """Stream the vectors of some expansions, and report their error estimates."""
        for expansion in expansions:
            worst = expansion.estimates.argmax()
            if expansion.estimates[worst] > self._rtol:
                warnings.warn(
                    f"At t = {expansion.times[worst]:g} the solution is so much smaller than its "
                    f"data that rounding leaves a relative error of {expansion.estimates[worst]:.1g}"
                    f", above rtol = {self._rtol:g}.",
                    stacklevel=1,
                )
            for estimate, vector in zip(expansion.estimates, expansion.values(), strict=True):
                report.error_estimates.append(float(estimate))
                yield vector


def _evolve(evolved: Floats, coordinates: Floats) -> tuple[Floats, Floats]:
    """The modes' coefficients by time, and the error that rounding in the data leaves in them."""
    rounding = ROUNDING * _norms(coordinates) @ np.abs(evolved).max(axis=2, initial=0)
    return np.einsum("ltj,lj->tj", evolved, coordinates), rounding


def _norms(rows: Floats) -> Floats:
    return np.hypot.reduce(rows, axis=1, initial=0)  # squares could overflow or vanish


def _relative(errors: Floats, norms: Floats) -> Floats:
    return np.minimum(errors / np.maximum(norms, 1e-290), 1)
