"""Convergence studies in time: one problem on one mesh, with more and more steps."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.stepping.fixed.l1 import L1
from fracdolfinx.methods.stepping.fixed.method import FixedSteps
from fracdolfinx.observation.norms import l2_norm
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import choose_method, discretize, start
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.errors import InputError, whole_number
from fracdolfinx.support.limits import MAX_STEPS
from fracdolfinx.verification.convergence import (
    ErrorTable,
    initial_norm,
    observed_rate,
    tight_default,
    without_zero,
)


class StepsRow(NamedTuple):
    """The error with one number of steps at one time. See `TimeConvergenceStudy`."""

    steps: int
    t: float
    l2: float
    l2_rate: float
    l2_reference: float


@dataclass(frozen=True)
class TimeConvergenceStudy(ErrorTable[StepsRow]):
    """The result of `converge_in_time`, the same on every rank.

    `at(t)` gives the rows of one time, from the fewest steps to the most.

    Attributes:
        rows: One named tuple for each number of steps and time, with the fields `steps`; `t`; `l2`,
            the L² norm of the time error; `l2_rate`, its order in 1/steps since the run before, or
            NaN; and `l2_reference`, an estimate of the reference's own error.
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
) -> TimeConvergenceStudy:
    """Solve with each number of steps, and measure the time errors and their rates. Collective.

    The reference is the default method's solution on the same mesh, at a tight tolerance. So the
    error in space does not enter.

    Args:
        problem: What to solve.
        steps: The numbers of steps, each in place of the method's own.
        times: As for `solve`. The time 0 is left out.
        space: As for `solve`.
        method: `L1`, `BDF` or `Alikhanov`. Left out: the paper's L1 scheme, on uniform steps.
    """
    counts = sorted({whole_number("steps", n, 1, MAX_STEPS) for n in np.ravel(steps).tolist()})
    if not counts:
        raise InputError("Give at least one number of steps, such as 100, 200 and 400.")
    method = L1(counts[0]) if method is None else method
    if not isinstance(method, FixedSteps) or getattr(method, "grid", None):
        raise InputError(
            "A study in time needs a method that takes a number of steps. Give l1, bdf or "
            "alikhanov, with no grid."
        )
    later, discretization = without_zero(times), discretize(problem, space)
    runs = [dataclasses.replace(method, steps=count) for count in counts]
    for run in runs:
        choose_method(discretization.system, later, run)
    tight = tight_default(discretization.system, later, stepping_rtol=1e-9)
    evolution = start(Observer(discretization), later, tight)
    references, norm = [u for _, u in evolution], initial_norm(problem)
    estimates = zip(evolution.report.error_estimates, references, strict=True)
    own_errors = [(estimate or 0.0) * l2_norm(u) / (norm or 1) for estimate, u in estimates]

    rows: list[StepsRow] = []
    for run in runs:
        for index, (t, u) in enumerate(start(Observer(discretization), later, run)):
            u.x.array[:] -= references[index].x.array
            error, rate = l2_norm(u) / (norm or 1), math.nan
            if run is not runs[0]:
                before = rows[-len(later)]
                rate = observed_rate(before.l2, error, run.steps / before.steps)
            rows.append(StepsRow(run.steps, t, error, rate, own_errors[index]))
    reference = f"{type(tight).__name__}(rtol={tight.rtol:g}) on the same mesh"
    return TimeConvergenceStudy(rows, reference, method.name, bool(norm))
