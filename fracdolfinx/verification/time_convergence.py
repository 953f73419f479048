"""Convergence studies in time: one problem on one mesh, with more and more steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.observation.norms import l2_norm
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import choose_method, discretize, start
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.convergence import (
    ErrorTable,
    initial_norm,
    with_rates,
    with_steps,
    without_zero,
)
from fracdolfinx.verification.error import error_norms
from fracdolfinx.verification.maxima import error_over_steps, max_error
from fracdolfinx.verification.reference import tight_default
from fracdolfinx.verification.transfer import components


class StepsRow(NamedTuple):
    """The error with one number of steps at one time. See `TimeConvergenceStudy`."""

    steps: int
    t: float
    l2: float
    l2_rate: float
    l2_reference: float
    linf: float = math.nan
    linf_rate: float = math.nan
    l2_over_steps: float = math.nan
    l2_over_steps_rate: float = math.nan


@dataclass(frozen=True)
class TimeConvergenceStudy(ErrorTable[StepsRow]):
    """The result of `converge_in_time`, the same on every rank.

    `at(t)` gives the rows of one time, from the fewest steps to the most.

    Attributes:
        rows: One named tuple for each number of steps and time, with the fields `steps`; `t`; `l2`,
            the L² norm of the error; `l2_rate`, its order in 1/steps since the run before;
            `l2_reference`, an estimate of the reference's own error; `linf`, the largest error in
            the domain, and `linf_rate`. The last time has `l2_over_steps`, the largest L² error at
            any step, and `l2_over_steps_rate`. What is unknown is NaN.
        reference: What the errors are measured against, in words.
        method: The time method's name.
        normalized: Whether the errors are divided by ‖v‖, as they are if that is finite and not 0.
    """


def converge_in_time(
    problem: Problem,
    steps: Sequence[int],
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    reference: Callable[..., ArrayLike] | None = None,
) -> TimeConvergenceStudy:
    """Solve with each number of steps, and measure the time errors and their rates. Collective.

    Args:
        problem: What to solve.
        steps: The numbers of steps, each in place of the method's own.
        times: As for `solve`. The time 0 is left out.
        space: As for `solve`.
        method: `L1`, `BDF` or `Alikhanov`. Left out: the paper's L1 scheme, on uniform steps.
        reference: The exact solution as a callable u(x, t); the error in space then counts too.
            Left out: the default method's solution on the same mesh, at a tight tolerance.
    """
    runs = sorted(
        {run.steps: run for run in with_steps(method, steps)}.values(), key=lambda r: r.steps
    )
    later, discretization = without_zero(times), discretize(problem, space)
    observer, norm = Observer(discretization), initial_norm(problem)
    for run in runs:
        choose_method(observer.system, later, run)
    over_steps: Data = reference
    if reference is None:
        tight = tight_default(observer.system, later, stepping_rtol=1e-9)
        measure = _on_the_same_mesh(start(observer, later, tight))
        description = f"{type(tight).__name__}(rtol={tight.settings()['rtol']:g}) on the same mesh"
        # The largest error, which comes at the first steps, is far above that at the outputs.
        over_steps = tight_default(observer.system, later, stepping_rtol=1e-7)
    elif callable(reference):
        description = "the given exact solution"

        def measure(u: fem.Function, t: float) -> tuple[float, float, float]:
            return error_norms(u, reference, t).l2, math.nan, max_error(u, reference, t)
    else:
        raise InputError(f"reference cannot be {reference!r:.60}. Give u(x, t), or leave it out.")

    rows: list[StepsRow] = []
    for run in runs:
        for t, u in start(observer, later, run):
            l2, own, linf = (error / (norm or 1) for error in measure(u, t))
            row = StepsRow(run.steps, t, l2, math.nan, own, linf)
            if t == later[-1]:
                largest = error_over_steps(discretization, run, t, over_steps)
                row = row._replace(l2_over_steps=largest / (norm or 1))
            rows.append(row if run is runs[0] else with_rates(row, rows[-len(later)], "steps"))
    return TimeConvergenceStudy(rows, description, runs[0].name, bool(norm))


def _on_the_same_mesh(
    evolution: Evolution,
) -> Callable[[fem.Function, float], tuple[float, float, float]]:
    """What gives, for u at a time: its error in L², the reference's own, and its largest error."""
    references = dict(evolution)
    estimates = dict(zip(references, evolution.report.error_estimates, strict=True))

    def size(u: fem.Function) -> float:
        return math.hypot(*map(l2_norm, components([u])))

    def measure(u: fem.Function, t: float) -> tuple[float, float, float]:
        u.x.array[:] -= references[t].x.array
        largest = max(max_error(part, 0, t) for part in components([u]))
        return size(u), (estimates[t] or 0) * size(references[t]), largest

    return measure
