"""Solve, estimate and refine, until a tolerance is met."""

import dataclasses
import logging
import math
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdolfinx.accuracy.carrying import carry
from fracdolfinx.accuracy.goal import Goal
from fracdolfinx.accuracy.indicators import Indicators, has_history
from fracdolfinx.accuracy.jumps import Jumps
from fracdolfinx.accuracy.marking import refined
from fracdolfinx.accuracy.pairs import ErrorEstimates, SolutionPair, whole_cells
from fracdolfinx.accuracy.singularities import check_finite, column_names
from fracdolfinx.accuracy.trials import (
    Trial,
    default_method,
    has_tolerance,
    quiet,
    some_times,
)
from fracdolfinx.mesh.refinement.refined import Refinement
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.observations import Observation, Observations, as_observations
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import as_times, checked_problem, choose_method, discretize
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError
from fracdolfinx.support.limits import MAX_ADAPTED_UNKNOWNS
from fracdolfinx.support.progress import progress

_log = logging.getLogger(__name__)

# The rtol of Krylov and of Adaptive at first, as shares of the tolerance; and the least of each.
_RTOL_SHARES, _LEAST_RTOL = (1e-3, 5e-2), (1e-12, 1e-10)
# A degree is too high if the given mesh has more unknowns with it than this share of the limit.
_LARGEST_START = 0.5
# The times between the outputs at which the field's error is looked at, by dimension.
_EARLIER_TIMES = {1: 32, 2: 16, 3: 8}
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# The strongest singularities that we have met need half as many passes.
_MOST_PASSES = 40
# A nonlinear solve may break down only because the mesh is far too coarse. So it is tried again
# with all cells halved, up to this many unknowns.
_LARGEST_RETRY = 2000


@dataclass(frozen=True)
class Adaptation:
    """A mesh, and the settings with which a solve on it meets a tolerance or comes closest.

    Attributes:
        halved: The simplices before they were cut at jumps. Further refinement starts from those.
        errors: Those of a solve on that mesh.
        passes: How many meshes were tried.
        shortfall: What was reached and why no more, if the tolerance was not met; else "".
    """

    halved: Simplices
    refinement: Refinement
    space: Scheme
    method: TimeMethod
    errors: ErrorEstimates
    tolerance: float
    passes: int
    shortfall: str

    @property
    def domain(self) -> Mesh | MeshData:
        return self.refinement.domain

    @property
    def is_met(self) -> bool:
        return not self.shortfall

    def errors_of(self, values: Floats) -> ErrorEstimates:
        """Those of the observations that `method` gives. It warns if fixed steps spoil them."""
        errors = self.errors.of(values)
        shares = np.abs(values - self.errors.values) / np.fmax(
            np.fmax.reduce(np.abs(values)), 1e-300
        )
        if (
            not has_tolerance(self.method)
            and (share := np.nan_to_num(shares).max(initial=0)) > self.tolerance
        ):
            warnings.warn(
                f"The tolerance {self.tolerance:g} was not met: the steps leave an error of "
                f"{share:.1e} of an observation's largest value. Take more steps, or leave the "
                "method out.",
                stacklevel=3,
            )
        return errors

    def carry[T](self, value: T) -> T:
        """A problem or observations of the first domain, or a nest of them, on the final one."""
        return carry(value, self.refinement)


def adapt(
    problem: Problem,
    times: ArrayLike,
    tolerance: float,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    probes: Floats | None = None,
    open_settings: Collection[str] = (),
    earlier: Adaptation | None = None,
    field_sizes: Floats | None = None,
) -> Adaptation:
    """Refine the problem's mesh until the errors meet the tolerance; or warn. Collective.

    Args:
        open_settings: "degree" and "rtol", if those of `space` and `method` may be changed.
        earlier: An adaptation of the same mesh to go on from. If it suffices, its domain is kept.
        field_sizes: With no observation, what the tolerance is a share of at each time. Left out:
            the field's largest L² norm.
    """
    goal = Goal(as_times(times), tolerance, field_sizes)
    meshes = _Meshes(checked_problem(problem), as_observations(observe), probes, earlier)
    space = (
        earlier.space if earlier else _scheme(space, open_settings, meshes.halved, goal.tolerance)
    )
    with quiet(), progress(problem.mesh.comm, "refining", unit=" meshes") as bar:
        observer = meshes.observer(space)
        check_finite(observer)
        given = choose_method(observer.system, goal.times, method)
        is_open = method is None or not has_tolerance(method) or "rtol" in open_settings
        first = _first_method(observer, goal, method) if is_open else given
        for found in _passes(meshes, observer, goal, first, is_open):
            cells = found.refinement.simplices.count
            bar.set_postfix_str(f"{cells:,} cells, error {goal.reached:.0e}", refresh=False)
            bar.update()
    if found.shortfall:
        warnings.warn(found.shortfall, stacklevel=2)
    return found if has_tolerance(method) else dataclasses.replace(found, method=given)


def _passes(
    meshes: "_Meshes", observer: Observer, goal: Goal, method: TimeMethod, may_tighten: bool
) -> Iterator[Adaptation]:
    """The state after each pass. The last has a shortfall if the goal is not met."""
    space, limit = observer.discretization.scheme, _limit(observer.system, method)
    found, last_trial = None, None
    cause = f"Refinement stops at {limit:,} unknowns, or at four times those of the first mesh"
    for passes in range(1, _MOST_PASSES + 1):
        try:
            pair = _compare(observer, goal.times, method, passes, last_trial)
        except SolveError as error:
            if (
                observer.system.is_nonlinear
                and observer.system.size < _LARGEST_RETRY
                and passes < _MOST_PASSES
            ):
                meshes.move_to(meshes.halved.halved())
                observer = meshes.observer(space)
                continue
            if found is None:
                raise
            cause = f"The solve on the next mesh failed: {str(error).rstrip('.')}"
            break
        errors, size = goal.judge(pair, meshes.halved), observer.system.size
        _log.debug("%d unknowns: within %.1e", size, goal.reached)
        found = Adaptation(
            meshes.halved, meshes.refinement, space, method, errors, goal.tolerance, passes, ""
        )
        yield found
        if goal.is_met:
            return
        tighter = _tightened(method, goal.time_excess) if may_tighten else method
        if goal.excess.max() > 1:
            if goal.is_stuck or not meshes.refine(pair, goal, limit / max(size, 1)):
                break
            observer = meshes.observer(space)
        elif tighter is method:
            break
        method, last_trial = tighter, pair.coarse
        del pair  # it holds the finer system and its fields
    assert found is not None
    yield dataclasses.replace(found, shortfall=goal.shortfall(column_names(observer), size, cause))


class _Meshes:
    """The meshes of a problem, one after another. Each is cut at the jumps afresh.

    To halve the thin cells that cuts leave, and to cut those again, would make ever thinner ones.
    """

    def __init__(
        self,
        problem: Problem,
        observations: list[Observation],
        probes: Floats | None,
        earlier: Adaptation | None,
    ) -> None:
        self._problem, self._observations, self._probes = problem, observations, probes
        self._jumps = Jumps(problem, observations)
        if earlier is None:
            self.move_to(whole_cells(problem))
        elif earlier.halved.mesh is problem.mesh:
            self.halved, self.refinement = earlier.halved, earlier.refinement
        else:
            self.move_to(earlier.halved.on(problem.mesh))

    def move_to(self, halved: Simplices) -> None:
        self.halved = dataclasses.replace(halved, origins=np.arange(len(halved)))
        self.refinement = Refinement(self._problem.domain, self._jumps.cut(self.halved))

    def observer(self, space: Scheme) -> Observer:
        problem, observations = carry((self._problem, self._observations), self.refinement)
        return Observer(discretize(problem, space), observations, self._probes)

    def refine(self, pair: SolutionPair, goal: Goal, most_growth: float) -> bool:
        """Move on to a finer mesh, unless there is none within that factor in size."""
        shares = Indicators(pair).shares(goal.excess, goal.differences)
        errors = [
            (excess, self.refinement.by_simplex(pair.refinement.by_coarse_cell(by_fine_cell)))
            for excess, by_fine_cell in shares
        ]
        cut, most = self.refinement.simplices, most_growth * self.halved.count
        finer = refined(self.halved, cut, errors, most, is_slow=goal.is_slow)
        if has_room := self.halved.count < finer.count <= most_growth * self.halved.count:
            self.move_to(finer)
        return has_room


def _scheme(
    space: Scheme | None, open_settings: Collection[str], simplices: Simplices, tolerance: float
) -> Scheme:
    """The given scheme, or that with the degree which was quickest on our test cases."""
    is_open = (
        isinstance(space, Galerkin) and "degree" in open_settings and space.projection != "lumped"
    )
    if space is not None and not is_open:
        return space
    dim = simplices.mesh.topology.dim
    degree = {1: 4, 2: 3 if tolerance > 2e-6 else 4, 3: 2 if tolerance > 2e-4 else 3}[dim]
    most = _LARGEST_START * MAX_ADAPTED_UNKNOWNS[dim] * math.factorial(dim) / simplices.count
    degree = max(min(degree, int(most ** (1 / dim))), 1)
    return Galerkin(space.projection if space else "l2", degree)


def _first_method(observer: Observer, goal: Goal, given: Any) -> TimeMethod:
    exact, stepped = np.maximum(goal.tolerance * np.array(_RTOL_SHARES), _LEAST_RTOL).tolist()
    if given is None or not has_tolerance(given):
        return default_method(observer.system, goal.times, exact, stepped)
    return dataclasses.replace(given, rtol=exact if isinstance(given, ExactInTime) else stepped)


def _tightened(method: Any, excess: float) -> TimeMethod:
    """The method with an rtol that leaves a tenth of the tolerance to the error in time."""
    least = _LEAST_RTOL[not isinstance(method, ExactInTime)]
    if excess < 0.25 or method.rtol <= least:
        return method
    return dataclasses.replace(method, rtol=max(method.rtol * max(0.1 / excess, 1e-3), least))


def _limit(system: System, method: TimeMethod) -> int:
    """The most unknowns to spend. Steps cost far more for each."""
    most = MAX_ADAPTED_UNKNOWNS[system.dim] // (1 if isinstance(method, ExactInTime) else 4)
    return max(most, 4 * system.size)


def _compare(
    observer: Observer, times: Floats, method: TimeMethod, passes: int, like: Trial | None
) -> SolutionPair:
    """At the output times; and at earlier ones too, if errors made then may count later."""
    system, end, earlier = observer.system, times[-1], np.zeros(0)
    if has_history(system) and end:
        # Each pass looks at other times, so that a front is met all along its way.
        count, phase = _EARLIER_TIMES[system.dim], passes * _GOLDEN_RATIO % 1
        breaks = np.unique(np.concatenate([[0, end], *(g.breaks(end) for g in system.signals)]))
        between = (breaks[:-1] + phase * np.diff(breaks))[some_times(len(breaks) - 1)]
        earlier = np.union1d(end * (np.arange(count) + phase) / count, between)
    every = np.union1d(times, earlier)
    kept = np.searchsorted(every, np.union1d(times[some_times(len(times))], earlier))
    trial = Trial.run(observer, every, method, kept, like)
    return SolutionPair(trial, int(system.dim < 3), method)
