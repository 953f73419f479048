"""For each level of lags, a contour that passes to the right of H's poles, and H along it.

Without flow the poles lie on the negative axis. Flow moves them toward the imaginary one, and the
contour must then bend later. It is safe without a check for lags too short for the flow to matter,
and where the order is low. Any other level has to reproduce the step response of the next finer
one, on the lags that they share: a pole that it missed would show most there. Orders
above 1 put poles of all sizes on a ray, so they narrow every contour alike.
"""

from dataclasses import dataclass

import numpy as np

from fracdolfinx.fractional.convolution import unit_lag
from fracdolfinx.fractional.laplace import SPAN, WIDEST, clear_angle, hyperbola
from fracdolfinx.methods.modal.transform.transfer import TransferFunctions
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats
from fracdolfinx.support.errors import SolveError

ROUNDING = 1e-14
_ANGLES = WIDEST * 0.6 ** np.arange(10)
_CHEAP = 3  # up to this index of the angle, more nodes cost less than finer levels do
_LAGS = np.array([1, 2, 4, SPAN])
_SHARED_LAGS = np.linspace(4, SPAN, 7)
_LEAST_GAP = 1e-11  # two levels agree no better than this, by rounding
# An error that no longer halves has met rounding if it is this small; below both, surely.
_NEAR_ROUNDING = (1e-9, 1e-6)
_MOST_STALLS = 4
_WIDEST_SPREAD = 1.9  # more would take an order near 0 and a store without bound
_FLOOR = 1e-10  # a level that stalls below this shows the floor for the coarser ones too
_UNRESOLVED = 1e-3  # while H is not yet known at all, this share of its error stands for its size


@dataclass(frozen=True, eq=False)
class Contour:
    """The quadrature of one level.

    Attributes:
        angle_index: Its place among the angles, widest first.
        factors: The `System.factors` of its nodes.
        parts: Into how many parts h must be cut for the kernel to be a polynomial on each.
        growth: By how much it was moved to the right.
    """

    level: int
    angle_index: int
    nodes: Complexes
    weights: Complexes
    factors: Complexes
    parts: int
    growth: float

    def steps(self, lags: Floats) -> Complexes:
        """What H is multiplied by for the step response, by lag in units of h, and node.

        The growth exp(γt) is left out, since it could overflow at lags beyond the last time.
        """
        exponents = np.outer(lags * unit_lag(self.level), self.nodes - self.growth)
        return np.exp(exponents) * self.weights / self.nodes


@dataclass(frozen=True, eq=False)
class Level:
    """H along a contour.

    Attributes:
        sizes: The norm of H, by input and node.
        errors: Those of the samples, with what rounding and the quadrature add.
        tolerance: The relative error that was aimed at.
        reached: The part of the relative error that a tighter tolerance could remove.
    """

    contour: Contour
    values: Complexes
    sizes: Floats
    errors: Floats
    tolerance: float
    reached: float


def _spread(system: System) -> float:
    """A bound on the angle between any two of the `System.factors`, over |arg s|.

    Exchange turns a fractional symbol backward, which matters beside another memory.
    """
    memories = [term.memory for term in system.terms]
    forward = max(memory.turning for memory in memories)
    backward = max((1 - min(each.orders) for each in memories if each.exchange), default=0)
    if len(memories) == 1 or backward <= 0:
        return forward
    return max(forward, min(forward + backward, _WIDEST_SPREAD))


class Contours:
    """Makes each `Level` on demand, and keeps it. Collective.

    Args:
        growth: No pole of H lies to the right of this.
    """

    def __init__(self, system: System, transfer: TransferFunctions, growth: float) -> None:
        self._system, self._transfer, self._growth = system, transfer, growth
        self._levels: dict[int, Level] = {}
        self._floors: dict[int, float] = {}  # the errors at which rounding has stopped a level
        # Up to this angle, no symbol leaves the right half-plane.
        order = max(term.memory.turning for term in system.terms)
        self._safe = int((np.pi / 2 * (1 / order - 1) < _ANGLES).sum())
        if system.symmetric or system.highest_order > 1:
            self._safe = 0
        self._angles = _ANGLES * (clear_angle(_spread(system)) / WIDEST)

    def level(self, level: int, tolerance: float) -> Level:
        """A level whose step response has at most this relative error, if rounding allows."""
        known = self._levels.get(level)
        if known is None:
            first = level
            while self._certain(first) is None and first - 1 not in self._levels:
                first -= 1
            for each in range(first, level + 1):
                self._levels[each] = self._converged(each, tolerance)
        elif known.tolerance > tolerance:
            self._levels[level] = self._converged(level, tolerance)
        return self._levels[level]

    def _certain(self, level: int) -> int | None:
        """An angle's index that needs no check, if there is one."""
        if self._safe <= 1:
            return self._safe
        symbols = self._system.factors(np.array([1 / unit_lag(level)]))[0, :-1]
        if symbols.min() >= 2 * self._system.flow_rate:
            return 1
        return self._safe if self._safe <= _CHEAP and level - 1 not in self._levels else None

    def _contour(self, level: int, angle_index: int) -> Contour:
        angle, h = self._angles[angle_index], unit_lag(level)
        nodes, weights = hyperbola(angle)
        nodes, parts = nodes / h + self._growth, int(np.ceil(WIDEST / angle))
        parts += int(self._growth * h)
        factors = self._system.factors(nodes)
        return Contour(level, angle_index, nodes, weights / h, factors, parts, self._growth)

    def _converged(self, level: int, tolerance: float) -> Level:
        transfer, comm = self._transfer, self._system.comm
        angle_index, finer = self._certain(level), None
        if angle_index is None:
            finer = self._levels[level - 1]
            known = self._levels.get(level)
            angle_index = (
                known.contour.angle_index if known else max(finer.contour.angle_index - 1, 0)
            )
        contour, best, stalls = self._contour(level, angle_index), np.inf, 0
        # A coarser level is conditioned no better, so it need not find the floor again.
        floor = max((4 * e for each, e in self._floors.items() if each <= level), default=0)
        while True:
            values, errors = transfer.sample(contour.factors, level)
            sizes, weights = (
                np.linalg.norm(values, axis=2),
                np.abs(contour.steps(_LAGS)).max(axis=0),
            )
            scales = np.maximum(sizes @ weights, _UNRESOLVED * errors @ weights) + 1e-300
            gaps = np.zeros(len(values))
            if finer and contour.angle_index < self._safe:
                gaps = self._gaps(contour, values, finer, tolerance)
            excess, gap = comm.bcast(((errors @ weights / scales).sum(), gaps.max()))
            if not gap <= max(tolerance, _LEAST_GAP):
                if contour.angle_index + 1 == len(_ANGLES):
                    raise SolveError(
                        f"The flow keeps u oscillating beyond t = {unit_lag(level):.2g}, "
                        "too long for Krylov to follow. Ask for earlier times, or use Adaptive."
                    )
                contour = self._contour(level, contour.angle_index + 1)
                continue
            # Near rounding, more vectors gain nothing.
            if excess < best / 2:
                best, stalls = excess, 0
            else:
                stalls += sum(excess < limit for limit in _NEAR_ROUNDING)
            # Each stall adds a quarter to the basis, so once rounding is known, one is enough.
            stalled = stalls > (0 if floor and excess < _FLOOR else _MOST_STALLS)
            if stalled and excess < _FLOOR:
                self._floors[level] = excess
            weights = weights / (tolerance * scales[:, None])
            if (
                excess <= max(tolerance, floor)
                or stalled
                or not transfer.improve(contour.factors, level, weights, errors)
            ):
                errors = errors + (ROUNDING + gaps[:, None]) * sizes
                reached = excess * (excess <= tolerance)
                return Level(contour, values, sizes, errors, tolerance, reached)

    def _gaps(self, contour: Contour, values: Complexes, finer: Level, tolerance: float) -> Floats:
        """By input, how far two levels' step responses differ, relative to the finer one's size."""
        own, theirs = contour.steps(_SHARED_LAGS / 4), finer.contour.steps(_SHARED_LAGS)
        scales = finer.sizes @ np.abs(theirs).max(axis=0) + 1e-300
        reference = finer.values
        if reference.shape[2] < values.shape[2]:  # both must come from one basis
            reference = self._transfer.sample(finer.contour.factors, contour.level).values
        gaps = np.linalg.norm((own @ values - theirs @ reference).real, axis=2)
        return gaps.max(axis=1) / scales
