"""Fit one model after another to the readings of some experiments."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Experiment, Values
from fracdolfinx.fitting.models.model import Model, Variant
from fracdolfinx.fitting.models.sharing import Dependent, dependents
from fracdolfinx.fitting.models.simulator import Simulator
from fracdolfinx.fitting.optimisation.coordinates import Coordinates
from fracdolfinx.fitting.optimisation.descent import Descent, Predictor
from fracdolfinx.fitting.optimisation.progress import FitProgress
from fracdolfinx.fitting.optimisation.search import CLOSE, search
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.statistics.assessment import Assessment
from fracdolfinx.fitting.statistics.profile import disagreement, profile_interval
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

# So many times, on a linear and again on a logarithmic axis, make a smooth curve.
_CURVE_POINTS = 120
# The optimum hardly moves with a finer mesh, so the second round nearly always confirms it.
_MOST_REFINEMENTS = 4


class Fitted(NamedTuple):
    """A model at its optimum."""

    model: Model
    fit: Assessment


class Fitter:
    """What all models of one fit share: the readings, the meshes and the progress bar. Collective.

    Args:
        guess: Values at which the experiments are first assembled.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        readings: Readings,
        guess: Values,
        progress: FitProgress,
    ) -> None:
        self.experiments, self.readings, self._progress = experiments, readings, progress
        self.simulators = [
            Simulator(each.setup(each.own(guess)), each.series) for each in experiments
        ]

    @property
    def solves(self) -> int:
        """How many solves on a whole mesh all models have taken."""
        return sum(each.solves for each in self.simulators)

    def model(self, values: Values, variant: Variant = lambda setup, _: setup) -> Model:
        """The model as the user wrote it, or a variant. A fault at these values is raised."""
        return Model(self.experiments, self.simulators, values, variant)

    def descent(self, name: str, model: Predictor, parameters: Mapping[str, Parameter]) -> Descent:
        """The misfit of the model of this name, over those parameters that are to be fitted."""
        return Descent(model, Coordinates(parameters), self.readings, self._progress.listener(name))

    def optimise(
        self,
        name: str,
        model: Predictor,
        parameters: Mapping[str, Parameter],
        starts: Sequence[Values],
        enough: float = CLOSE,
    ) -> Assessment:
        """Search from the best start, and elsewhere too if the misfit is not small `enough`."""
        descent = self.descent(name, model, parameters)
        points = [descent.coordinates.point(start) for start in starts]
        return Assessment(descent, search(descent, points, enough))

    def refined(self, name: str, model: Model, fit: Assessment) -> Fitted:
        """The fit on meshes that meet the experiments' tolerances at its optimum."""
        for _ in range(_MOST_REFINEMENTS):
            if not model.refine(fit.values):
                break
            descent = self.descent(name, model, fit.coordinates.parameters)
            fit = Assessment(descent, descent.settle(descent.descend(fit.optimum.point)))
            if model.shortfalls:
                break
        return Fitted(model, fit)

    def result(self, fitted: Fitted, profile: Collection[str] = ()) -> FitResult:
        """The model's estimates and curves, and the profile likelihood of the named parameters."""
        fit = fitted.fit
        others = dependents(self.experiments, fit.values)
        result = fit.result({name: each.function for name, each in others.items()})
        held = {n: each.function(fit.values) for n, each in others.items() if each.is_parameter}
        intervals = {n: profile_interval(fit, n) for n in result.parameters if n in profile}
        doubts = [disagreement(fit, *pair) for pair in intervals.items()]
        curves, bands = _curves(fitted)
        named: dict[str, Dependent | Parameter] = {**others, **fit.coordinates.parameters}
        return replace(
            result,
            values=result.values | held,
            curves=curves,
            bands=bands,
            profile_intervals=intervals,
            warnings=(*result.warnings, *filter(None, doubts), *fitted.model.shortfalls),
            parameter_units={name: each.unit for name, each in named.items() if each.unit},
        )


def _curves(fitted: Fitted) -> tuple[dict[str, Measurements], dict[str, Floats]]:
    """The model between the readings, and the half-width of its 95% band there."""
    model, fit = fitted
    readings, optimum = fit.readings, fit.optimum
    later = readings.times[readings.times > 0]
    ends = later.min(), later.max()
    grid = np.union1d(np.geomspace(*ends, _CURVE_POINTS), np.linspace(*ends, _CURVE_POINTS))
    dense = Readings({name: _filled(each, grid) for name, each in readings.series.items()})

    def predict(point: Floats) -> Floats:
        return model.trial(fit.coordinates.values(point), dense.series)

    wanted, predicted = readings, optimum.predicted
    gradients = optimum.jacobian / readings.weights[:, None]
    if any(dense.series[name] is not each for name, each in readings.series.items()):
        # A method on fixed steps may refuse the times between them.
        with suppress(InputError, SolveError):
            wanted, predicted, gradients = dense, *fit.descent.linearise(optimum.point, predict)
    widths, curves, bands = fit.band(gradients), {}, {}
    for name, part in wanted.slices.items():
        series, times = readings.series[name], wanted.series[name].times
        values = optimum.predicted[readings.slices[name]]
        if wanted.series[name] is not series:
            # A trial may be loose, so it is bent to pass through the fitted values.
            misses = values - predicted[part][times.searchsorted(series.times)]
            values = predicted[part] + np.interp(times, series.times, misses)
        curves[name] = Measurements(times, values, positions=series.positions)
        bands[name] = widths[part]
    return curves, bands


def _filled(series: Measurements, grid: Floats) -> Measurements:
    """The series with the grid's times between its own. A profile or a long one needs none."""
    own = np.unique(series.times)
    if series.positions is not None or len(own) >= _CURVE_POINTS:
        return series
    grid = grid[(own[0] < grid) & (grid < own[-1])]
    times = np.union1d(own, grid[~np.isclose(grid[:, None], own, rtol=1e-6, atol=0).any(axis=1)])
    return Measurements(times, times, interval=np.interp(times, series.times, series.intervals))
