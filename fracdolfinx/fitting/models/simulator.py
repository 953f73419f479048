"""Solve one experiment again and again, and keep what the next solve can use."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Series, Setup
from fracdolfinx.fitting.models.reduction import ReducedBasis, is_large, is_linear
from fracdolfinx.fitting.models.sampling import Sampling
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.observations import Observation
from fracdolfinx.solver import choose_method, discretize, start
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

# Times that are relatively closer than this differ by rounding, and would make a step of no length.
_SAME_TIME = 1e-10
# The solutions at fewer times than this span too little to serve other values of the parameters.
_FEW_TIMES = 8


class Simulator:
    """Predicts the readings of some series, one after another. All methods are collective.

    Attributes:
        discretization: That of the latest setup.
        solves: How many solves it has made on the whole mesh.
    """

    def __init__(self, setup: Setup) -> None:
        with quiet():
            self.discretization = discretize(setup.problem, setup.space)
        system = self.discretization.system
        if not system.size:
            raise InputError(
                "Every node has a Dirichlet value, so nothing evolves. Refine the mesh."
            )
        self.solves, self._space = 0, self.discretization.function_space
        self._basis = ReducedBasis(system) if is_large(system) and is_linear(system) else None

    def prepare(self, setup: Setup, series: Series, refinement: int = 1) -> "Run":
        """Assemble what has changed. `refinement` is that of the means over intervals."""
        self.discretization = self.discretization.updated(setup.problem)
        observed = {name: _observations(setup, name, each) for name, each in series.items()}
        observer = Observer(self.discretization, [o for part in observed.values() for o in part])
        return Run(observer, observed, series, setup.method, refinement)

    def solve(self, run: "Run", rtol: float = 0) -> Floats:
        """The readings by a solve on the whole mesh, to the method's tolerance or a looser one."""
        self.solves += 1
        return run.readings(rtol)

    def can_reduce(self, run: "Run") -> bool:
        """Whether the system is large and linear, and the parameters have left its mesh alone."""
        is_same_mesh = run.observer.discretization.function_space is self._space
        return self._basis is not None and is_same_mesh and is_linear(run.observer.system)

    def solve_reduced(self, run: "Run", first_rtol: float) -> Floats:
        """The readings on the reduced basis. If that is empty, a solve to `first_rtol` fills it."""
        assert self._basis
        if not len(self._basis.vectors):
            self.extend_basis(run, first_rtol)
        run.observer.system = self._basis.project(run.observer.system)
        return run.readings()

    def extend_basis(self, run: "Run", rtol: float) -> None:
        """Solve on the whole mesh, so that the reduced basis meets `rtol` for this setup."""
        assert self._basis
        # The method's own basis serves other values too. Later, the solutions are enough to add.
        takes_all = not len(self._basis.vectors) or len(run.times) < _FEW_TIMES
        for block in start(run.observer, run.times, _loosened(run.method, rtol)).blocks():
            self._basis.extend(block.basis, rtol / 10, None if takes_all else block.coefficients)
        self.solves += 1


class Run:
    """One assembled setup, with the times and the method that give the readings of some series.

    Attributes:
        rtol: The method's tolerance. On fixed steps, the error changes smoothly with the
            parameters, and this is what rounding leaves of a difference.
        is_stepped: Whether the method takes steps, so that a looser tolerance saves much.
    """

    def __init__(
        self,
        observer: Observer,
        observed: Mapping[str, list[Observation]],
        series: Series,
        method: TimeMethod | None,
        refinement: int,
    ) -> None:
        self.observer, self._observed, self._series = observer, observed, series
        self._samplings = {}
        for name, each in series.items():
            lag, signals = observed[name][0].lag, observer.system.signals
            end = each.times[-1] - lag
            breaks = [s.breaks(end) for s in signals if end > 0 and each.intervals.any()]
            self._samplings[name] = Sampling(each, lag, np.concatenate([[], *breaks]), refinement)
        times = np.unique(np.concatenate([each.times for each in self._samplings.values()]))
        self.times = times[np.diff(times, prepend=-1) > _SAME_TIME * times]
        self.method = choose_method(observer.system, self.times, method)
        rtol = self.method.settings().get("rtol")
        self.has_tolerance, self.rtol = bool(rtol), float(rtol or 1e-8)
        self.is_stepped = not isinstance(self.method, ExactInTime)

    def readings(self, rtol: float = 0) -> Floats:
        """Solve, to the method's tolerance or a looser one."""
        evolution = start(self.observer, self.times, _loosened(self.method, rtol), fields=False)
        list(evolution)
        # Ranks that differed in the last digit could part ways in the search.
        comm = self.observer.discretization.system.comm
        return comm.bcast(self.sample(evolution.observations))

    def sample(self, courses: Mapping[str, Floats]) -> Floats:
        """The readings, from each observation's values at `times`."""
        parts = []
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
        return np.concatenate(parts)


@contextmanager
def quiet() -> Iterator[None]:
    """What is amiss with a trial says nothing of the fit, so its warnings are dropped."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _loosened(method: TimeMethod, rtol: float) -> TimeMethod:
    """The method with this tolerance, if it has a tighter one."""
    is_tighter = (method.settings().get("rtol") or 1) < rtol
    return replace(method, rtol=rtol) if is_tighter else method  # type: ignore[call-arg]


def _observations(setup: Setup, name: str, series: Measurements) -> list[Observation]:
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
