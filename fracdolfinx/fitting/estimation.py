"""A whole fit: the model as it is written, its rivals, and a check of the mesh."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.fitter import Fitted, Fitter
from fracdolfinx.fitting.models.experiment import Experiment, Values
from fracdolfinx.fitting.models.model import Model
from fracdolfinx.fitting.models.sharing import fitted_parameters, joined
from fracdolfinx.fitting.optimisation.progress import Saver, fit_progress
from fracdolfinx.fitting.readings import Readings, check_count
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.rivals import verdict, with_rivals
from fracdolfinx.fitting.statistics.ranking import p_value, rank
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.errors import InputError, SolveError, suggest

# Below this order, nothing that can be measured changes any more.
_LEAST_ORDER = 0.01
# An error in space above this share of the residuals may move the estimates noticeably.
_NOTABLE_ERROR = 0.1


def estimate(
    comm: MPI.Comm,
    experiments: Sequence[Experiment],
    *,
    fix: Collection[str] = (),
    rivals: bool = True,
    profile: Collection[str] | bool = (),
    time_unit: str = "",
    save: Saver | None = None,
) -> FitResult:
    """Fit the experiments' parameters by least squares. Collective.

    Args:
        fix: The parameters to hold at their guess.
        rivals: Whether to fit the classical and the exchange model too.
        profile: The parameters that get an interval by profile likelihood, or True for all.
        save: Is given the best values every few seconds, and when the fit is interrupted.
    """
    experiments = joined(experiments)
    parameters = _held(fitted_parameters(experiments), fix, experiments)
    readings = _readings(experiments, sum(each.fitted for each in parameters.values()))
    profile = _profiled(profile, parameters)
    guess = {name: each.guess for name, each in parameters.items()}
    with fit_progress(comm, readings, save) as progress:
        fitter = Fitter(experiments, readings, guess, progress)
        model = fitter.model(guess)
        model(
            guess
        )  # what is wrong at the guess is the user's to hear of, and no trial to pass over
        classical = fitter.model(guess, lambda setup, _: setup.classical())
        orders, is_classical = _orders(model, classical, parameters)
        highest = min(each.setup(each.own(guess)).highest_order for each in experiments)
        parameters |= {name: as_order(name, parameters[name], highest) for name in orders}
        name = "classical" if is_classical else "fractional"
        fitted = {
            name: fitter.refined(name, model, fitter.optimise(name, model, parameters, [guess]))
        }
        if rivals and not is_classical:
            fitted = with_rivals(fitter, fitted[name], classical, orders, time_unit)
        labels: Any = {"units": _units(experiments, guess), "time_unit": time_unit}
        results = {k: replace(fitter.result(v, profile), **labels) for k, v in fitted.items()}
        result = _checked(fitted[name], results[name])
        if len(fitted) > 1:
            result = _judged(result, fitted, results, time_unit)
        elif is_classical:
            result = replace(result, classical=result)
    aside = " (This is about the fractional model, which is not the best.)"
    for message in result.warnings:
        warnings.warn(message + aside * (result.best not in (None, "fractional")), stacklevel=3)
    return replace(result, solves=fitter.solves)


def _units(experiments: Sequence[Experiment], values: Values) -> dict[str, str]:
    return {
        each.prefix + observation.name: observation.unit
        for each in experiments
        for observation in each.setup(each.own(values)).observations
        if observation.unit and observation.name in each.series
    }


def _held(
    parameters: dict[str, Parameter], fix: Collection[str], experiments: Sequence[Experiment]
) -> dict[str, Parameter]:
    fix = [fix] if isinstance(fix, str) else fix
    known = [name for each in experiments for name in each.parameters]
    for name in fix:
        if name not in known:
            raise InputError(f"There is no parameter {name!r:.60} to fix. {suggest(name, known)}")
    return {name: replace(each, fitted=name not in fix) for name, each in parameters.items()}


def _profiled(names: Collection[str] | bool, parameters: Mapping[str, Parameter]) -> list[str]:
    known = [name for name, each in parameters.items() if each.fitted]
    known += ["exchange_capacity", "exchange_rate"]
    if isinstance(names, bool):
        return known * names
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if name not in known:
            raise InputError(f"No parameter {name!r:.60} is fitted. {suggest(name, known)}")
    return names


def _readings(experiments: Sequence[Experiment], parameters: int) -> Readings:
    series = {
        each.prefix + name: part for each in experiments for name, part in each.series.items()
    }
    for name, each in series.items():
        if not len(each) or each.times[0] < 0:
            raise InputError(f"The series {name!r:.60} needs readings, and none before t = 0.")
    readings = Readings(series)
    check_count(int((readings.times > 0).sum()), parameters)
    return readings


def _orders(
    model: Model, classical: Model, parameters: Mapping[str, Parameter]
) -> tuple[dict[str, bool], bool]:
    """The fitted parameters that are orders, and whether the model is classical whatever they are.

    With each order goes whether the classical model sets it to 1. It leaves a reservoir's own.
    """
    guess = {name: each.guess for name, each in parameters.items()}
    orders, is_classical = {}, model.orders(guess) == classical.orders(guess)
    for name, each in parameters.items():
        # A small step into the bounds, to a value that no other order has by chance.
        for step in (-0.00123, 0.00123) if each.fitted else ():
            value = each.guess + step * (abs(each.guess) or 1)
            if each.min <= value <= each.max:
                try:
                    found, kept = (m.orders(guess | {name: value}) for m in (model, classical))
                except InputError:
                    continue
                is_classical &= found == kept
                if value in found:
                    orders[name] = value not in kept
                break
    return orders, is_classical


def as_order(name: str, parameter: Parameter, highest: float) -> Parameter:
    """The parameter within the bounds of an order, whether or not its own say so."""
    if parameter.guess > highest or parameter.min >= highest:
        raise InputError(
            f"{name} is an order, and a fit keeps it at most {highest:g}. Give a guess and a min "
            "below that." + " To fit a wave, give initial_rate, if only as 0." * (highest == 1)
        )
    low = max(parameter.min, min(_LEAST_ORDER, parameter.guess))
    return replace(parameter, min=low, max=min(parameter.max, highest))


def _checked(fitted: Fitted, result: FitResult) -> FitResult:
    """The result with its numerical errors, and what is to be said of them."""
    model, fit = fitted
    readings, messages = fit.readings, list(result.warnings)
    in_time = 10 * model.rtol * readings.size
    try:
        errors = model.space_errors(fit.values)
    except (InputError, SolveError) as error:
        errors = np.full(len(readings), np.nan)
        messages.append(f"The error in space is unknown, since the finer solve failed: {error}")
    space_error = float(np.sqrt(np.mean(errors**2)))
    if readings.norm(errors) > _NOTABLE_ERROR * fit.misfit + in_time:
        messages.append(
            f"The error in space, about {space_error:.2g}, is not small against the residuals, "
            f"{result.rms:.2g}, and the intervals leave it out. Set a tighter tolerance."
        )
    if len({each.sd is None for each in readings.series.values()}) > 1:
        messages.append("Some series have no sd, and count as if it were 1. Give all of them one.")
    numerical = in_time + 2 * float(np.nan_to_num(readings.norm(errors)))
    return replace(
        result, warnings=tuple(messages), space_error=space_error, numerical_error=numerical
    )


def _judged(
    result: FitResult,
    fitted: Mapping[str, Fitted],
    results: Mapping[str, FitResult],
    time_unit: str,
) -> FitResult:
    """The fractional model's result, with its rivals' and the verdict."""
    ranking = rank(results, result.numerical_error)

    def rival(name: str) -> FitResult:
        dropped = result.parameters.keys() - results[name].parameters.keys()
        values: Values = {n: v for n, v in results[name].values.items() if n not in dropped}
        return replace(results[name], values=values, weight=ranking.weights[name])

    chance = p_value(fitted["fractional"].fit, fitted["classical"].fit, result.numerical_error)
    words = verdict(ranking, fitted, results, time_unit)
    if "exchange" not in fitted:
        words += " The exchange model was not fitted, so it is not ruled out."
    return replace(
        result,
        classical=rival("classical"),
        exchange=rival("exchange") if "exchange" in fitted else None,
        best=ranking.best,
        ties=tuple(ranking.ties),
        weight=ranking.weights["fractional"],
        anomalous=chance < 0.05,
        p_value=chance,
        verdict=words,
    )
