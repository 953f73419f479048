"""What the instruments of all experiments would read, as a function of the parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from fracdolfinx.fitting.models.experiment import Experiment, Series, Setup, Values
from fracdolfinx.fitting.models.reduction import is_large
from fracdolfinx.fitting.models.simulator import Run, Simulator, quiet
from fracdolfinx.support.arrays import Floats

type Variant = Callable[[Setup, Values], Setup]
"""Turns the setup that the user wrote into that of a rival model."""

# The tolerance of trials that take steps. It is below the noise of nearly all measurements.
_TRIAL_RTOL = 1e-3
# That of the solve which starts a reduced basis, at a guess that may be far off.
_FIRST_BASIS_RTOL = 1e-4
# The tolerance of a costly solve that checks the mesh, as a share of the noise in the readings.
_SHARE_OF_NOISE = 1e-3


class Model:
    """Predicts all readings, experiment after experiment. All methods are collective.

    A prediction is as cheap as can be, and `improve` makes it accurate near given values.

    - A small linear system is solved outright.
    - A large linear one is solved only by `improve`, and predicted on the vectors of those solves.
    - One that takes steps is solved loosely. `improve` measures what that misses by one accurate
      solve, and later predictions add it.

    Args:
        values: Where the model is first assembled, and so refused if it is faulty.
        simulators: One for each experiment. Rival models share them, with their reduced bases.

    Attributes:
        rtol: The tolerance of an accurate prediction.
        is_costly: Whether a prediction takes steps or a large mesh, so that few can be afforded.
    """

    effort = 1

    def __init__(
        self,
        experiments: Sequence[Experiment],
        simulators: Sequence[Simulator],
        values: Values,
        variant: Variant,
    ) -> None:
        self._parts = [_Part(*pair, variant) for pair in zip(experiments, simulators, strict=True)]
        with quiet():
            runs = [part.prepare(values) for part in self._parts]
        self.rtol = max(run.rtol for run in runs)
        self.is_costly = any(run.is_stepped or is_large(run.observer.system) for run in runs)

    def __call__(self, values: Values) -> Floats:
        with quiet():
            return np.concatenate([part.predict(values) for part in self._parts])

    def improve(self, values: Values, rtol: float) -> bool:
        """Reach `rtol` at these values; true if that may have changed any prediction."""
        with quiet():
            return max([part.improve(values, rtol) for part in self._parts])

    def trial(self, values: Values, series: Series) -> Floats:
        """Cheap predictions for other series of the same names. They have no correction."""
        with quiet():
            return np.concatenate([part.trial(values, series) for part in self._parts])

    def check(self, values: Values) -> None:
        """Let the warnings be heard that a run with these values would give."""
        for part in self._parts:
            run = part.prepare(values)
            if not part.simulator.can_reduce(run):
                part.simulator.solve(run)

    def orders(self, values: Values) -> set[float]:
        """All orders of the memories."""
        with quiet():
            systems = [part.prepare(values).observer.system for part in self._parts]
        return {order for each in systems for term in each.terms for order in term.memory.orders}

    def space_errors(self, values: Values, noise: float) -> Floats:
        """The error in space of each prediction. `noise` is the readings' own relative error."""
        rtol = _SHARE_OF_NOISE * noise * self.is_costly
        with quiet():
            return np.concatenate([part.space_errors(values, rtol) for part in self._parts])


class _Part:
    """The share of one experiment in a `Model`."""

    def __init__(self, experiment: Experiment, simulator: Simulator, variant: Variant) -> None:
        self.simulator, self._experiment, self._variant = simulator, experiment, variant
        self._correction: Floats | float = 0.0
        # A change in the parameters of another experiment costs this one no solve.
        self._trials: dict[tuple[float, ...], Floats] = {}

    def prepare(self, values: Values, series: Series | None = None) -> Run:
        experiment = self._experiment
        setup = self._variant(experiment.setup(experiment.own(values)), values)
        own = experiment.series if series is None else experiment.own_series(series)
        return self.simulator.prepare(setup, own)

    def trial(self, values: Values, series: Series | None = None) -> Floats:
        run = self.prepare(values, series)
        if self.simulator.can_reduce(run):
            return self.simulator.solve_reduced(run, _FIRST_BASIS_RTOL)
        return self.simulator.solve(run, _TRIAL_RTOL * run.is_stepped)

    def predict(self, values: Values) -> Floats:
        key = tuple(v for name, v in values.items() if name not in self._experiment.foreign)
        if key not in self._trials:
            self._trials[key] = self.trial(values)
        return self._trials[key] + self._correction

    def improve(self, values: Values, rtol: float) -> bool:
        run = self.prepare(values)
        if self.simulator.can_reduce(run):
            self.simulator.extend_basis(run, rtol)
            self._trials.clear()
            return True
        if not run.is_stepped or max(rtol, run.rtol) >= _TRIAL_RTOL or not run.has_tolerance:
            return False
        self._correction += self.simulator.solve(run, rtol) - self.predict(values)
        return True

    def space_errors(self, values: Values, rtol: float) -> Floats:
        assert self._experiment.finer
        setup, kept = self._experiment.finer(self._experiment.own(values))
        finer = Simulator(setup := self._variant(setup, values))
        run = finer.prepare(setup, self._experiment.series, refinement=2)
        self.simulator.solves += 1
        return (self.predict(values) - run.readings(rtol)) / (1 - kept)
