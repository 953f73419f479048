"""A whole fit: the model as given, the classical one, and a check on a finer mesh."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fracdolfinx.fitting.assessment import Assessment, compare
from fracdolfinx.fitting.coordinates import Coordinates, Values
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.model import Experiment, Model, Series, quiet
from fracdolfinx.fitting.readings import Readings, check_count
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.search import CLOSE, Search
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError, suggest
from fracdolfinx.support.progress import progress

type Experiments = Callable[[Values], Experiment]
type Finer = Callable[[Values], tuple[Experiment, float]]
"""A more accurate experiment, and about what part of the error in space is left in it."""

_LEAST_ORDER = 0.01
_CURVE_POINTS = 120


def estimate(
    experiment: Experiments,
    parameters: Mapping[str, Parameter],
    series: Series,
    finer: Finer,
    fix: Collection[str] = (),
) -> FitResult:
    """Fit the parameters to the series by least squares. Collective."""
    parameters = _held(parameters, [fix] if isinstance(fix, str) else fix)
    readings, free = _checked(series, parameters)
    guess = {name: each.guess for name, each in parameters.items()}
    model = Model(experiment, series, guess)
    model(guess)  # what is wrong at the guess is the user's to hear of, and no trial to pass over
    orders = [name for name in free if _is_order(model, name, parameters[name], guess)]
    parameters |= {name: _as_order(parameters[name]) for name in orders}

    with progress(model.discretization.system.comm, "Fitting", unit="trial") as bar:
        fractional = _optimise(model, parameters, readings, [guess], bar)
        model.experiment = lambda values: experiment(values).classical()
        starts = [fractional.values, guess]
        idle = _idle(model, parameters, starts)
        # It is expected to miss anomalous data, so that alone prompts no costly search.
        enough = 1 if model.is_large else 0.7
        classical = _optimise(model, _held(parameters, idle), readings, starts, bar, enough)
        classical_curves = _curves(model, classical, series)
        model.experiment = experiment
        if orders and classical.misfit < fractional.misfit * (1 - 1e-4):
            # The classical model is a special case, so the first search fell short.
            start = fractional.values | {n: classical.values[n] for n in free if n not in idle}
            start |= {name: parameters[name].max for name in orders}
            again = _optimise(model, parameters, readings, [start], bar, np.inf)
            fractional = min(fractional, again, key=lambda each: each.misfit)
        curves = _curves(model, fractional, series)
        model.check(fractional.values)
        errors, failure = _space_errors(finer, fractional, readings)

    result = fractional.result()
    numerical = 10 * model.rtol * readings.size + 2 * np.nan_to_num(readings.norm(errors))
    anomalous, p_value, verdict = compare(fractional, classical, readings, numerical)
    space_error = float(np.sqrt(np.mean(errors**2)))
    messages = [*result.warnings, *failure]
    if readings.norm(errors) > 0.1 * fractional.misfit + 10 * model.rtol * readings.size:
        messages.append(
            f"The error in space, about {space_error:.2g}, is not small against the residuals, "
            f"{result.rms:.2g}, and the intervals leave it out. Fit again on a finer mesh."
        )
    if len({each.sd is None for each in series.values()}) > 1:
        messages.append("Some series have no sd, and count as if it were 1. Give all of them one.")
    acting = {name: value for name, value in classical.values.items() if name not in idle}
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return replace(
        result,
        curves=curves,
        warnings=tuple(messages),
        classical=replace(classical.result(), values=acting, curves=classical_curves),
        anomalous=anomalous,
        p_value=p_value,
        verdict=verdict,
        space_error=space_error,
        solves=model.solves + 1,
    )


def _held(parameters: Mapping[str, Parameter], names: Iterable[str]) -> dict[str, Parameter]:
    held = dict(parameters)
    for name in names:
        if name not in held:
            raise InputError(f"There is no parameter {name!r:.60} to fix. {suggest(name, held)}")
        held[name] = replace(held[name], fitted=False)
    return held


def _checked(series: Series, parameters: Mapping[str, Parameter]) -> tuple[Readings, list[str]]:
    for name, each in series.items():
        if not len(each) or each.times[0] < 0:
            raise InputError(f"The series {name!r:.60} needs readings, and none before t = 0.")
    readings, free = Readings(series), [name for name, each in parameters.items() if each.fitted]
    check_count(int((readings.times > 0).sum()), len(free))
    return readings, free


def _is_order(model: Model, name: str, parameter: Parameter, guess: Values) -> bool:
    """Whether an order of the memory is this parameter itself."""
    if not 0 < parameter.guess <= 1:
        return False
    low, high = max(parameter.min, 0), min(parameter.max, 1)
    moved = parameter.guess + 0.0123 * ((low + high) / 2.1 + low / 21 - parameter.guess)
    try:
        return moved in model.orders(guess | {name: moved})
    except InputError:
        return False


def _as_order(parameter: Parameter) -> Parameter:
    """An order lies between 0 and 1, whether or not its bounds say so."""
    low = max(parameter.min, min(_LEAST_ORDER, parameter.guess))
    return replace(parameter, min=low, max=min(parameter.max, 1)) if low < 1 else parameter


def _idle(model: Model, parameters: Mapping[str, Parameter], starts: list[Values]) -> list[str]:
    """The fitted parameters that have no effect at any of the starts."""

    def is_idle(name: str, values: Values, here: Floats) -> bool:
        coordinates = Coordinates({name: parameters[name]})
        point = coordinates.point(values)
        step = 0.5 if coordinates.upper - point > point - coordinates.lower else -0.5
        try:
            there = model(values | coordinates.values(point + step))
        except (InputError, SolveError):
            return False
        return bool(np.abs(there - here).max() <= 1e-12 * np.abs(here).max())

    idle = [name for name, each in parameters.items() if each.fitted]
    for values in starts:
        with suppress(InputError, SolveError):
            here = model(values)
            idle = [name for name in idle if is_idle(name, values, here)]
    return idle


def _optimise(
    model: Model,
    parameters: Mapping[str, Parameter],
    readings: Readings,
    starts: list[Values],
    bar: Any,
    enough: float = CLOSE,
) -> Assessment:
    coordinates = Coordinates(parameters)
    search = Search(model, coordinates, readings, bar)
    optimum = search.run([coordinates.point(start) for start in starts], enough=enough)
    return Assessment(optimum, coordinates, readings, model.rtol)


def _curves(model: Model, fit: Assessment, series: Series) -> dict[str, Measurements]:
    """The model between the readings. A profile keeps its own positions."""
    later = np.concatenate([each.times[each.times > 0] for each in series.values()])
    ends = later.min(), later.max()
    grid = np.union1d(np.geomspace(*ends, _CURVE_POINTS), np.linspace(*ends, _CURVE_POINTS))
    # Times that differ by rounding only would make a step of no length.
    grid = grid[np.abs(grid[:, None] / np.unique(later) - 1).min(axis=1) > 1e-6]

    def refined(each: Measurements) -> Measurements:
        times = np.union1d(each.times, grid[(each.times[0] < grid) & (grid < each.times[-1])])
        return each if each.positions is not None else Measurements(times, times)

    wanted = {name: refined(each) for name, each in series.items()}
    try:
        predicted = model(fit.values, wanted)
    except (InputError, SolveError):  # a method on fixed steps may refuse the times between them
        wanted, predicted = dict(series), fit.optimum.predicted
    return {
        name: Measurements(wanted[name].times, predicted[part], positions=wanted[name].positions)
        for name, part in Readings(wanted).slices.items()
    }


def _space_errors(finer: Finer, fit: Assessment, readings: Readings) -> tuple[Floats, list[str]]:
    """For each reading; or NaN, and the warning that says why."""
    try:
        with quiet():
            experiment, left = finer(fit.values)
            model = Model(lambda _: experiment, readings.series, fit.values)
            rtol = 1e-4 * fit.misfit / readings.size if model.is_large else 0
            predicted = model.solve(fit.values, rtol=rtol)
    except (InputError, SolveError) as error:
        message = f"The error in space is unknown, since the finer solve failed: {error}"
        return np.full_like(fit.optimum.predicted, np.nan), [message]
    return (fit.optimum.predicted - predicted) / (1 - left), []
