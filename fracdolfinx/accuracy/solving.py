"""`solve`, `evolve` and `sweep` as users call them: those of solver.py, with a tolerance."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import solver
from fracdolfinx.accuracy.adaptation import Adaptation, adapt
from fracdolfinx.accuracy.estimate import estimate_errors
from fracdolfinx.accuracy.pairs import ErrorEstimates
from fracdolfinx.accuracy.trials import without_mesh_advice
from fracdolfinx.forms.weak_form import WeakForm
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.observation.evolution import Evolution, field_times
from fracdolfinx.observation.solution import Solution
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.observations import Observations
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme


def evolve(
    problem: Problem | WeakForm,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
    tolerance: float | None = None,
) -> Evolution:
    """Stream the solution as (t, u), keeping no earlier output. Bad input is refused at once.

    Args:
        problem: What to solve: a `Problem` or a `WeakForm`.
        times: The output times, rising. At t = 0 the output is the projected initial data.
        space: `Galerkin()`, the default, or `LumpedMass()`.
        method: A `TimeMethod`. Left out: `Krylov()` where it applies, otherwise `Adaptive()`.
        observe: The `Observation`s to take at every time. For a `WeakForm` also linear
            functionals in UFL, or a dict of those by name.
        fields: Whether to form u at every time; or the times at which to.
        tolerance: The error allowed in each observation, as a share of its largest value; with no
            observation, that in the field's L² norm. The mesh is refined until it is met, and the
            functions live on the refined one. It chooses the degree if `space` is left out, and
            the rtol if `method` is.
    """
    with without_mesh_advice(tolerance is not None):
        return _start(problem, times, space, method, observe, fields, tolerance)[0]


def solve(
    problem: Problem | WeakForm,
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
    tolerance: float | None = None,
    space_error: bool = False,
) -> Solution:
    """The solution at all `times`, collected from `evolve`, whose arguments it takes.

    Args:
        space_error: Whether to estimate the error in space though there is no `tolerance`. That
            takes a further solve, with the next degree.
    """
    if space_error:
        solver.checked_problem(problem)
    with without_mesh_advice(tolerance is not None):
        evolution, adaptation = _start(problem, times, space, method, observe, fields, tolerance)
        solution = Solution(evolution)
    if adaptation:
        return _with_adapted_errors(solution, adaptation)
    if space_error:
        solver.checked_problem(problem)
        return _with_errors(solution, estimate_errors(evolution.observer, evolution.times, method))
    return solution


def sweep(
    problem: Problem,
    times: ArrayLike,
    alphas: Iterable[Data],
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    observe: Observations = (),
    fields: bool | ArrayLike = True,
    tolerance: float | None = None,
) -> Iterator[Solution]:
    """The `Solution` for each of `alphas` in turn, in place of the problem's own α.

    The problem is assembled once. With Krylov and Spectral one basis serves all orders; it is built
    by this call, and the iteration only forms the outputs. A `tolerance` is met for all orders on
    one mesh. Other arguments as for `evolve`.
    """
    options: dict[str, Any] = {"space": space, "method": method, "observe": observe}
    if tolerance is None or not (alphas := solver.as_alphas(alphas)):
        return solver.sweep(problem, times, alphas, fields=fields, **options)
    problems = [dataclasses.replace(solver.checked_problem(problem), alpha=each) for each in alphas]
    last = adapt(problems[0], times, tolerance, **options)
    found = {0: last}
    # An order is judged again if a later one has changed the mesh.
    while left := [
        i for i in range(len(alphas)) if i not in found or found[i].domain is not last.domain
    ]:
        found[left[0]] = last = adapt(problems[left[0]], times, tolerance, earlier=last, **options)
    problem, observe = last.carry((problem, observe))
    method = min((each.method for each in found.values()), key=lambda m: getattr(m, "rtol", 0))
    with without_mesh_advice(True):
        solutions = solver.sweep(
            problem, times, alphas, space=last.space, method=method, observe=observe, fields=fields
        )
    return (_with_adapted_errors(each, found[i]) for i, each in enumerate(solutions))


def _start(
    problem: Problem | WeakForm,
    times: ArrayLike,
    space: Scheme | None,
    method: TimeMethod | None,
    observe: Observations,
    fields: bool | ArrayLike,
    tolerance: float | None,
) -> tuple[Evolution, Adaptation | None]:
    adaptation = None
    if tolerance is not None:
        field_times(solver.as_times(times), fields)  # a slip in those is refused before the work
        problem = solver.checked_problem(problem)
        adaptation = adapt(problem, times, tolerance, space=space, method=method, observe=observe)
        problem, observe = adaptation.carry((problem, observe))
        space, method = adaptation.space, adaptation.method
    options: dict[str, Any] = {"space": space, "method": method, "observe": observe}
    return solver.evolve(problem, times, fields=fields, **options), adaptation


def _with_adapted_errors(solution: Solution, adaptation: Adaptation) -> Solution:
    rows = [solution.observations[name] for name in solution.observation_errors]
    values = np.reshape(rows, (len(rows), len(solution.times))).T
    solution.tolerance = adaptation.tolerance
    return _with_errors(solution, adaptation.errors_of(values))


def _with_errors(solution: Solution, errors: ErrorEstimates) -> Solution:
    names, solution.space_error_estimates = solution.observation_errors, errors.field
    solution.observation_errors = dict(zip(names, errors.observations.T, strict=True))
    return solution
