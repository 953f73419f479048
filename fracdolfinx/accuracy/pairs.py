"""A solution beside a finer one: of the next degree, on a mesh that follows the data's jumps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdolfinx.accuracy.carrying import carry
from fracdolfinx.accuracy.cell_norms import CellNorms
from fracdolfinx.accuracy.jumps import Jumps
from fracdolfinx.accuracy.singularities import mass_points, observed_points
from fracdolfinx.accuracy.trials import Trial
from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.refinement.refined import Refinement
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import discretize
from fracdolfinx.space.schemes import Galerkin
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_DEGREE

# A finer solve with this many unknowns costs little more than setting it up, so the mesh is
# halved throughout if it stays below that.
_CHEAP_UNKNOWNS = 2500
# With more points than this, by dimension, refining around each would refine the whole mesh.
_MOST_POINTS = {1: 1000, 2: 50, 3: 6}
# By dimension, how often the cells that still hold a jump after cutting are halved and cut again.
_ROUNDS_AT_JUMPS = {1: 8, 2: 1, 3: 1}
# No solve is taken to be better than this, whatever its method reports.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class ErrorEstimates:
    """What is known of a solution's error. Observations go by time, with the probes last.

    Attributes:
        values: The observations that were judged.
        differences: Those of the finer solution, less those.
        in_space: Their absolute errors in space.
        in_time: Their absolute errors in time.
        field: At each time, the error in space in the L² norm, relative to the solution's.
        field_in_time: The error in time, likewise.
        gradient: The absolute error in space of its gradient, in the L² norm.
        field_norms: The solution's L² norms.
    """

    values: Floats
    differences: Floats
    in_space: Floats
    in_time: Floats
    field: Floats
    field_in_time: Floats
    gradient: Floats
    field_norms: Floats

    @property
    def observations(self) -> Floats:
        """The whole errors."""
        return self.in_space + self.in_time

    def of(self, values: Floats) -> "ErrorEstimates":
        """Those of the `values` that another time method gives on the same mesh."""
        in_time = self.in_time + np.abs(values - self.values)
        return replace(self, values=values, in_time=in_time)


class SolutionPair:
    """Solves the problem of a trial again, more finely. Collective.

    Args:
        levels: How often to halve the cells around the observed points and the Dirac masses. In
            the middle of an interval or a square, the next degree alone may add nothing.

    Attributes:
        norms: Those on the fine cells.
        field_differences: For each kept time, the fine field less the coarse one, on those cells.
        field_sizes: For each kept time, the fine field's L² norm.
    """

    def __init__(self, coarse: Trial, levels: int, method: TimeMethod) -> None:
        observer, given = coarse.observer, coarse.observer.discretization
        problem, degree = given.problem, given.scheme.degree
        simplices = _following_jumps(
            _finer_cells(observer, levels), Jumps(problem, observer.observations)
        )
        self.coarse, self.refinement = coarse, Refinement(problem.domain, simplices)
        problem, observations = carry((problem, observer.observations), self.refinement)
        finer = discretize(problem, Galerkin(degree=min(degree + 1, MAX_DEGREE)))
        observer = Observer(finer, observations, observer.probes)
        self.fine = Trial.run(observer, coarse.times, method, coarse.kept, like=coarse)
        self.norms = CellNorms(finer.function_space, problem.coordinates)
        self.comm: MPI.Comm = finer.system.comm

        fields = map(self.fine.field, range(len(coarse.kept)))
        self.field_differences = [self.norms.nodal(u) for u in fields]
        self.field_sizes = self._sizes()
        given_fields = self.on_fine_cells(list(map(coarse.field, range(len(coarse.kept)))))
        for values, coarse_values in zip(self.field_differences, given_fields, strict=True):
            values -= coarse_values

    @cached_property
    def slopes(self) -> Floats:
        """The norm of the gradient of those differences, by kept time, cell and component."""
        return np.sqrt([self.norms.gradient_squares(values) for values in self.field_differences])

    def on_fine_cells(self, functions: list[fem.Function]) -> list[Floats]:
        """Coarse functions, as `norms` takes them."""
        values = self.refinement.values(functions, self.norms.nodes)
        return np.split(values[: len(self.norms.volumes)], len(functions), axis=2)

    def errors(self) -> ErrorEstimates:
        """Those of the coarse solution."""
        coarse, values = self.coarse, self.coarse.values
        # At the edge of an electrode the error falls only like 1/p², so the finer solution keeps a
        # share (p / (p + 1))² of it. This factor makes up for that, with a little to spare.
        safety = 1 + coarse.observer.discretization.scheme.degree / 2
        differences = self.fine.values - values
        sizes = self.field_sizes
        relative = np.divide(self._sizes(), sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        slopes = np.sqrt(total(self.comm, np.square(self.slopes).sum(axis=(1, 2))))
        # Between two kept times, the larger of their errors holds.
        rows = np.arange(len(coarse.times))
        sides = [
            np.searchsorted(coarse.kept, rows, "right") - 1,
            np.searchsorted(coarse.kept, rows),
        ]
        field, gradient = safety * relative[sides].max(axis=0), safety * slopes[sides].max(axis=0)
        in_space = safety * _bridged(differences, coarse.times)
        norms = np.interp(coarse.times, coarse.times[coarse.kept], sizes)
        reported = np.array(coarse.evolution.report.error_estimates, dtype=float)
        of_field = np.fmax(reported, _ROUNDING)
        in_time = of_field[:, None] * self._observed_sizes(norms)
        return ErrorEstimates(
            values, differences, in_space, in_time, field, of_field, gradient, norms
        )

    def _sizes(self) -> Floats:
        squares = [self.norms.squares(values).sum() for values in self.field_differences]
        return np.sqrt(total(self.comm, np.array(squares)))

    def _observed_sizes(self, norms: Floats) -> Floats:
        """What the field's relative error acts on: a value's size, or the field's if larger."""
        observer = self.coarse.observer
        volume, probes = (
            total(self.comm, self.norms.volumes.sum()),
            observer.count - len(observer.names),
        )
        shares = {"point": 1.0, "mean": 1.0, "integral": volume}
        factors = [abs(each.scale) * shares.get(each.kind, 0) for each in observer.observations]
        offsets = [each.offset for each in observer.observations] + [0.0] * probes
        of_field = norms[:, None] / math.sqrt(volume) * np.array(factors + [1.0] * probes)
        return np.maximum(np.abs(self.coarse.values - offsets), of_field)


def whole_cells(problem: Problem) -> Simplices:
    return Simplices.of(problem.mesh, problem.periodic)


def _finer_cells(observer: Observer, levels: int) -> Simplices:
    problem, degree = observer.discretization.problem, observer.discretization.scheme.degree
    simplices, dim = whole_cells(problem), observer.system.dim
    unknowns = simplices.count * (2 * degree + 2) ** dim / math.factorial(dim)
    if unknowns <= _CHEAP_UNKNOWNS or degree == MAX_DEGREE:
        simplices = simplices.halved()
    points, masses = observed_points(observer), mass_points(problem)
    if 0 < len(points) <= _MOST_POINTS[dim]:
        points = np.vstack([points, masses]) if len(masses) <= _MOST_POINTS[dim] else points
        for _ in range(levels):
            simplices = simplices.bisected(simplices.around(points))
    return simplices


def _following_jumps(simplices: Simplices, jumps: Jumps) -> Simplices:
    simplices = jumps.cut(simplices)
    for _ in range(_ROUNDS_AT_JUMPS[simplices.mesh.topology.dim]):
        inside = jumps.inside(simplices)
        if not simplices.mesh.comm.allreduce(inside.any(), MPI.LOR):
            break
        simplices = jumps.cut(simplices.bisected(inside))
    return simplices


def _bridged(differences: Floats, times: Floats) -> Floats:
    """Their sizes; but where they change sign between close times, the mean size on both sides.

    The true error passes through zero at a slightly different time.
    """
    sizes = np.abs(differences)
    is_crossing = (differences[1:] * differences[:-1] < 0) & (times[1:] < 2 * times[:-1])[:, None]
    means = np.where(is_crossing, (sizes[1:] + sizes[:-1]) / 2, 0)
    return np.maximum.reduce(
        [sizes, np.pad(means, ((1, 0), (0, 0))), np.pad(means, ((0, 1), (0, 0)))]
    )
