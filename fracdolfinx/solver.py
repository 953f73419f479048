"""Join a problem, a space scheme and a time method."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.forms.discretization import discretize_form
from fracdolfinx.forms.weak_form import WeakForm
from fracdolfinx.fractional.memory import Orders
from fracdolfinx.methods.interface import Outputs, Report, TimeMethod
from fracdolfinx.methods.modal.eigen import lowest_modes
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.methods.stepping.adaptive.method import Adaptive
from fracdolfinx.observation.evolution import Evolution, field_times
from fracdolfinx.observation.observer import Observer
from fracdolfinx.observation.solution import Solution
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.observations import Observations, as_observations
from fracdolfinx.problem.orders import uniform_orders
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, whole_number
from fracdolfinx.support.limits import MAX_MODES, MAX_TIMES


def evolve(
    problem: Problem | WeakForm,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
) -> Evolution:
    """`fracdolfinx.evolve`, on the mesh as it is given."""
    times = as_times(times)
    observer = Observer(discretize(problem, space), as_observations(observe))
    return start(observer, times, method, fields=fields)


def solve(
    problem: Problem,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
) -> Solution:
    """`fracdolfinx.solve`, on the mesh as it is given."""
    return Solution(
        evolve(problem, times, space=space, method=method, observe=observe, fields=fields)
    )


def sweep(
    problem: Problem,
    times: ArrayLike,
    alphas: Iterable[Data],
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
) -> Iterator[Solution]:
    """`fracdolfinx.sweep`, on the mesh as it is given."""
    times, alphas = as_times(times), as_alphas(alphas)
    if checked_problem(problem).species or problem.reservoirs:  # those may keep orders of their own
        problems = [dataclasses.replace(problem, alpha=alpha) for alpha in alphas]
        return (
            solve(each, times, space=space, method=method, observe=observe, fields=fields)
            for each in problems
        )
    orders = [uniform_orders(alpha) for alpha in alphas]
    discretization = discretize(dataclasses.replace(problem, alpha=1), space)
    observer = Observer(discretization, as_observations(observe))
    solved = observer.solved_times(times)
    system, later, fields = observer.system, solved[solved > 0], field_times(times, fields)
    systems = [_with_orders(system, each) for each in orders]
    for each in systems:
        method = choose_method(each, times, method)
    if not method or not systems:
        return iter(())
    reports = [Report(method.settings()) for _ in systems]
    streams: list[Iterator[Outputs]] = [iter(())] * len(systems)
    if later.size and system.size:
        streams = method.sweep(systems, later, reports)
    runs = zip(reports, streams, strict=True)
    return (Solution(Evolution(observer, times, *run, fields)) for run in runs)


def as_alphas(alphas: Iterable[Data]) -> list[Data]:
    if not isinstance(alphas, Iterable) or hasattr(alphas, "keys"):
        raise InputError(
            f"alphas must be a list of orders, such as [0.3, 0.5], not {alphas!r:.60}."
        )
    return list(alphas)


def _with_orders(system: System, orders: Orders) -> System:
    memories = (dataclasses.replace(term.memory, orders=orders) for term in system.terms)
    terms = [dataclasses.replace(t, memory=m) for t, m in zip(system.terms, memories, strict=True)]
    return dataclasses.replace(system, terms=terms)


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
    if not discretization.system.symmetric:
        raise InputError(
            "With flow, or with species that feed each other, the modes are neither real nor "
            "orthogonal. Leave those terms out."
        )
    if not size:
        raise InputError("Every node has a Dirichlet value, so there is no mode. Refine the mesh.")
    count = whole_number("count", size if count is None else count, 1, min(size, MAX_MODES))
    modes = lowest_modes(discretization.system, count, 1e-12, certain=True)
    return modes.eigenvalues, [discretization.function(vector, None) for vector in modes.vectors]


def checked_problem(problem: Problem | WeakForm) -> Problem:
    if isinstance(problem, WeakForm):
        raise InputError(
            "A WeakForm keeps its mesh, its element and its orders, so it takes no tolerance, no "
            "estimate in space and no sweep. Solve it again on a finer mesh, or with other orders."
        )
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not {problem!r:.60}.")
    return problem


def discretize(problem: Problem | WeakForm, space: Scheme | None) -> Any:
    """The `Discretization` of a problem, or the `FormDiscretization` of a weak form."""
    if isinstance(problem, WeakForm):
        if space is not None:
            raise InputError("A WeakForm brings its own space, that of u. Leave `space` out.")
        return discretize_form(problem)
    return Discretization(checked_problem(problem), Galerkin() if space is None else space)


def start(
    observer: Observer,
    times: Floats,
    method: TimeMethod | None,
    *,
    fields: bool | ArrayLike = True,
    outputs: Callable[[TimeMethod, System, Floats, Report], Iterator[Outputs]] | None = None,
) -> Evolution:
    """Start to evolve the observer's system, by the given method or the default.

    Args:
        outputs: What to call in place of the method's `evolve`, as checkpoints need.
    """
    solved = observer.solved_times(times)
    method = choose_method(observer.system, solved, method)
    options = getattr(observer.discretization.problem, "petsc_options", None)
    if options and method.settings().get("petsc_options", True) is None:
        method = dataclasses.replace(method, petsc_options=options)  # type: ignore[call-arg]
    report = Report(method.settings())
    later = (outputs or type(method).evolve)(method, observer.system, solved[solved > 0], report)
    return Evolution(observer, times, report, later, fields)


def choose_method(system: System, times: Floats, method: TimeMethod | None) -> TimeMethod:
    """The method that was asked for or the default, once it is known to treat the system."""
    later = times[times > 0]
    if method is None:
        try:
            (method := Krylov()).check(system, later)
        except InputError:
            method = Adaptive()
    if not isinstance(method, TimeMethod):
        raise InputError(
            f"method cannot be {method!r:.60}. Give Krylov(), Spectral(), Adaptive(), "
            "L1(steps) or BDF(order, steps)."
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
