"""Which cells make the error of an observation.

The transformed equation at the real point s = 1/t is elliptic, and its adjoint solution z says how
much each place matters to an observation at the time t. A cell's share of the error is then about
‖u − u_h‖ ‖z − z_h‖, both in the energy norm on that cell (Becker and Rannacher, 2001). Where that
does not account for the error that the two evolutions show, as when a front has gathered it along
its way, the rest is shared out by the error of the field at the earlier times.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdolfinx.accuracy.pairs import SolutionPair
from fracdolfinx.accuracy.trials import Trial
from fracdolfinx.linalg.matrices import combination, diagonal, multiply, total
from fracdolfinx.observation.observer import Observer
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Indices

# One adjoint problem serves the times within this factor of its own; and so many are solved.
_WINDOW, _MOST_WINDOWS = 30.0, 3
# The observations that get an adjoint solution of their own in each, worst first.
_MOST_OBSERVATIONS = 6
# The adjoint explains an error if the cells' shares add up to this part of it.
_EXPLAINED = 0.3
# An indicator needs few digits, but the two adjoint solutions must differ by more than their error.
_RTOL = 1e-8


def has_history(system: System) -> bool:
    """Whether an error may count at a time though it was made long before, and elsewhere."""
    is_wave = system.highest_order > 1
    return bool(system.signals or system.is_nonlinear or is_wave or not system.symmetric)


class Indicators:
    """Shares of the error by fine cell, for a pair. Collective."""

    def __init__(self, pair: SolutionPair) -> None:
        self._pair = pair
        self._has_history = has_history(pair.fine.observer.system)
        self._norms, self._comm = pair.norms, pair.comm
        self._times = pair.fine.times[pair.fine.kept]

    def shares(self, excess: Floats, differences: Floats) -> Iterator[tuple[float, Floats]]:
        """For the worst errors: the `excess` of each, and the cells' shares, which add up to 1.

        Args:
            excess: Each error over what is allowed, by time and observation. With no observations,
                its one column is that of the field.
            differences: Between the two solutions, likewise; the field's is relative.
        """
        times, left = self._pair.fine.times, np.where(excess > 1, excess, 0)
        for _ in range(_MOST_WINDOWS):
            if not left.any():
                return
            t = times[left.max(axis=1).argmax()]
            window = np.flatnonzero((times >= t / _WINDOW**0.5) & (times <= t * _WINDOW**0.5))
            worst, rows = left[window].max(axis=0), window[left[window].argmax(axis=0)]
            columns = np.sort(
                np.argsort(-worst)[: min(np.count_nonzero(worst), _MOST_OBSERVATIONS)]
            )
            left[window] = 0
            for column, weights in zip(columns, self._weights(t, columns), strict=True):
                row = rows[column]
                yield (
                    worst[column],
                    self._shares(times[row], weights, abs(differences[row, column])),
                )

    def _shares(self, t: float, weights: Floats, difference: float) -> Floats:
        index = min(int(np.searchsorted(self._times, t)), len(self._times) - 1)
        spans = np.diff(self._times[: index + 1], prepend=0) / t * self._has_history
        spans[index] += 1 if not self._has_history else 1 / (index + 1)
        shares = (weights * np.tensordot(spans, self._pair.slopes[: index + 1], 1)).sum(axis=1)
        explained = total(self._comm, shares.sum())
        if explained < _EXPLAINED * difference:
            # A cell's width times the gradient shows the error that is made there, not brought.
            rest = np.tensordot(spans, self._pair.slopes[: index + 1] ** 2, 1).sum(axis=1)
            mesh = self._pair.refinement.mesh
            rest *= mesh.h(mesh.topology.dim, np.arange(len(rest), dtype=np.int32)) ** 2
            shares += (difference - explained) * rest / (total(self._comm, rest.sum()) or 1)
        return shares / (total(self._comm, shares.sum()) or 1)

    def _weights(self, t: float, columns: Indices) -> list[Floats]:
        """For each observation, k ‖∇(z − z_h)‖ by cell and component."""
        pair, norms = self._pair, self._norms
        coarse, fine = (_adjoints(trial, t, columns) for trial in (pair.coarse, pair.fine))
        *adjoints, matrix_diagonal, free = map(norms.nodal, fine)
        *coarse_adjoints, _, coarse_free = pair.on_fine_cells(coarse)
        # The matrix's diagonal tells the size of the coefficients in a cell, whatever their kind.
        ratios = np.where(
            matrix_diagonal > 0, matrix_diagonal / norms.of_basis()[..., None], np.inf
        )
        stiffness = np.nan_to_num(ratios.min(axis=1), posinf=0)
        # A flux's adjoint is 1 on its Dirichlet nodes, where these have 0. The step that this
        # leaves differs between the degrees, and is no error.
        step = free - coarse_free
        step_square = norms.gradient_squares(step)
        has_step = np.abs(step).max(axis=1, initial=0) > 1e-6
        weights = []
        for difference in map(np.subtract, adjoints, coarse_adjoints):
            along = norms.gradient_products(difference, step) / np.where(
                has_step, step_square, np.inf
            )
            weights.append(
                stiffness * np.sqrt(norms.gradient_squares(difference - along[:, None] * step))
            )
        return weights


def _adjoints(trial: Trial, t: float, columns: Indices) -> list[fem.Function]:
    """z for each observation at s = 1/t; then the matrix's diagonal; then 1 where u is free."""
    discretization, system = trial.observer.discretization, trial.observer.system
    state = trial.states[min(int(np.searchsorted(trial.times[trial.kept], t)), len(trial.kept) - 1)]
    symbols = [term.memory.symbol(1 / t) for term in system.terms]
    masses = [term.mass for term in system.terms]
    stiffness = system.stiffness_at(t) if system.stiffness_at else system.stiffness
    growth = -system.lower_bound
    if system.nonlinear:
        jacobian = system.nonlinear.jacobian(state, t)
        rates = diagonal(jacobian) / diagonal(system.norm)
        growth += system.comm.allreduce(rates.max(initial=0), MPI.MAX)
        stiffness = combination([-1, 1], [jacobian, stiffness])
    matrix = combination([*symbols, growth, 1], [*masses, system.norm, stiffness])
    if trial.observer.count:
        loads = _loads(trial.observer, columns, 1 / t)
    else:  # the error along u itself stands for what singularities spread over the domain
        load = multiply(system.norm, state)
        loads = load[None] / (total(system.comm, load @ state) or 1)
    vectors = [diagonal(matrix), np.ones(len(state))]
    if system.size:
        matrix = matrix if system.symmetric_jacobian else matrix.transpose()
        solver = system.solver(matrix, len(loads))
        loads = np.array([solver.solve(load, _RTOL) for load in loads])
        solver.destroy()
    return [discretization.function(vector, None) for vector in (*loads, *vectors)]


def _loads(observer: Observer, columns: Indices, s: float) -> Floats:
    """The rows of some observations and probes in the transformed equation."""
    named = len(observer.names)
    chosen = [observer.observations[column] for column in columns[columns < named]]
    probes = None if observer.probes is None else observer.probes[columns[columns >= named] - named]
    system = Observer(observer.discretization, chosen, probes).system
    assert system.observed is not None
    rows = system.observed.rows.dense(system.local_size)
    for term in system.terms:
        rows += (
            term.memory.symbol(s) * term.stored.rows.dense(system.local_size) if term.stored else 0
        )
    for index, operator in system.time_operators.items():
        rows[index] *= operator.symbol(s)
    rows[: len(chosen)] *= np.array([each.scale for each in chosen])[:, None]
    return rows
