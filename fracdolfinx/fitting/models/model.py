"""What the instruments of all experiments would read, as a function of the parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from fracdolfinx.accuracy.trials import quiet, without_mesh_advice
from fracdolfinx.fitting.models.experiment import Experiment, Series, Setup, Values
from fracdolfinx.fitting.models.reduction import is_large
from fracdolfinx.fitting.models.simulation import Simulation
from fracdolfinx.fitting.models.simulator import Simulator
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.limits import MAX_ESTIMATED_UNKNOWNS

type Variant = Callable[[Setup, Values], Setup]
"""Turns the setup that the user wrote into that of a rival model."""

# The tolerance of trials that take steps. Their true error is some hundred times smaller.
_TRIAL_RTOL = 1e-2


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

    def orders(self, values: Values) -> set[float]:
        """All orders of the memories."""
        with quiet():
            systems = [part.prepare(values).observer.system for part in self._parts]
        return {order for each in systems for term in each.terms for order in term.memory.orders}

    def refine(self, values: Values) -> bool:
        """Meet each experiment's tolerance at these values; true if that has changed a mesh."""
        with quiet():
            return max([part.refine(values) for part in self._parts])

    def space_errors(self, values: Values) -> Floats:
        """The error in space of each prediction, or NaN. It warns as a run would.

        These are the values of the latest call of `refine`.
        """
        return np.concatenate([part.space_errors(values) for part in self._parts])

    @property
    def shortfalls(self) -> list[str]:
        """What is to be said of the tolerances that `refine` has not met."""
        return [part.shortfall for part in self._parts if part.shortfall]


class _Part:
    """The share of one experiment in a `Model`."""

    def __init__(self, experiment: Experiment, simulator: Simulator, variant: Variant) -> None:
        self._simulator, self._experiment, self._variant = simulator, experiment, variant
        self.shortfall = ""
        self._errors: Floats | None = None
        self._correction: Floats | float
        self._forget_trials()

    def prepare(self, values: Values, series: Series | None = None) -> Simulation:
        own = self._experiment.series if series is None else self._experiment.own_series(series)
        return self._simulator.prepare(self._setup(values), own)

    def trial(self, values: Values, series: Series | None = None) -> Floats:
        run = self.prepare(values, series)
        if self._simulator.can_reduce(run):
            return self._simulator.solve_reduced(run)
        return self._simulator.solve(run, _TRIAL_RTOL * run.is_stepped)

    def predict(self, values: Values) -> Floats:
        if self._mesh is not self._adapted_mesh:
            self._forget_trials()
        # A change in the parameters of another experiment costs this one no solve.
        key = tuple(sorted((n, v) for n, v in values.items() if n not in self._experiment.foreign))
        if key not in self._trials:
            self._trials[key] = self.trial(values)
        return self._trials[key] + self._correction

    def improve(self, values: Values, rtol: float) -> bool:
        run = self.prepare(values)
        if self._simulator.can_reduce(run):
            self._simulator.extend_basis(run, rtol)
            self._forget_trials()
            return True
        if not run.is_stepped or run.loosened(_TRIAL_RTOL) == run.loosened(rtol):
            return False
        missed = self._simulator.solve(run, rtol) - self.predict(values)
        self._correction = self._correction + missed
        return True

    def refine(self, values: Values) -> bool:
        if (setup := self._setup(values)).tolerance is None:
            return False
        before, finer = self.predict(values), self._simulator.adapt(setup, self._experiment.series)
        adaptation = self._simulator.adaptation
        assert adaptation
        # One pass means that the mesh was good enough, even if it has moved with the parameters.
        is_changed = self._mesh is not adaptation.domain and adaptation.passes > 1
        self._errors = (self.predict(values) if is_changed else before) - finer
        self.shortfall = adaptation.shortfall
        return is_changed

    def space_errors(self, values: Values) -> Floats:
        setup, series = self._setup(values), self._experiment.series
        with quiet():
            predicted = self.predict(values)
            run = self.prepare(values)
        is_small = run.observer.system.size <= MAX_ESTIMATED_UNKNOWNS
        if self._errors is None and (is_small if setup.space_error is None else setup.space_error):
            return predicted - self._simulator.solve_finer(setup, series)
        with without_mesh_advice(setup.tolerance is not None):
            if not self._simulator.can_reduce(run := self.prepare(values)):
                self._simulator.solve(run)
        return predicted * np.nan if self._errors is None else self._errors

    def _setup(self, values: Values) -> Setup:
        return self._variant(self._experiment.setup(self._experiment.own(values)), values)

    @property
    def _adapted_mesh(self) -> object:
        return self._simulator.adaptation and self._simulator.adaptation.domain

    def _forget_trials(self) -> None:
        self._mesh, self._trials = self._adapted_mesh, dict[object, Floats]()
        self._correction = 0.0
