"""Exact solutions by separation of variables, refined until their tail does not matter."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.fractional.relaxation import duhamel, rate_response, relaxation, response
from fracdolfinx.mesh.geometry.location import locate
from fracdolfinx.problem.boundary import Dirichlet
from fracdolfinx.problem.data import Data, Points, Separable, is_zero
from fracdolfinx.problem.problem import Problem
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.data.fields import Field
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number, tolerance
from fracdolfinx.verification.series.amplitudes import amplitudes
from fracdolfinx.verification.series.applicability import (
    constant,
    diagonal,
    has_gradient,
    profile_of,
    rate_terms,
    why_no_series,
)
from fracdolfinx.verification.series.expansion import Expansion
from fracdolfinx.verification.series.modes import Axis
from fracdolfinx.verification.series.portable import portable_field

# By dimension: the polynomial degree, and the first and largest numbers of segments on an axis.
_DEGREE = {1: 8, 2: 6, 3: 5}
_FIRST = {1: 16, 2: 16, 3: 8}
_MOST = {1: 200, 2: 280, 3: 120}
_MOST_TERMS = 20_000_000
_SHORTEST = 2e-7
# Below these shares of ‖u‖, a tail in L² or H¹ is rounding.
_FLOORS = np.array([1e-11, 1e-8])


class ExactSolution:
    """u(t) = E(t)v + ∫₀ᵗ Ē(t − s) f(s) ds, as a series in the eigenfunctions of the operator.

    The domain is the unit interval, square or cube, held at 0 or free of flux all round. There is
    no storage, flow or tempering. The reaction is a number, and the diffusivity a number or a
    diagonal matrix. The data may jump anywhere or be `Points`; the source is constant in time or
    `Separable`. Orders above 1 add a term for `initial_rate`. The problem's mesh plays no part.
    Pass it to `error_norms`, which takes as many terms as that error needs.

    Raises:
        InputError: If the problem is not of this kind.
    """

    def __init__(self, problem: Problem) -> None:
        if reason := why_no_series(problem):
            raise InputError(
                f"There is no series for this problem: {reason}. "
                "Compare with a formula, or with a solution on a finer mesh."
            )
        self.problem, dim = problem, problem.mesh.topology.dim
        terms = [
            *problem.initial_terms,
            *rate_terms(problem),
            *map(profile_of, problem.source_terms),
        ]
        masses = [term.points for term in terms if isinstance(term, Points)]
        for points in masses:
            locate(problem.mesh, points, name="Dirac mass")
        self.peaks = np.vstack([np.empty((0, dim)), *(points[:, :dim] for points in masses)])
        self._comm, self._parts = problem.mesh.comm, list(_parts(problem))
        neumann = not any(isinstance(condition, Dirichlet) for condition in problem.conditions)
        self._use([Axis(_first_breaks(x, dim), _DEGREE[dim], neumann) for x in self.peaks.T])

    def at(self, t: float, rtol: float = 1e-4) -> Expansion:
        """u(t), to `rtol` in L² and, where that is finite, in H¹. Collective.

        It warns if the limit on the number of terms keeps the tail above that.
        """
        rtol, u = tolerance("rtol", rtol), self.partial_sum(t)
        while self.refine(u, goal := rtol * np.array([u.l2_norm, u.h1_seminorm])):
            u = self.partial_sum(t)
        if np.any(u.tail > np.maximum(goal, _FLOORS * u.l2_norm)):
            warnings.warn(
                f"The exact solution at t = {t:g} misses rtol = {rtol:g}: its tail is about "
                f"{u.tail[0]:.1e} in L² and {u.tail[1]:.1e} in H¹. Raise rtol.",
                stacklevel=2,
            )
        return u

    def _use(self, axes: list[Axis]) -> None:
        self.axes = axes
        self._amplitudes = [amplitudes(self._comm, axes, terms) for terms, _ in self._parts]

    def partial_sum(self, t: float) -> Expansion:
        """u(t) with the terms that are at hand."""
        if real_number("t", t) <= 0:
            raise InputError(f"The series needs a time t > 0, not {t}. At 0, use the initial data.")
        problem, axes = self.problem, self.axes
        k, c = constant(problem.diffusivity), constant(problem.reaction)
        assert k is not None and c is not None
        speeds = diagonal(k, len(axes))
        rates = [speed * axis.eigenvalues for speed, axis in zip(speeds, axes, strict=True)]
        offset = speeds.min()
        position = np.log(offset + functools.reduce(np.add.outer, rates))
        summed = np.zeros_like(position)
        for coefficients, (_, evolution) in zip(self._amplitudes, self._parts, strict=True):
            summed += coefficients * _tabulated(
                lambda s, f=evolution: f(problem.orders, np.exp(s) - offset + c, np.array([t]))[0],
                position,
            )
        return Expansion(axes, summed, has_gradient(problem, t))

    def refine(self, u: Expansion, goal: Floats) -> bool:
        """Halve the segments that keep u's tail above the goal. False if none can or need be."""
        goal = np.maximum(goal, _FLOORS * u.l2_norm + 1e-150)
        shares = [np.max(tail / goal[:, None] ** 2, axis=0) for tail in u.tails_by_segment]
        for share, axis in zip(shares, self.axes, strict=True):
            share[axis.widths < 2 * _SHORTEST] = 0
        pooled = np.concatenate(shares)
        bar, marked = max(1 / len(pooled), pooled.max() / 300), None
        while pooled.sum() > 1 and bar < pooled.max():
            counts = [len(share) + np.count_nonzero(share > bar) for share in shares]
            terms = math.prod(counts) * (self.axes[0].degree + 1) ** len(counts)
            if max(counts) <= _MOST[len(counts)] and terms <= _MOST_TERMS:
                marked = [np.flatnonzero(share > bar) for share in shares]
                break
            bar *= 1.5
        if marked := self._comm.bcast(marked):
            self._use([axis.halved(rows) for axis, rows in zip(self.axes, marked, strict=True)])
        return bool(marked)


def _parts(problem: Problem) -> Iterator[tuple[list[Points | Field], Callable[..., Floats]]]:
    """The sums of data whose modes evolve alike, each with the function that evolves them."""
    comm, dim = problem.mesh.comm, problem.mesh.topology.dim

    def portable(term: Data, name: str) -> Points | Field:
        return term if isinstance(term, Points) else portable_field(comm, dim, term, name)

    if not is_zero(problem.initial):
        yield [portable(term, "initial value") for term in problem.initial_terms], relaxation
    if rates := rate_terms(problem):
        yield [portable(term, "initial rate") for term in rates], rate_response
    for term in problem.source_terms:
        if not is_zero(profile_of(term)):
            g = term.signal if isinstance(term, Separable) else None
            yield (
                [portable(profile_of(term), "source")],
                functools.partial(_driven, g) if g else response,
            )


def _driven(signal: Signal, orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    return duhamel(orders, eigenvalues, times, signal.convolution(times.max() or 1.0))


def _first_breaks(peaks: Floats, dim: int) -> Floats:
    """Even segments, moved to end at the Dirac masses unless those are too many."""
    even = np.linspace(0, 1, _FIRST[dim] + 1)
    peaks = np.unique(peaks[(peaks > _SHORTEST) & (peaks < 1 - _SHORTEST)])
    peaks = peaks[np.diff(peaks, prepend=0) > _SHORTEST]
    if len(peaks) > (_MOST[1] // 2 if dim == 1 else _FIRST[dim]):
        return even
    clear = np.abs(even[:, None] - peaks).min(axis=1, initial=1) > even[1] / 3
    return np.unique([0, 1, *even[clear], *peaks])


def _tabulated(function: Callable[..., Floats], s: Floats) -> Floats:
    """A smooth function of log λ at millions of points, from a table with 11 digits."""
    from scipy.interpolate import make_interp_spline

    if s.size < 3000:
        return function(s.ravel()).reshape(s.shape)
    knots = np.arange(s.min(), s.max() + 0.1, 0.01)
    return make_interp_spline(knots, function(knots), k=5)(s)
