"""One assembled setup, and the way from its solution to the readings of some series."""

from dataclasses import replace

import numpy as np

from fracdolfinx.accuracy.trials import has_tolerance
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Series, Setup
from fracdolfinx.fitting.models.sampling import Sampling
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.observations import Observation
from fracdolfinx.solver import choose_method, start
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

# Times that are relatively closer than this differ by rounding, and would make a step of no length.
_SAME_TIME = 1e-10
# On fixed steps the error changes smoothly with the parameters, so a difference of two solves is
# as good as the tolerance of their inner iterations.
_FIXED_STEP_RTOL = 1e-8


class Simulation:
    """The observer, the times and the method that give the readings. All methods are collective.

    Args:
        refinement: A factor on the number of times at which a mean over an interval is sampled.

    Attributes:
        rtol: The relative error of a solve, as far as it does not cancel in a difference.
        is_stepped: Whether the method takes steps, so that a looser tolerance saves much.
    """

    def __init__(
        self, discretization: Discretization, setup: Setup, series: Series, refinement: int
    ) -> None:
        observed = {name: observations_of(setup, name, each) for name, each in series.items()}
        undelayed = [replace(each, lag=0) for part in observed.values() for each in part]
        observer = Observer(discretization, undelayed)
        self.observer, self._observed, self._series = observer, observed, series
        self._samplings = {}
        for name, each in series.items():
            lag, signals = observed[name][0].lag, observer.system.signals
            end = each.times[-1] - lag
            breaks = [s.breaks(end) for s in signals if end > 0 and each.intervals.any()]
            self._samplings[name] = Sampling(each, lag, np.concatenate([[], *breaks]), refinement)
        times = np.unique(np.concatenate([each.times for each in self._samplings.values()]))
        self.times = times[np.diff(times, prepend=-1) > _SAME_TIME * times]
        self.method = choose_method(observer.system, self.times, setup.method)
        self.rtol: float = self.method.settings().get("rtol") or _FIXED_STEP_RTOL
        self.is_stepped = not isinstance(self.method, ExactInTime)

    def loosened(self, rtol: float) -> TimeMethod:
        """The method with this tolerance, if it has a tighter one."""
        is_tighter = has_tolerance(self.method) and self.rtol < rtol
        return replace(self.method, rtol=rtol) if is_tighter else self.method  # type: ignore[call-arg]

    def readings(self, rtol: float = 0) -> Floats:
        """Solve, to the method's tolerance or a looser one."""
        evolution = start(self.observer, self.times, self.loosened(rtol), fields=False)
        list(evolution)
        courses = evolution.observations
        return self.sample(np.transpose([courses[name] for name in self.observer.names]))

    def sample(self, values: Floats) -> Floats:
        """The readings, from the observer's values by time and observation."""
        courses, parts = dict(zip(self.observer.names, values.T, strict=True)), []
        for name, each in self._series.items():
            sampling, observed = self._samplings[name], self._observed[name]
            rows = self.times.searchsorted(sampling.times, "right") - 1
            table = np.transpose([courses[o.name][rows] for o in observed])
            if np.isnan(table).any() and each.times[0] == observed[0].lag == each.intervals[0] == 0:
                raise InputError(
                    f"The flux {name!r:.60} is infinite at t = 0, where the start misses the "
                    "boundary's value. Leave that reading out, as with the key 'rows'."
                )
            # Before such a start, nothing flows.
            table[np.isnan(table) & (sampling.times == 0)[:, None]] = observed[0].offset
            columns = np.zeros(len(each), dtype=int)
            if each.positions is not None:
                columns = np.unique(each.positions, axis=0, return_inverse=True)[1].ravel()
            parts.append(sampling.readings(table, columns))
        # Ranks that differed in the last digit could part ways in the search.
        return self.observer.discretization.system.comm.bcast(np.concatenate(parts))


def observations_of(setup: Setup, name: str, series: Measurements) -> list[Observation]:
    """The series' own observation; or for a profile, one for each of its positions."""
    known = {each.name: each for each in setup.observations}
    if series.positions is None:
        if name not in known:
            raise InputError(
                f"There are data for {name!r:.60}, but no such observation. {suggest(name, known)}"
            )
        return [known[name]]
    like = known[name] if name in known and known[name].kind == "point" else None
    return [
        replace(like or Observation(name, point=point), name=f"{name} #{index}", point=point)
        for index, point in enumerate(np.unique(series.positions, axis=0))
    ]
