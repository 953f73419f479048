"""How far a sequence of meshes is from a tolerance."""

import dataclasses

from mpi4py import MPI

import numpy as np

from fracdolfinx.accuracy.pairs import ErrorEstimates, SolutionPair
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.support import errors as checks
from fracdolfinx.support.arrays import Floats

# Refinement goes on until the estimate is within this share of the tolerance, as it may be low.
_MARGIN = 0.8
# Bounds on the factor by which a further pass is taken to lower the error.
_LEAST_RATIO, _LARGEST_RATIO = 0.05, 0.85
# A value that has not settled when cells are this small beside the first has no limit.
_TINY = 1e-9


class Goal:
    """Each observation within `tolerance` of its largest value; with none, the field in L².

    The time 0 does not count. There u is the projection of the initial data, which may have no
    limit, as for a Dirac mass.

    Attributes:
        excess: The latest errors in space over what is allowed, by time and observation.
        differences: Between the latest two solutions, likewise.
        time_excess: The largest error in time over the tolerance.
        reached: The largest whole error, as a share of the largest value.
    """

    def __init__(self, times: Floats, tolerance: float) -> None:
        self.times, self.tolerance = times, checks.tolerance("tolerance", tolerance)
        self._history: list[tuple[Floats, Floats]] = []
        self._shortest_edges: list[float] = []

    @property
    def is_met(self) -> bool:
        return self.reached <= (_MARGIN if self.excess.max() > 1 else 1) * self.tolerance

    def judge(self, pair: SolutionPair, simplices: Simplices) -> ErrorEstimates:
        """Take the pair on the next mesh, and return its errors at the output times."""
        errors, rows = pair.errors(), np.searchsorted(pair.coarse.times, self.times)
        shortest = simplices.mesh.comm.allreduce(simplices.lengths.min(initial=np.inf), MPI.MIN)
        self._shortest_edges.append(shortest)
        shape = len(errors.values), max(errors.values.shape[1], 1)
        self.excess, self.differences = np.zeros(shape), np.zeros(shape)
        errors = ErrorEstimates(*(part[rows] for part in vars(errors).values()))
        counts = (self.times > 0)[:, None]
        if errors.values.size:
            errors = dataclasses.replace(errors, in_space=self._with_trend(errors, counts))
            values, in_space, in_time = errors.values, errors.in_space, errors.in_time
            self.differences[rows] = np.where(counts, errors.differences, 0)
        else:
            values, in_time = (
                errors.field_norms[:, None],
                errors.field_in_time[:, None] * errors.field_norms[:, None],
            )
            in_space = errors.field[:, None] * values
            self.differences[rows] = errors.field[:, None] / 2
        values, in_space, in_time = (
            np.where(counts, np.nan_to_num(a), 0) for a in (values, in_space, in_time)
        )
        largest = np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny ** 0.5)
        self._shares = ((in_space + in_time) / largest).max(axis=0)
        self.reached = float(self._shares.max())
        self.time_excess = float((in_time / largest).max()) / self.tolerance
        # Two solutions that differ by no more than their errors in time say nothing of the mesh.
        allowed = _MARGIN * self.tolerance * largest
        self.excess[rows] = in_space / np.maximum(
            allowed - np.minimum(in_time, allowed / 2), 3 * in_time
        )
        return errors

    def _with_trend(self, errors: ErrorEstimates, counts: Floats) -> Floats:
        """The errors in space, raised where the finer solution itself is still on the move.

        Near a strong singularity the next degree gains so little that only this shows the error.
        """
        finer, sizes = errors.values + errors.differences, np.abs(errors.differences)
        self._history.append((finer, np.where(counts, np.nan_to_num(sizes), 0).max(axis=0)))
        if len(self._history) == 1:
            return errors.in_space
        (before, then), (_, now) = self._history[-2:]
        ratios = np.clip(now / np.maximum(then, 1e-300), _LEAST_RATIO, _LARGEST_RATIO)
        return np.maximum(errors.in_space, sizes + np.abs(finer - before) * ratios / (1 - ratios))

    def shortfall(self, names: list[str], unknowns: int, limit: int) -> str:
        """What was reached, and why no more. An observation that has no limit is refused."""
        worst = int(self._shares.argmax())
        name = repr(names[worst]) if names else "the field"
        is_tiny = self._shortest_edges[-1] < _TINY * self._shortest_edges[0]
        if (
            is_tiny
            and len(self._history) > 4
            and self._history[-1][1][worst] > self._history[-5][1][worst] / 2
        ):
            raise checks.InputError(
                f"The observation {name} has no finite value: it goes on changing however small "
                "the cells are, as a flux does where the boundary's value jumps. Smooth the data "
                "there, or observe something else."
            )
        if self.excess.max() <= 1:
            cause = "The error in time, or rounding, hides the rest, as it does for a value near 0"
        elif is_tiny:
            cause = "The cells cannot get smaller in double precision"
        else:
            cause = f"The limit for this case is {limit:,} unknowns, or four times the first mesh's"
        return (
            f"The tolerance {self.tolerance:g} was not met: with {unknowns:,} unknowns, {name} is "
            f"within {self.reached:.1e} of its largest value. {cause}."
        )
