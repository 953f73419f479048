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
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.methods.stepping.adaptive.method import Adaptive
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.datum import Applied, Masses
from fracdolfinx.problem.datum import total as sum_of
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import as_times, choose_method, discretize, evolve, solve
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest, whole_number
from fracdolfinx.support.progress import progress
from fracdolfinx.verification.error import Errors, distances, error_norms
from fracdolfinx.verification.finer import finer_solution
from fracdolfinx.verification.series.applicability import has_gradient, why_no_series
from fracdolfinx.verification.series.exact import ExactSolution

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
            `l2_rate` and `h1_rate`, the orders in 1/cells since the mesh before; and
            `l2_reference` and `h1_reference`, estimates of the reference's own error. What is
            unknown is NaN, and `h1` is infinite where u is not in H¹.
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
) -> ConvergenceStudy:
    """Solve on each mesh, and measure the errors and their rates. Collective.

    Args:
        problem_on: Returns the same problem on the family's mesh with so many cells a side.
        cells: The meshes.
        times: As for `solve`. The time 0 is left out, since no equation has been solved there.
        space: As for `solve`.
        method: As for `solve`. Its error counts too, except against a finer mesh, which shares it.
        reference: The exact solution as a callable u(x, t); "series" for `ExactSolution`; or
            "finer" for finer meshes of higher degree. Left out: the series where there is one.
    """
    sizes = sorted({whole_number("cells", n, 1, 10**12) for n in np.ravel(cells).tolist()})
    if not sizes:
        raise InputError("Give the cells of at least one mesh, such as 8, 16 and 32.")
    problem_on = functools.lru_cache(maxsize=3)(problem_on)
    finest = problem_on(sizes[-1])
    positive = without_zero(times)
    method = method or tight_default(
        discretize(problem_on(sizes[0]), space).system, positive, stepping_rtol=1e-7
    )
    if reference is None:
        reference = "finer" if why_no_series(finest) else "series"

    last = None
    if isinstance(reference, str) and reference == "finer":
        last = solve(finest, positive, space=space, method=method)
        finer = finer_solution(problem_on, sizes[-1], last, method)
        description = finer.description

        def measure(outputs: _Outputs) -> Iterator[tuple[fem.Function, Errors]]:
            functions = [u for _, u in outputs]
            found = np.hstack([distances(functions, finer.functions), finer.changes])
            return ((u, Errors(*row)) for u, row in zip(functions, found.tolist(), strict=True))
    else:
        exact, description = _exact(finest, reference)

        def measure(outputs: _Outputs) -> Iterator[tuple[fem.Function, Errors]]:
            return ((u, error_norms(u, exact, float(t))) for t, u in outputs)

    rows: list[Row] = []
    with progress(finest.mesh.comm, "Errors", len(sizes) * len(positive), "error") as bar:
        for n in sizes:
            problem = finest if n == sizes[-1] else problem_on(n)
            outputs: _Outputs
            if last is not None and problem is finest:
                outputs, report = zip(last.times, last, strict=True), last.report
            else:
                outputs = evolution = evolve(problem, positive, space=space, method=method)
                report = evolution.report
            h, norm = cell_quality(problem.mesh).h_max, initial_norm(problem)
            for t, (u, errors) in zip(positive, measure(outputs), strict=True):
                if not has_gradient(problem, t):
                    errors = dataclasses.replace(errors, h1=math.inf, h1_reference=math.nan)
                l2, h1, *own = (value / (norm or 1) for value in dataclasses.astuple(errors))
                rates = math.nan, math.nan
                if n > sizes[0]:
                    old = rows[-len(positive)]
                    rates = (
                        observed_rate(old.l2, l2, n / old.cells),
                        observed_rate(old.h1, h1, n / old.cells),
                    )
                dofs = u.function_space.dofmap.index_map.size_global
                rows.append(Row(n, h, dofs, float(t), l2, h1, *rates, *own))
                bar.update()
    return ConvergenceStudy(rows, description, report.method["name"], bool(norm))


def tight_default(system: System, times: Floats, *, stepping_rtol: float) -> Krylov | Adaptive:
    """The method of `solve`, but tighter: the errors on fine meshes come close to 1e-8."""
    is_fast = isinstance(choose_method(system, times, None), Krylov)
    return Krylov(rtol=1e-10) if is_fast else Adaptive(rtol=stepping_rtol)


def _exact(problem: Problem, reference: Data) -> tuple[Data, str]:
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
    terms = problem.equation.initial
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
