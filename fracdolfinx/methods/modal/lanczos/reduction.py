"""The solution, exact in time, from known modes and from subspaces that grow until they suffice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.fractional.memory import Memory, Orders
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.lanczos.approximation import Approximation
from fracdolfinx.methods.modal.lanczos.estimate import ROUNDING, RitzPairs, error_terms
from fracdolfinx.methods.modal.lanczos.loads import Loads, Propagator
from fracdolfinx.methods.modal.lanczos.subspace import Subspace
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.methods.rounding import least_shift
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError
from fracdolfinx.support.progress import progress

# The part of the tolerance that one inexact solve may use up.
_SHARE = 0.2
_PILOT_TIMES = 8
_TIMES_AT_ONCE = 64
_UNDERFLOW = 1e-290
_MOST_SOLVES = 400  # for each load
_EXTREME_SHIFT = 1e60  # shifts stay within this and its inverse, so that products are safe
_LOOSEST_START = 1e-3  # the first solves are at least this accurate, whatever rtol is
_LOOSEST_SOLVE = 0.1  # of a direction's defect
_REPEATED = 30  # a solve that fell short is repeated so many times more tightly
_LONG_RUN = 20  # vectors, with which each solve's share of the tolerance has halved
_TIGHTEST_SOLVE = 1e-4  # of rtol
# The factor by which a shift may miss a window that is used once, and one that is kept.
_STRETCH = {False: 1.5, True: 5}


def _best_shifts(orders: Orders, times: Floats) -> Floats:
    """About p(4/t) for a low order, and p(12/t) for the heat equation. The factors are measured."""
    return Memory(orders).symbol((4 + 8 * max(orders) ** 3) / times)


def _widest_window(orders: Orders) -> float:
    """The ratio of best shifts that one subspace serves.

    Steps grow with it, the faster the higher the order; a new set-up costs some tens of them.
    """
    return 50 * 400 ** min(1 - max(orders), 0.5)


@dataclass(frozen=True)
class _Window:
    """A subspace, and the range of best shifts that it was made for."""

    subspace: Subspace
    low: float
    high: float

    def misfits(self, shifts: Floats) -> Floats:
        """The factors by which `shifts` miss the range. Below the spectrum, all are alike."""
        lowest = RitzPairs.of(self.subspace).eigenvalues.min(initial=_EXTREME_SHIFT)
        lowest -= self.subspace.lower_bound
        shifts, low, high = (np.maximum(value, lowest) for value in (shifts, self.low, self.high))
        return np.maximum(shifts / high, low / shifts)


class Reduction:
    """Solves a system with constant matrices for any orders, times and multiple of K.

    Args:
        keep: Whether subspaces are kept for later calls. If not, each overwrites the one before,
            so an approximation must be used before the next is asked for.
    """

    def __init__(
        self,
        system: System,
        modes: Modes,
        petsc_options: PetscOptions | None,
        *,
        keep: bool,
    ) -> None:
        self._system, self._modes = system, modes
        self._petsc_options, self._keep = petsc_options, keep
        self._windows: list[_Window] = []
        self._loads = Loads(system)
        coordinates = [modes.coordinates(load) for load in self._loads.vectors]
        self._coordinates = np.reshape(coordinates, (len(coordinates), len(modes)))

    def approximations(
        self, orders: Orders, times: Floats, rtol: float, report: Report, scale: float = 1
    ) -> Iterator[Approximation]:
        """The solution for K times `scale` at positive, rising times, a few at a time.

        Args:
            rtol: If it is infinite, the subspaces are used as they stand.
        """

        def expand(subspace: Subspace | None, some: Floats) -> Approximation:
            propagator = self._loads.propagator(orders, some, scale)
            return self._expand(subspace, propagator, some, rtol, report)

        grow = rtol < np.inf
        with np.errstate(over="ignore"):
            shifts = np.clip(
                _best_shifts(orders, times) / scale, 1 / _EXTREME_SHIFT, _EXTREME_SHIFT
            )
        while len(times):
            subspace, count = self._subspace_for(orders, shifts, report, grow)
            if count > 2 * _PILOT_TIMES and grow:
                # The basis grows for a few times that span the window; the rest mostly confirm it.
                pilots = np.searchsorted(
                    times, np.geomspace(times[0], times[count - 1], _PILOT_TIMES)
                )
                expand(subspace, times[np.unique(pilots)])
            for start in range(0, count, _TIMES_AT_ONCE):
                found = expand(subspace, times[start : min(start + _TIMES_AT_ONCE, count)])
                if found.times[-1] == times[-1] and not self._keep:
                    self.release()  # makes room for the fields
                yield found
            times, shifts = times[count:], shifts[count:]

    def release(self) -> None:
        """Free the solvers. Approximations stay valid."""
        while self._windows:
            self._windows.pop().subspace.release()

    def _subspace_for(
        self, orders: Orders, shifts: Floats, report: Report, grow: bool
    ) -> tuple[Subspace | None, int]:
        """A subspace for the first of some falling `shifts`, and how many of them it serves."""
        system, loads = self._system, self._loads.vectors
        if self._modes.complete or not loads:
            return None, len(shifts)
        if misfits := [window.misfits(shifts) for window in self._windows]:
            nearest = np.argmin(misfits, axis=0)
            near = misfits[nearest[0]] <= (_STRETCH[self._keep] if grow else np.inf)
            count = int(np.cumprod(near & (nearest == nearest[0])).sum())
            # Stretching a window costs solves, which pays only if it saves a set-up.
            if count == len(shifts) or (count and self._keep):
                return self._windows[nearest[0]].subspace, count
        replaced = None
        if self._windows and not self._keep:
            replaced = self._windows[0].subspace
            self.release()
        served = shifts[shifts >= shifts[0] / _widest_window(orders)]
        shift = np.sqrt(served[0] * served[-1])
        if len(system.conserved):
            shift = max(shift, least_shift(system))
        solves = len(loads) * (4 + 12 * max(orders) ** 3)  # as measured
        shift -= system.lower_bound
        subspace = Subspace(
            system, shift, loads, self._modes, solves, self._petsc_options, replaced
        )
        report.counts["setups"] += 1
        self._windows.append(_Window(subspace, served[-1], served[0]))
        return subspace, len(served)

    def _expand(
        self,
        subspace: Subspace | None,
        propagator: Propagator,
        times: Floats,
        rtol: float,
        report: Report,
    ) -> Approximation:
        """Solve for the direction that adds most to the error estimate, until that meets rtol."""
        modes = self._modes
        of_modes, rounding = _evolve(propagator(modes.eigenvalues), self._coordinates)
        if subspace is None:
            estimates = _relative(rounding, _norms(of_modes))
            return Approximation(times, estimates, modes, of_modes, None, of_modes[:, :0])

        comm, loads = self._system.comm, len(self._loads.vectors)
        for direction in np.flatnonzero(~subspace.solved[:loads]).tolist():
            subspace.extend(direction, report, rtol=_SHARE * min(rtol, _LOOSEST_START) / 2)
        with progress(comm, "Krylov", unit="solve") as bar:
            for _ in range(_MOST_SOLVES * loads):
                ritz = RitzPairs.of(subspace)
                evolved = propagator(ritz.eigenvalues)
                of_ritz, own_rounding = _evolve(evolved, ritz.coordinates)
                norms, floor = _norms(np.hstack([of_modes, of_ritz])), rounding + own_rounding
                terms, targets = np.zeros((len(times), 1)), np.ones(len(times))
                if rtol < np.inf and subspace.size:
                    targets = np.maximum(rtol * norms, floor + _UNDERFLOW)
                    terms = error_terms(subspace, ritz, propagator, evolved, targets / rtol)
                with np.errstate(over="ignore"):
                    shares = terms / targets[:, None]
                # Ranks must not part ways over a last digit.
                worst, direction, share = comm.bcast(
                    (_norms(shares).max(), shares.max(axis=0).argmax(), shares.max())
                )
                if np.isnan(worst):
                    raise SolveError("The numbers overflow. Choose units that bring them nearer 1.")
                if worst <= 1:
                    estimates = _relative(np.maximum(_norms(terms), floor), norms)
                    of_basis = ritz.in_basis(of_ritz)
                    return Approximation(times, estimates, modes, of_modes, subspace, of_basis)
                # The less a direction matters, the looser its solve. Long runs have more solves
                # to share the tolerance, and one that fell short must not do so again.
                allowed = _SHARE / (1 + subspace.size / _LONG_RUN) / share
                cut = min(allowed, _LOOSEST_SOLVE) / (
                    _REPEATED if subspace.solved[direction] else 1
                )
                atol = comm.bcast(cut * subspace.defects[direction])
                subspace.extend(direction, report, rtol=_TIGHTEST_SOLVE * rtol, atol=atol)
                bar.update()
        raise SolveError(
            f"Krylov's error estimate is still {worst:.2g} times rtol = {rtol:g} between "
            f"t = {times[0]:g} and {times[-1]:g}. Loosen rtol, or use Adaptive."
        )


def _evolve(evolved: Floats, coordinates: Floats) -> tuple[Floats, Floats]:
    """The modes' coefficients by time, and the error that rounding in the data leaves in them."""
    rounding = ROUNDING * _norms(coordinates) @ np.abs(evolved).max(axis=2, initial=0)
    return np.einsum("ltj,lj->tj", evolved, coordinates), rounding


def _norms(rows: Floats) -> Floats:
    return np.hypot.reduce(rows, axis=1, initial=0)  # squares could overflow or vanish


def _relative(errors: Floats, norms: Floats) -> Floats:
    return np.where(errors < _UNDERFLOW, 0, errors / np.maximum(norms, errors + _UNDERFLOW))
