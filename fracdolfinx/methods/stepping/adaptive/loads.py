"""A load that mixes x and t, as a short sum Σ Tₖ(t) Fₖ of Chebyshev polynomials between its breaks.

Each value of such a load takes a quadrature over the mesh. The steps ask for several times more
values than it takes to resolve the load in time, since they are graded and come in pairs.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev

from fracdolfinx.linalg.matrices import euclidean_norm, total
from fracdolfinx.methods.stepping.adaptive.break_points import BreakPoints
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

_SAMPLES_PER_PANEL = 5  # on the narrowest one, so that they see what the steps would have seen
_FEWEST_SAMPLES = 16
_WORTH_IT = 8  # the steps take at least so many values on each panel
_MOST_ENTRIES = 2**25  # of the samples, for each rank
_INSIDE = 1 - 1e-9  # the outer samples lie just within the breaks, where a short pulse would show
_TAIL = 4  # coefficients, whose sum stands for all that follow
_SHARE = 1e-3  # of the tolerance. The estimate cannot see this error, which both solutions share.


class InterpolatedLoad:
    """`load_at`, interpolated wherever that is accurate, and otherwise as it is. Collective.

    Attributes:
        tolerance: That of the steps.
    """

    def __init__(
        self, system: System, load_at: Callable[[float], Floats], break_points: BreakPoints
    ) -> None:
        self._comm, self._size, self._load_at = system.comm, system.size, load_at
        self._break_points, self.tolerance = break_points, 0.0
        self._interval = 0.0, 0.0
        self._coefficients: Floats | None = None

    def __call__(self, t: float) -> Floats:
        if not self._interval[0] <= t <= self._interval[1]:
            self._interpolate(t)
        allowed = _SHARE * self.tolerance
        if self._coefficients is not None and self._worst_row <= allowed:
            load = self._value(t)
            if self._error < allowed * euclidean_norm(self._comm, load):
                return load
        return self._load_at(t)

    def _value(self, t: float) -> Floats:
        assert self._coefficients is not None
        (start, end), degree = self._interval, len(self._coefficients) - 1
        place = (2 * t - start - end) / (end - start)
        return chebyshev.chebvander(place, degree)[0] @ self._coefficients

    def _interpolate(self, t: float) -> None:
        comm, edges = self._comm, self._break_points.panels_around(t)
        self._interval = start, end = edges[0], edges[-1]
        self._coefficients = None
        count = math.ceil(_SAMPLES_PER_PANEL * (end - start) / np.diff(edges).min())
        count = max(count, _FEWEST_SAMPLES)
        if count > _WORTH_IT * len(edges) or count * self._size > _MOST_ENTRIES * comm.size:
            return
        places = chebyshev.chebpts2(count) * _INSIDE
        times = start + (end - start) * (1 + places) / 2
        samples = np.array([self._load_at(each) for each in times.tolist()])
        self._coefficients = np.linalg.inv(chebyshev.chebvander(places, count - 1)) @ samples
        errors, sizes = np.abs(self._coefficients[-_TAIL:]).sum(axis=0), np.abs(samples).max(axis=0)
        # The steps would end on each edge, and so see a pulse there however short.
        for edge in edges[1:-1].tolist():
            errors = np.maximum(errors, np.abs(self._load_at(edge) - self._value(edge)))
        # Rows that carry boundary values are far larger than the rest, and must not hide them.
        sizes += total(comm, sizes.sum()) / self._size + 1e-300
        self._worst_row = comm.allreduce(
            np.nan_to_num(errors / sizes, nan=1).max(initial=0), MPI.MAX
        )
        self._error = euclidean_norm(comm, errors)
