"""Join a problem, a space scheme and a time method."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.fractional.memory import Memory, as_orders
from fracdolfinx.methods.interface import Outputs, Report, TimeMethod
from fracdolfinx.methods.modal.eigen import lowest_modes
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.methods.stepping.l1 import L1
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError, whole_number
from fracdolfinx.support.limits import MAX_MODES, MAX_TIMES


class Evolution(Iterator[tuple[float, fem.Function]]):
    """What `evolve` returns: an iterator of (t, u). Each u is a new `Function`, yours to keep.

    Attributes:
        report: The `Report`, which fills as the outputs arrive.
    """

    def __init__(
        self,
        discretization: Discretization,
        times: Floats,
        report: Report,
        later: Iterator[Outputs],
    ) -> None:
        self.times, self.report = times, report
        self._discretization, self._remaining = discretization, iter(times.tolist())
        self._later = (
            (row @ outputs.basis, estimate)
            for outputs in later
            for row, estimate in zip(outputs.coefficients, outputs.error_estimates, strict=True)
        )

    def __next__(self) -> tuple[float, fem.Function]:
        t, system = next(self._remaining), self._discretization.system
        if t > 0 and system.size:
            values, estimate = next(self._later, (None, None))
        else:
            values, estimate = system.initial if system.size else system.initial_load, 0.0
        if values is None:
            raise SolveError("This evolution has failed before. Call evolve again.")
        # A sum is NaN or infinite if any of its terms is.
        if not np.isfinite(system.comm.allreduce(values.sum())):
            raise SolveError(f"The solution overflows by t = {t:g}. Scale the data down.")
        self.report.error_estimates.append(estimate)
        return t, self._discretization.function(values, t)


class Solution(Sequence[fem.Function]):
    """What `solve` returns: a sequence of DOLFINx `Function`s, one for each time.

    Attributes:
        times: The output times, as an array.
        report: The `Report` of the run.
    """

    def __init__(self, evolution: Evolution) -> None:
        self._functions = [u for _, u in evolution]
        self.times, self.report = evolution.times, evolution.report

    def __len__(self) -> int:
        return len(self._functions)

    def __getitem__(self, index: Any) -> Any:
        return self._functions[index]


def evolve(
    problem: Problem,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
) -> Evolution:
    """Stream the solution as (t, u), keeping no earlier output. Bad input is refused at once.

    Args:
        problem: What to solve.
        times: The output times, rising. At t = 0 the output is the projected initial data.
        space: `Galerkin()`, the default, or `LumpedMass()`.
        method: `Krylov`, `Spectral`, `L1` or `BDF`. Left out: `Krylov()` where it applies,
            otherwise `L1(1000, grading="optimal")`.
    """
    times = as_times(times)
    return start(discretize(problem, space), times, method)


def solve(
    problem: Problem,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
) -> Solution:
    """The solution at all `times`, collected from `evolve`, whose arguments it takes."""
    return Solution(evolve(problem, times, space=space, method=method))


def sweep(
    problem: Problem,
    times: ArrayLike,
    alphas: Iterable[float | Mapping[float, float]],
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
) -> Iterator[Solution]:
    """The `Solution` for each of `alphas` in turn, in place of the problem's own α.

    The problem is assembled once. With Krylov and Spectral one basis serves all orders; it is built
    by this call, and the iteration only forms the outputs. Other arguments as for `evolve`.
    """
    times = as_times(times)
    if not isinstance(alphas, Iterable) or isinstance(alphas, Mapping):
        raise InputError(
            f"alphas must be a list of orders, such as [0.3, 0.5], not {alphas!r:.60}."
        )
    orders = [as_orders(alpha) for alpha in alphas]
    discretization = discretize(problem, space)
    system, later = discretization.system, times[times > 0]
    systems = [system.with_memory(Memory(each)) for each in orders]
    for each in systems:
        method = choose_method(each, times, method)
    if not method or not systems:
        return iter(())
    reports = [Report(method.settings()) for _ in systems]
    streams: list[Iterator[Outputs]] = [iter(())] * len(systems)
    if later.size and system.size:
        streams = method.sweep(systems, later, reports)
    runs = zip(reports, streams, strict=True)
    return (Solution(Evolution(discretization, times, *run)) for run in runs)


def eigenpairs(
    problem: Problem, count: int | None = None, *, space: Scheme | None = None
) -> tuple[Floats, list[fem.Function]]:
    """The lowest discrete eigenvalues and their eigenfunctions, K φ = λ M φ, by SLEPc.

    The eigenfunctions are orthonormal in the scheme's inner product, and vanish on Dirichlet
    boundaries. Coefficients that depend on time are taken at t = 0.

    Args:
        problem: Its operator and the kinds of its boundaries count, not its data.
        count: How many. Left out: all, which is for small meshes.
        space: `Galerkin()`, the default, or `LumpedMass()`.
    """
    discretization = discretize(problem, space)
    size = discretization.system.size
    if not size:
        raise InputError("Every node has a Dirichlet value, so there is no mode. Refine the mesh.")
    count = whole_number("count", size if count is None else count, 1, min(size, MAX_MODES))
    modes = lowest_modes(discretization.system, count, 1e-12, certain=True)
    return modes.eigenvalues, [discretization.function(vector, None) for vector in modes.vectors]


def discretize(problem: Problem, space: Scheme | None) -> Discretization:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not {problem!r:.60}.")
    return Discretization(problem, Galerkin() if space is None else space)


def start(discretization: Discretization, times: Floats, method: TimeMethod | None) -> Evolution:
    """`evolve`, for a problem that is assembled already."""
    method = choose_method(discretization.system, times, method)
    report = Report(method.settings())
    outputs = method.evolve(discretization.system, times[times > 0], report)
    return Evolution(discretization, times, report, outputs)


def choose_method(system: System, times: Floats, method: TimeMethod | None) -> TimeMethod:
    """The method that was asked for or the default, once it is known to treat the system."""
    later = times[times > 0]
    if method is None:
        try:
            (method := Krylov()).check(system, later)
        except InputError:
            method = L1(1000, grading="optimal")
    if not isinstance(method, TimeMethod):
        raise InputError(
            f"method cannot be {method!r:.60}. Give Krylov(), Spectral(), L1(steps) or "
            "BDF(order, steps)."
        )
    if later.size:
        method.check(system, later)
    return method


def as_times(times: ArrayLike) -> Floats:
    """The output times as a new array, checked."""
    try:
        given = np.atleast_1d(times)
    except ValueError:
        given = np.zeros((0, 0))
    if given.dtype.kind not in "iuf" or given.ndim > 1 or not 0 < len(given) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers, such as [0.1, 1].")
    given = given.astype(float)
    if (bad := given[~(np.isfinite(given) & (given >= 0))]).size:
        raise InputError(f"times holds {bad[0]:g}; give finite times that are not negative.")
    if (late := np.flatnonzero(np.diff(given) <= 0)).size:
        raise InputError(
            f"times must rise, but {given[late[0] + 1]:g} follows {given[late[0]]:g}. "
            "Sort them, and give each once."
        )
    return given
