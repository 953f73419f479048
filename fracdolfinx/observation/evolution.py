"""From a time method's outputs to functions and observations, as they arrive."""

import itertools
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.linalg.matrices import combined
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.observation.observer import Observer
from fracdolfinx.observation.undershoot import warn_of_undershoot
from fracdolfinx.problem.data import mark_as_result
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError


class Evolution(Iterator[tuple[float, fem.Function]]):
    """What `evolve` returns: an iterator of (t, u). Each u is a new `Function`, yours to keep.

    Attributes:
        times: The output times, as an array.
        field_times: Those of them at which it yields.
        report: The `Report`, which fills as the outputs arrive.
    """

    def __init__(
        self,
        observer: Observer,
        times: Floats,
        report: Report,
        later: Iterator[Outputs],
        fields: bool | ArrayLike = True,
    ) -> None:
        self.times, self.field_times, self.report = times, field_times(times, fields), report
        self.observer, self._later = observer, later
        self._values = np.zeros((len(times), observer.count))
        self._has_failed = False
        self._fields = (field for outputs in self.blocks() for field in self.fields(outputs))

    def __next__(self) -> tuple[float, fem.Function]:
        if self._has_failed:
            raise SolveError("This evolution has failed before. Call evolve again.")
        self._has_failed = True
        field = next(self._fields, None)
        self._has_failed = False
        if field is None:
            raise StopIteration
        return field

    @property
    def observations(self) -> dict[str, Floats]:
        """The times so far under "t", and each observation's values under its name."""
        count, names = len(self.report.error_estimates), self.observer.names
        columns = zip(names, self._values[:count].T.copy(), strict=False)
        return {"t": self.times[:count].copy(), **dict(columns)}

    @property
    def probes(self) -> Floats:
        # The values so far at the observer's probes, by time and probe.
        return self._values[: len(self.report.error_estimates), len(self.observer.names) :]

    def blocks(self) -> Iterator[Outputs]:
        # The method's outputs, checked and observed. Pass each to `fields` before the next.
        system, solved = self.observer.system, self.observer.solved_times(self.times)
        sources = solved.searchsorted(self.observer.delayed_times(self.times))
        observed = np.zeros((len(solved), self.observer.count))
        if system.size:
            start = [Outputs.at(0.0, system.initial, 0.0)] if solved[0] == 0 else []
            stream = itertools.chain(start, self._later if self.times[-1] > 0 else ())
        else:
            stream = itertools.chain(Outputs.at(t, np.zeros(0), 0.0) for t in solved)
        # Only of a Problem is it known whether it must stay positive; a projection has no nodes.
        done, whole = 0, self.observer.discretization
        is_watched = isinstance(whole, Discretization) and system.mass is whole.system.mass
        for outputs in stream:
            # A sum is NaN or infinite if any of its terms is.
            with np.errstate(all="ignore"):
                sums = outputs.coefficients @ system.comm.allreduce(outputs.basis.sum(axis=1))
            if (lost := outputs.times[~np.isfinite(sums)]).size:
                raise SolveError(f"The solution overflows by t = {lost[0]:g}. Scale the data down.")
            if system.is_nonlinear:
                values = outputs.coefficients[-1] @ outputs.basis
                self.observer.discretization.check(values, outputs.times[-1])
            is_watched = is_watched and not warn_of_undershoot(whole, outputs)
            observed[done : done + len(outputs.times)] = self.observer(outputs)
            # A method may give back a time with its own rounding.
            times, done = solved[done : done + len(outputs.times)], done + len(outputs.times)
            rows = np.arange(
                self.times.searchsorted(times[0]), self.times.searchsorted(times[-1], "right")
            )
            self._values[rows] = np.take_along_axis(observed, sources[rows], axis=0)
            if len(shown := times.searchsorted(self.times[rows])):
                estimates = [outputs.error_estimates[index] for index in shown]
                yield Outputs(times[shown], outputs.coefficients[shown], outputs.basis, estimates)

    def fields(self, outputs: Outputs) -> Iterator[tuple[float, fem.Function]]:
        # The functions that are wanted of a block. The report keeps pace with them.
        estimates, done = self.report.error_estimates, 0
        places = np.searchsorted(self.field_times, outputs.times)
        is_wanted = np.append(self.field_times, -1)[places] == outputs.times
        rows = np.flatnonzero(is_wanted).tolist()
        vectors = itertools.chain.from_iterable(combined(outputs.coefficients[rows], outputs.basis))
        for row, values in zip(rows, vectors, strict=True):
            t = float(outputs.times[row])
            u = self.observer.discretization.function(values, t)
            if t > 0:
                mark_as_result(u)
            estimates += outputs.error_estimates[done : row + 1]
            done = row + 1
            yield t, u
        estimates += outputs.error_estimates[done:]


def field_times(times: Floats, fields: bool | ArrayLike) -> Floats:
    """All `times` for True, none for False, or those that a list names."""
    if isinstance(fields, bool | np.bool_):
        return times if fields else times[:0]
    try:
        wanted = np.array(fields, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        wanted = np.zeros((0, 0))
    if wanted.ndim != 1 or not np.isfinite(wanted).all():
        raise InputError(f"fields must be true, false or a list of times, not {fields!r:.60}.")
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, wanted)]
    if (missed := np.flatnonzero(np.abs(nearest - wanted) > 1e-6 * nearest)).size:
        raise InputError(
            f"fields lists {wanted[missed[0]]:.7g}, which is not among the times; the nearest is "
            f"{nearest[missed[0]]:.7g}. List that, or add the time."
        )
    return np.unique(nearest)
