"""A reference solution where there is no exact one: finer meshes and higher degrees."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import Solution, solve
from fracdolfinx.space.schemes import Galerkin
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_DEGREE
from fracdolfinx.verification.error import distances
from fracdolfinx.verification.series.applicability import has_gradient

# The references in turn: how many times finer than the study's last mesh, and how many degrees up.
_REFERENCES = [(1, 1), *((2**k, 2) for k in range(8))]
# By dimension: the change from one to the next that ends the search, as a share of the study's
# last error; and the most unknowns to spend. Stepping methods get a tenth.
_GOAL = {1: 3e-3, 2: 3e-2, 3: 5e-2}
_MOST_DOFS = {1: 200_000, 2: 700_000, 3: 200_000}
_WARN_ABOVE = 0.35


@dataclass(frozen=True)
class FinerSolution:
    """A reference at each time, and its distance (times, 2) from the one before in L² and H¹."""

    functions: list[fem.Function]
    changes: Floats
    description: str


def finer_solution(
    problem_on: Callable[[int], Problem], cells: int, last: Solution, method: TimeMethod | None
) -> FinerSolution:
    """Refine until the reference no longer matters to the error of `last`, the solution on `cells`.

    The first reference is always computed, whatever it costs.
    """
    space, times = last[0].function_space, last.times
    dim, degree = space.mesh.topology.dim, space.ufl_element().degree
    stepping = last.report.method["name"] not in ("krylov", "spectral")
    most = _MOST_DOFS[dim] / (10 if stepping else 1)
    counted = np.array([[True, has_gradient(problem_on(cells), t)] for t in times])
    found: FinerSolution | None = None
    share = math.nan
    for factor, raised in _REFERENCES:
        scheme = Galerkin(degree=min(degree + raised, MAX_DEGREE))
        dofs = space.dofmap.index_map.size_global * (factor * scheme.degree / degree) ** dim
        if factor == 1 and degree + raised > MAX_DEGREE:
            continue
        if found and dofs > most:
            break
        functions = list(solve(problem_on(factor * cells), times, space=scheme, method=method))
        changes = np.full(counted.shape, np.nan)
        if found:
            changes, errors = (
                distances(us, functions, roughly=True) for us in (found.functions, list(last))
            )
            rounding = 1e-9 * np.array([[np.abs(u.x.array).max(initial=0)] for u in last])
            rounding = np.max(space.mesh.comm.allgather(rounding), axis=0) + 1e-300
            share = np.max(
                changes / np.maximum(errors, rounding * [1, 1e3]), where=counted, initial=0
            )
        description = f"a finer mesh: degree {scheme.degree} on {factor * cells} cells"
        found = FinerSolution(functions, changes, description)
        if share <= _GOAL[dim] and factor > 1:  # a higher degree alone misses a curved boundary
            break
    assert found is not None
    if not share <= _WARN_ABOVE:
        cause = "was too large to check" if math.isnan(share) else f"moved by {share:.0%} of them"
        warnings.warn(
            f"The last errors may be off by several percent: the reference ({found.description}) "
            f"{cause}. Leave out the finest mesh, or give an exact solution.",
            stacklevel=3,
        )
    return found
