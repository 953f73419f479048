"""The largest error over the domain, and the largest L² error over a scheme's steps."""

import dataclasses
import math
from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.accuracy.trials import quiet
from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.stepping.fixed.method import FixedSteps
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.data import Data
from fracdolfinx.solver import start
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.quadrature.squares import estimate_squares
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import collective
from fracdolfinx.support.limits import MAX_TIMES
from fracdolfinx.verification.evaluators import function_values
from fracdolfinx.verification.series.exact import ExactSolution
from fracdolfinx.verification.transfer import Piecewise

# All cells are sampled coarsely, or beyond the first number at their centres alone. Then so many of
# the worst are sampled with so many steps along an edge, by dimension.
_MANY_CELLS, _WORST_CELLS, _FINE_STEPS = 100_000, 100, {1: 200, 2: 36, 3: 18}
# Samples lie this share of a cell inside it, since u may jump between cells.
_INSET = 1e-9


def max_error(u: fem.Function, reference: ExactSolution | fem.Function | Data, t: float) -> float:
    """max |u − reference| for a scalar u, to about three digits. Collective."""
    mesh, function = u.function_space.mesh, Piecewise.of(u)
    cell_map, cells = CellMap(mesh), np.arange(owned_cells(mesh))
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    values = _values(u, reference, t)

    def by_cell(cells: Indices, steps: int) -> Floats:
        points = centre
        if steps:
            lattice = basix.create_lattice(
                mesh.basix_cell(), steps, basix.LatticeType.equispaced, True
            )
            points = lattice + _INSET * (centre - lattice)
        largest = np.zeros(len(cells))
        for rows in blocks(len(cells), len(points)):
            at = Samples(cell_map, cells[rows], points)
            largest[rows] = np.abs(function(at)[0][0] - values(at)).max(axis=1)
        return largest

    is_large = mesh.comm.allreduce(len(cells)) > _MANY_CELLS
    with collective(mesh.comm):
        rough = by_cell(cells, 0 if is_large else 2 * u.ufl_element().degree + 1)
        worst = np.argsort(rough)[-_WORST_CELLS:]
        found = by_cell(worst, _FINE_STEPS[mesh.topology.dim]).max(initial=0)
    return mesh.comm.allreduce(float(found), MPI.MAX)


def error_over_steps(
    discretization: Discretization, method: FixedSteps, end: float, reference: TimeMethod | Data
) -> float:
    """maxₙ ‖u(tₙ) − Uⁿ‖ over all the steps of one run to `end`; NaN if they are too many.

    Args:
        reference: An exact solution u(x, t); or a method, whose solution on the same mesh is u.
    """
    if method.steps > MAX_TIMES:
        return math.nan
    observer, problem = Observer(discretization), discretization.problem
    orders = {order: 1.0 for term in observer.system.terms for order in term.memory.orders}
    times = method.step_times(end, orders)
    run = start(observer, times, dataclasses.replace(method, single_run=True, estimate_error=False))

    degree = 2 * discretization.scheme.degree + 6

    def error(u: fem.Function, t: float, exact: Field | None) -> float:
        function = Piecewise.of(u)

        def difference(at: Samples, _: Floats) -> list[Floats]:
            return [function(at)[0] - (exact(at.cells, at.points, t) if exact else 0)]

        return math.sqrt(
            estimate_squares(problem.mesh, difference, degree, 1, problem.coordinates)[0]
        )

    with quiet():  # the run to the outputs has given the same warnings
        if not isinstance(reference, TimeMethod):
            exact = Field(problem.mesh, reference, "reference")
            return max(error(u, t, exact) for t, u in run)
        largest = 0.0
        for (t, u), (_, other) in zip(run, start(observer, times, reference), strict=True):
            u.x.array[:] -= other.x.array
            largest = max(largest, error(u, t, None))
    return largest


def _values(u: fem.Function, reference: Data, t: float) -> Callable[[Samples], Floats]:
    mesh = u.function_space.mesh
    if isinstance(reference, ExactSolution):
        series = reference.partial_sum(t)
        return lambda at: series(at.x)
    if isinstance(reference, fem.Function):
        values = function_values(mesh, [reference])
        return lambda at: values(at, np.zeros(0))[0][0]
    field = Field(mesh, reference, "reference")
    return lambda at: field(at.cells, at.points, t)
