"""What the instruments would read, as a function of the parameters."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fracdolfinx.fitting.coordinates import Values
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.reduction import LARGE, ReducedBasis, is_worth_reducing
from fracdolfinx.methods.interface import Report, TimeMethod
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import choose_method, discretize
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

type Series = Mapping[str, Measurements]


@dataclass(frozen=True)
class Experiment:
    """A problem and how it is solved and observed, for some values of the parameters.

    Attributes:
        profiles: The scale and the offset of each series that has positions; 1 and 0 if not here.
    """

    problem: Problem
    observations: Sequence[Observation]
    space: Scheme | None = None
    method: TimeMethod | None = None
    profiles: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def classical(self) -> "Experiment":
        """The same with ∂u/∂t in place of the memory."""
        return replace(self, problem=replace(self.problem, alpha=1, tempering=0))


class Model:
    """Predicts the readings of some series, end to end. All methods are collective.

    A small or nonlinear system is solved for each prediction. A large linear one is solved only
    by `improve`, and predictions are made on the vectors that those solves have used.

    Attributes:
        solves: How many whole solves it has made.
        trials: How many solves on the reduced basis.
    """

    effort = 1

    def __init__(
        self, experiment: Callable[[Values], Experiment], series: Series, values: Values
    ) -> None:
        self.experiment, self._series = experiment, series
        self.solves = self.trials = 0
        first = experiment(values)
        with quiet():
            self._discretization = discretize(first.problem, first.space)
        system = self._discretization.system
        if not system.size:
            raise InputError(
                "Every node has a Dirichlet value, so nothing evolves. Refine the mesh."
            )
        observer, times, _ = self._prepare(values, series)
        settings = choose_method(observer.system, times, first.method).settings()
        self.rtol: float = settings.get("rtol") or 1e-8
        self._space, self._basis = self._discretization.function_space, None
        if is_worth_reducing(system):
            self._basis = ReducedBasis(system.comm, len(self._discretization.free))

    def __call__(self, values: Values, series: Series | None = None) -> Floats:
        """The predictions, for other `series` than the model's own if they are given."""
        with quiet():
            if self._basis and not len(self._basis.vectors):
                self.improve(values, max(self.rtol, 1e-4))
            return self.solve(values, series, reduced=True)

    def improve(self, values: Values, rtol: float) -> bool:
        if not self._basis:
            return False
        with quiet():
            observer, times, method = self._prepare(values, self._series)
            if not self._is_reduced():
                return False
            method = _loosened(choose_method(observer.system, times, method), rtol)
            outputs = method.evolve(observer.system, times[times > 0], Report({}))
            # A whole basis serves other values too. Later, only the solutions need to be added.
            takes_all = not len(self._basis.vectors) or len(times) < 8
            if times[0] == 0:
                self._basis.extend(observer.system.initial[None], rtol / 10)
            for block in outputs:
                self._basis.extend(
                    block.basis, rtol / 10, None if takes_all else block.coefficients
                )
        self.solves += 1
        return True

    def solve(
        self,
        values: Values,
        series: Series | None = None,
        *,
        reduced: bool = False,
        rtol: float = 0,
    ) -> Floats:
        """The predictions, by a whole solve unless they may be `reduced`."""
        series = series or self._series
        observer, times, method = self._prepare(values, series)
        comm, later = observer.system.comm, times[times > 0]
        method = _loosened(choose_method(observer.system, times, method), rtol)
        report = Report(method.settings())
        if reduced and self._basis and len(self._basis.vectors) and self._is_reduced():
            self.trials += 1
            observer.system = self._basis.project(observer.system)
        else:
            self.solves += 1
        evolution = Evolution(
            observer, times, report, method.evolve(observer.system, later, report), False
        )
        list(evolution)
        observed = evolution.observations
        parts = [
            _readings(name, each, observed, np.searchsorted(times, each.times))
            for name, each in series.items()
        ]
        # Ranks that differed in the last digit could part ways in the search.
        return comm.bcast(np.concatenate(parts))

    def check(self, values: Values) -> None:
        """Let the warnings be heard that a run with these values would give."""
        if self._basis:
            self._prepare(values, self._series)
        else:
            self.solve(values)

    def orders(self, values: Values) -> set[float]:
        """All orders of the memory."""
        with quiet():
            system = self._prepare(values, self._series)[0].system
        return {order for term in system.terms for order in term.memory.orders}

    @property
    def is_large(self) -> bool:
        return self._discretization.system.size >= LARGE

    @property
    def discretization(self) -> Discretization:
        """That of the latest prediction."""
        return self._discretization

    def _is_reduced(self) -> bool:
        """False where the parameters have changed the mesh, or the kind of system."""
        latest = self._discretization
        return latest.function_space is self._space and is_worth_reducing(latest.system)

    def _prepare(
        self, values: Values, series: Series
    ) -> tuple[Observer, Floats, TimeMethod | None]:
        experiment = self.experiment(values)
        self._discretization = self._discretization.updated(experiment.problem)
        observations = [o for item in series.items() for o in _observations(experiment, *item)]
        times = np.unique(np.concatenate([each.times for each in series.values()]))
        return Observer(self._discretization, observations), times, experiment.method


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


def _observations(experiment: Experiment, name: str, series: Measurements) -> list[Observation]:
    """The series' own observation; or for a profile, one for each of its positions."""
    known = {each.name: each for each in experiment.observations}
    if series.positions is None:
        if name not in known:
            raise InputError(
                f"There are data for {name!r:.60}, but no such observation. {suggest(name, known)}"
            )
        return [known[name]]
    scale, offset = experiment.profiles.get(name, (1, 0))
    return [
        Observation(f"{name} #{index}", point=point, scale=scale, offset=offset)
        for index, point in enumerate(np.unique(series.positions, axis=0))
    ]


def _readings(
    name: str, series: Measurements, observed: Mapping[str, Floats], rows: np.ndarray
) -> Floats:
    if series.positions is not None:
        points, places = np.unique(series.positions, axis=0, return_inverse=True)
        table = np.array([observed[f"{name} #{index}"] for index in range(len(points))])
        return table[places.ravel(), rows]
    if np.isnan(observed[name][rows][series.times == 0]).any():
        raise InputError(
            f"The flux {name!r:.60} is infinite at t = 0, where the start misses the boundary's "
            "value. Leave that reading out, as with the key 'rows'."
        )
    return observed[name][rows]
