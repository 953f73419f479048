"""Convergence studies: one problem on a family of meshes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.coordinates import COORDINATES, measure_weight
from fracdolfinx.mesh.quality import cell_quality
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.stepping.fixed.l1 import L1
from fracdolfinx.methods.stepping.fixed.method import FixedSteps
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.datum import Applied, Datum, Masses
from fracdolfinx.problem.datum import total as sum_of
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import as_times, discretize, start
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest, whole_number
from fracdolfinx.support.limits import MAX_STEPS
from fracdolfinx.support.progress import progress
from fracdolfinx.verification.error import distances, error_norms
from fracdolfinx.verification.maxima import error_over_steps, max_error
from fracdolfinx.verification.reference import AdaptedReference, adapted_reference, tight_default
from fracdolfinx.verification.series.applicability import has_gradient, why_no_series
from fracdolfinx.verification.series.exact import ExactSolution
from fracdolfinx.verification.transfer import components

type _Outputs = Iterable[tuple[float, fem.Function]]


class Row(NamedTuple):
    """The errors on one mesh at one time. See `ConvergenceStudy`."""

    cells: int
    h: float
    dofs: int
    t: float
    l2: float
    h1: float
    l2_rate: float
    h1_rate: float
    l2_reference: float
    h1_reference: float
    linf: float = math.nan
    linf_rate: float = math.nan
    steps: int | None = None
    l2_over_steps: float = math.nan
    l2_over_steps_rate: float = math.nan


@dataclass(frozen=True)
class ErrorTable[R]:
    """Errors by time and resolution, in space or in time. Each row has a field `t`."""

    rows: list[R]
    reference: str
    method: str
    normalized: bool

    @property
    def times(self) -> list[float]:
        rows: list[Any] = self.rows
        return sorted({row.t for row in rows})

    def at(self, t: float) -> list[R]:
        """The rows of one time, from the coarsest to the finest."""
        rows: list[Any] = self.rows
        return [row for row in rows if row.t == t]


@dataclass(frozen=True)
class ConvergenceStudy(ErrorTable[Row]):
    """The result of `converge`, the same on every rank.

    `at(t)` gives the rows of one time, from the coarsest mesh to the finest.

    Attributes:
        rows: One named tuple for each mesh and time, with the fields `cells`; `h`, the largest
            diameter of a cell; `dofs`; `t`; `l2` and `h1`, which are ‖u − u_h‖ and ‖∇(u − u_h)‖;
            `l2_rate` and `h1_rate`, the orders in 1/cells since the mesh before;
            `l2_reference` and `h1_reference`, estimates of the reference's own error; `linf`, which
            is max |u − u_h|, and `linf_rate`. A study with `steps` has those too; and against a
            given exact solution its last time has `l2_over_steps`, the largest L² error at any
            step, and `l2_over_steps_rate`. What is unknown is NaN. Where a Dirac mass leaves a pole
            in u, `h1` and `linf` are infinite.
        reference: What u is, in words.
        method: The time method's name.
        normalized: Whether the errors are divided by ‖v‖, as they are if that is finite and not 0.
    """


def converge(
    problem_on: Callable[[int], Problem],
    cells: Sequence[int],
    times: ArrayLike,
    *,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    reference: Literal["series", "finer"] | Callable[..., ArrayLike] | None = None,
    steps: Sequence[int] | None = None,
) -> ConvergenceStudy:
    """Solve on each mesh, and measure the errors and their rates. Collective.

    Args:
        problem_on: Returns the same problem on the family's mesh with so many cells a side.
        cells: The meshes.
        times: As for `solve`. The time 0 is left out, since no equation has been solved there.
        space: As for `solve`.
        method: As for `solve`. Its error counts too, except against a finer mesh, which shares it.
        reference: The exact solution as a callable u(x, t); "series" for `ExactSolution`; or
            "finer" for a higher degree on an adapted mesh. Left out: the series where there is one.
        steps: For each mesh its number of steps, in place of the method's own; or one number for
            all. The method is then as for `converge_in_time`, and its error always counts.
    """
    sizes = [whole_number("cells", n, 1, 10**12) for n in np.ravel(cells).tolist()]
    if not sizes:
        raise InputError("Give the cells of at least one mesh, such as 8, 16 and 32.")
    problem_on, later = functools.lru_cache(maxsize=3)(problem_on), without_zero(times)
    finest = problem_on(max(sizes))
    if method is None or steps is not None:
        system = discretize(problem_on(min(sizes)), space).system
        shared: TimeMethod = tight_default(system, later, stepping_rtol=1e-7)
    else:
        shared = method
    methods = [shared] * len(sizes) if steps is None else _one_for_each(sizes, method, steps)
    runs = dict(sorted(zip(sizes, methods, strict=True), key=lambda run: run[0]))
    if reference is None:
        reference = "finer" if why_no_series(finest) else "series"
    if isinstance(reference, str) and reference == "finer":
        adapted = adapted_reference(problem_on, list(runs), later, space, shared)
        measure, description = functools.partial(_against_adapted, adapted), adapted.description
    else:
        exact, description = exact_reference(finest, reference)
        measure = functools.partial(_against_exact, exact)

    rows: list[Row] = []
    with progress(finest.mesh.comm, "Errors", len(runs) * len(later), "error") as bar:
        for n, run in runs.items():
            problem = finest if n == max(sizes) else problem_on(n)
            discretization = discretize(problem, space)
            h, norm = cell_quality(problem.mesh).h_max, initial_norm(problem)
            dofs = discretization.function_space.dofmap.index_map.size_global
            outputs = start(Observer(discretization), later, run)
            for t, errors in zip(later.tolist(), measure(outputs), strict=True):
                l2, h1, l2_own, h1_own, linf = (error / (norm or 1) for error in errors)
                if not has_gradient(problem, t):
                    h1, h1_own, linf = math.inf, math.nan, math.inf
                row = Row(n, h, dofs, t, l2, h1, math.nan, math.nan, l2_own, h1_own, linf)
                if steps is not None and isinstance(run, FixedSteps):
                    row = row._replace(steps=run.steps)
                    if t == later[-1] and not isinstance(reference, str):
                        largest = error_over_steps(discretization, run, t, reference)
                        row = row._replace(l2_over_steps=largest / (norm or 1))
                rows.append(with_rates(row, rows[-len(later)], "cells") if n > min(sizes) else row)
                bar.update()
    return ConvergenceStudy(rows, description, run.name, bool(norm))


def _one_for_each(sizes: list[int], method: TimeMethod | None, steps: Sequence[int]) -> list[Any]:
    methods = with_steps(method, steps)
    if len(methods) not in (1, len(sizes)) or len(set(sizes)) < len(sizes):
        raise InputError(
            f"There are {len(set(sizes))} meshes and {len(methods)} numbers of steps. Give one "
            "number for each mesh, or one for all."
        )
    return methods if methods[1:] else methods * len(sizes)


def with_steps(method: TimeMethod | None, steps: Sequence[int]) -> list[FixedSteps]:
    """The method, or else uniform L1, with each number of steps."""
    counts = [whole_number("steps", n, 1, MAX_STEPS) for n in np.ravel(steps).tolist()]
    if not counts:
        raise InputError("Give at least one number of steps, such as 100, 200 and 400.")
    method = L1(counts[0]) if method is None else method
    if not isinstance(method, FixedSteps) or getattr(method, "grid", None):
        raise InputError(
            "A study in time needs a method that takes a number of steps. Give l1, bdf or "
            "alikhanov, with no grid."
        )
    return [dataclasses.replace(method, steps=count) for count in counts]


def with_rates(row: Any, before: Any, resolution: str) -> Any:
    """The row with the order of each of its errors since the row before, in 1/`resolution`."""
    refinement = getattr(row, resolution) / getattr(before, resolution)
    names = [name.removesuffix("_rate") for name in row._fields if name.endswith("_rate")]
    rates = (observed_rate(getattr(before, n), getattr(row, n), refinement) for n in names)
    return row._replace(**{f"{name}_rate": rate for name, rate in zip(names, rates, strict=True)})


def _against_exact(exact: Data, outputs: _Outputs) -> Iterator[tuple[float, ...]]:
    """For each output: the four `Errors`, and the largest one."""
    for t, u in outputs:
        yield *dataclasses.astuple(error_norms(u, exact, t)), max_error(u, exact, t)


def _against_adapted(adapted: AdaptedReference, outputs: _Outputs) -> Iterator[tuple[float, ...]]:
    """Like `_against_exact`. The squares of the errors of several species are added."""
    ours = components([u for _, u in outputs])
    theirs, count = components(adapted.functions), len(adapted.functions)
    norms = np.linalg.norm(distances(ours, theirs).reshape(count, -1, 2), axis=1)
    largest = [max_error(u, exact, 0.0) for u, exact in zip(ours, theirs, strict=True)]
    found = np.column_stack([norms, adapted.errors, np.reshape(largest, (count, -1)).max(axis=1)])
    return map(tuple, found.tolist())


def exact_reference(problem: Problem, reference: Data) -> tuple[Data, str]:
    """A given exact solution or "series", as `error_norms` takes it; and in words."""
    if not isinstance(reference, str):
        return reference, "the given exact solution"
    if reference != "series":
        known = ("series", "finer")
        raise InputError(f"There is no reference {reference!r:.60}. {suggest(reference, known)}")
    return ExactSolution(problem), "the exact series"


def without_zero(times: ArrayLike) -> Floats:
    """The positive times, checked."""
    positive = (checked := as_times(times))[checked > 0]
    if not positive.size:
        raise InputError("A convergence study needs a time t > 0. Add one to the times.")
    return positive


def observed_rate(coarse: float, fine: float, refinement: float) -> float:
    """The order that two errors show; NaN if one is zero or infinite."""
    measurable = all(0 < error < math.inf for error in (coarse, fine))
    return math.log(coarse / fine, refinement) if measurable else math.nan


def initial_norm(problem: Problem) -> float:
    """‖v‖, or 0 if that is not finite."""
    return math.hypot(*(_norm(problem, each.initial) for each in problem.equations.values()))


def _norm(problem: Problem, terms: list[Datum]) -> float:
    if not terms or any(isinstance(term, Masses) for term in terms):
        return 0.0
    field = Field(problem.domain, Applied(np.square, (sum_of(terms),)), "initial value")
    square = 0.0
    try:
        for batch in adapted_rule(field, COORDINATES[problem.coordinates][1]):
            radii = field.cell_map.points(batch.cells, batch.points)[0]
            square += np.sum(
                batch.weights * batch.values * measure_weight(problem.coordinates, radii)
            )
    except InputError:  # v itself has been integrated, so it is v² that has too strong a pole
        return 0.0
    return math.sqrt(total(problem.mesh.comm, square))
