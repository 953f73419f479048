"""A reference solution where there is no exact one: that on an adapted mesh."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from fracdolfinx.accuracy.adaptation import adapt
from fracdolfinx.accuracy.cell_norms import CellNorms
from fracdolfinx.accuracy.estimate import estimate_errors
from fracdolfinx.accuracy.jumps import data_in
from fracdolfinx.accuracy.trials import default_method, quiet
from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.mesh.tags import physical_groups
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.datum import UflExpression
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import discretize, solve
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_ADAPTED_UNKNOWNS, MAX_DEGREE

# By dimension, the reference's error as a share of the study's last one; and the least such
# share if the solves take steps, which makes each far dearer.
_GOAL, _GOAL_WITH_STEPS = {1: 1e-5, 2: 1e-2, 3: 3e-2}, 1e-2
# Above this share the user is told. The estimate is about twice the error, and much of that is
# orthogonal to the error that is measured.
_WARN_ABOVE = 0.35
# Errors below this share of the solution are rounding.
_ROUNDING = 1e-10
# Refinement starts from a mesh with at most this share of the unknowns at which it stops.
_LARGEST_START = 0.25
# A family whose volumes change by more than this share approaches a curved domain.
_SAME_VOLUME = 1e-10


@dataclass(frozen=True)
class AdaptedReference:
    """The reference at each time, and estimates (times, 2) of its own errors in L² and H¹."""

    functions: list[fem.Function]
    errors: Floats
    description: str


def adapted_reference(
    problem_on: Callable[[int], Problem],
    sizes: Sequence[int],
    times: Floats,
    space: Scheme | None,
    method: TimeMethod,
) -> AdaptedReference:
    """A solution whose error does not matter beside that of `space` on the last of the `sizes`."""
    last = discretize(problem_on(sizes[-1]), space)
    dim, of_last = last.system.dim, estimate_errors(Observer(last), times, None)
    tight = tight_default(last.system, times, stepping_rtol=1e-7)
    goal = _GOAL[dim] if isinstance(tight, Krylov) else max(_GOAL[dim], _GOAL_WITH_STEPS)
    shares = np.maximum(goal * of_last.field / 2, _ROUNDING)
    scheme = Galerkin(degree=min(last.scheme.degree + 2, MAX_DEGREE))
    most = _LARGEST_START * MAX_ADAPTED_UNKNOWNS[dim] / max(last.system.size, 1)
    finest = sizes[-1] * most ** (1 / dim) * last.scheme.degree / scheme.degree
    problem = problem_on(_first_size(problem_on, sizes, finest))
    tolerance = min(shares.min(), goal)
    with quiet():
        adapted = adapt(
            problem,
            times,
            tolerance,
            space=scheme,
            method=tight,
            field_sizes=shares / tolerance * of_last.field_norms,
        )
    functions = list(solve(adapted.carry(problem), times, space=scheme, method=method))
    cells = functions[0].function_space.mesh.topology.index_map(dim).size_global
    description = f"a finer mesh: degree {scheme.degree} on {cells:,} adapted cells"
    own = adapted.errors
    if (share := (own.field / np.maximum(of_last.field / 2, _ROUNDING)).max()) > _WARN_ABOVE:
        warnings.warn(
            f"The last errors may be off by several percent: the reference ({description}) may "
            f"have {share:.0%} of them. Leave out the finest mesh, or give an exact solution.",
            stacklevel=3,
        )
    errors = np.column_stack([own.field * own.field_norms, own.gradient])
    return AdaptedReference(functions, errors, description)


def tight_default(system: System, times: Floats, *, stepping_rtol: float) -> TimeMethod:
    """The method of `solve`, but tighter: the errors on fine meshes come close to 1e-8."""
    return default_method(system, times, 1e-10, stepping_rtol)


def _first_size(problem_on: Callable[[int], Problem], sizes: Sequence[int], finest: float) -> int:
    """The member of the family to refine, which should not be finer than `finest`.

    Refinement keeps the domain and the data as that member has them. So where those change from
    member to member, it must be well finer than the study's last.
    """
    last = sizes[-1]
    volumes, finer = (_volumes(problem_on(size)) for size in (last, 2 * last))
    if np.allclose(volumes, finer, rtol=_SAME_VOLUME, atol=0) and not _holds_functions(
        problem_on(last)
    ):
        return max((size for size in sizes if size <= finest), default=sizes[0])
    return last * 2 ** int(np.clip(math.log2(2 * finest / last), 1, 4))


def _volumes(problem: Problem) -> Floats:
    """Those of the domain and of its regions."""
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    volumes = CellNorms(fem.functionspace(mesh, ("Lagrange", 1)), "cartesian").volumes
    regions = (group.entities for group in physical_groups(problem.domain) if group.dim == dim)
    own = (cells[cells < owned_cells(mesh)] for cells in regions)
    return total(mesh.comm, np.array([volumes.sum(), *(volumes[cells].sum() for cells in own)]))


def _holds_functions(problem: Problem) -> bool:
    expressions = (
        d.expression for _, d in data_in(problem.equations) if isinstance(d, UflExpression)
    )
    return any(extract_coefficients(expression) for expression in expressions)
