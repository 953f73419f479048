"""How far a sequence of meshes is from a tolerance."""

import dataclasses

from mpi4py import MPI

import numpy as np

from fracdolfinx.accuracy.pairs import ErrorEstimates, SolutionPair
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.support import errors as checks
from fracdolfinx.support.arrays import Floats

# Refinement goes on until the estimate is within this share of the tolerance, as it may be low.
_MARGIN = 0.65
# Bounds on the factor by which a further pass is taken to lower the error.
_LEAST_RATIO, _LARGEST_RATIO = 0.05, 0.85
# A value that has not settled when cells are this small beside the first has no limit.
_TINY = 1e-9
# A pass that lowers the error by less than this factor has gained little.
_SLOW = 3
# An error in space is told from that in time only if it is so many times as large.
_NOISE = 3
# A value that may be 0, as by symmetry, is followed down to this share of the field's size.
_NEGLIGIBLE = 1e-8
# The size of values that are all zero, which keeps their shares finite.
_LEAST_SIZE = 1e-150


class Goal:
    """Each observation within `tolerance` of its largest value; with none, the field in L².

    The time 0 does not count. There u is the projection of the initial data, which may have no
    limit, as for a Dirac mass.

    Attributes:
        excess: The latest errors in space over what is allowed, by time and observation.
        differences: Between the latest two solutions, likewise.
        time_excess: The largest error in time over the tolerance.
        reached: The largest whole error, as a share of the largest value.
        is_slow: Whether the last pass has gained little.
    """

    def __init__(self, times: Floats, tolerance: float, field_sizes: Floats | None) -> None:
        self.times, self.tolerance = times, checks.tolerance("tolerance", tolerance)
        self._field_sizes, self.reached = field_sizes, np.inf
        self._history: list[tuple[Floats, Floats]] = []
        self._shortest_edges: list[float] = []

    @property
    def is_met(self) -> bool:
        return self.reached <= (_MARGIN if self.excess.max() > 1 else 1) * self.tolerance

    @property
    def is_stuck(self) -> bool:
        """Whether the smallest cells have reached double precision, and the rest gain little."""
        has_stopped = self._is_tiny and self._shortest_edges[-1] > self._shortest_edges[-2] / 2
        return has_stopped and (self.is_slow or self.reached >= 1)

    @property
    def _is_tiny(self) -> bool:
        return self._shortest_edges[-1] < _TINY * self._shortest_edges[0]

    def judge(self, pair: SolutionPair, simplices: Simplices) -> ErrorEstimates:
        """Take the solutions on the next mesh, and return the errors at the output times."""
        shortest = simplices.mesh.comm.allreduce(simplices.lengths.min(initial=np.inf), MPI.MIN)
        self._shortest_edges.append(shortest)
        rows = np.searchsorted(pair.coarse.times, self.times)
        errors = ErrorEstimates(*(part[rows] for part in vars(pair.errors()).values()))
        if errors.values.size:
            errors = dataclasses.replace(errors, in_space=self._with_trend(errors))
            parts = errors.values, errors.in_space, errors.in_time, errors.differences
        else:
            norms, in_space = errors.field_norms[:, None], errors.field[:, None]
            parts = norms, in_space * norms, errors.field_in_time[:, None] * norms, in_space / 2
        values, in_space, in_time, differences = map(self._after_start, parts)
        sizes = (
            np.abs(values).max(axis=0) if self._field_sizes is None else self._field_sizes[:, None]
        )
        sizes = np.maximum(sizes, _LEAST_SIZE)
        self._shares = ((in_space + in_time) / sizes).max(axis=0)
        before, self.reached = self.reached, float(self._shares.max())
        self.is_slow = before / _SLOW < self.reached < 1
        self.time_excess = float((in_time / sizes).max()) / self.tolerance
        allowed = _MARGIN * self.tolerance * sizes
        # A difference that is little more than the error in time says nothing of the mesh.
        allowed = np.maximum(allowed - np.minimum(in_time, allowed / 2), _NOISE * in_time)
        if errors.values.size:
            scales = (in_time / errors.field_in_time[:, None]).max(axis=0)
            may_vanish = sizes < _NOISE * in_space.max(axis=0)
            allowed = np.maximum(allowed, may_vanish * _NEGLIGIBLE * scales)
        self.excess, self.differences = np.zeros((2, len(pair.coarse.times), values.shape[1]))
        self.excess[rows], self.differences[rows] = in_space / allowed, differences
        return errors

    def _after_start(self, values: Floats) -> Floats:
        return np.where(self.times[:, None] > 0, np.nan_to_num(values), 0)

    def _with_trend(self, errors: ErrorEstimates) -> Floats:
        """The errors in space, raised where the finer solution itself is still on the move.

        Near a strong singularity the next degree gains so little that only this shows the error.
        """
        finer, sizes = errors.values + errors.differences, np.abs(errors.differences)
        self._history.append((finer, self._after_start(sizes).max(axis=0)))
        if len(self._history) == 1:
            return errors.in_space
        (before, then), (_, now) = self._history[-2:]
        ratios = np.clip(now / np.maximum(then, 1e-300), _LEAST_RATIO, _LARGEST_RATIO)
        return np.maximum(errors.in_space, sizes + np.abs(finer - before) * ratios / (1 - ratios))

    def shortfall(self, names: list[str], unknowns: int, cause: str) -> str:
        """What was reached, and why no more. An observation that has no limit is refused.

        Args:
            cause: Why refinement stopped, if the errors and the mesh do not tell.
        """
        worst = int(self._shares.argmax())
        name = repr(names[worst]) if names else "the field"
        differences = [sizes[worst] for _, sizes in self._history]
        if self._is_tiny and differences and differences[-1] > np.median(differences) / 2:
            raise checks.InputError(
                f"The observation {name} has no finite value, or none that double precision can "
                "reach: it goes on changing however small the cells are, as a flux does where the "
                "boundary's value jumps. Smooth the data there, or observe something else."
            )
        if self.excess.max() <= 1:
            cause = "It may be 0, or the error in time hides the rest"
        elif self._is_tiny:
            cause = "The cells cannot get smaller in double precision"
        return (
            f"The tolerance {self.tolerance:g} was not met: with {unknowns:,} unknowns, {name} is "
            f"within {self.reached:.1e} of its largest value. {cause}."
        )
