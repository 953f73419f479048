"""The two classical models that a fractional one has to beat, and the verdict between the three."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracdolfinx.fitting.fitter import Fitted, Fitter
from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.models.model import Model
from fracdolfinx.fitting.optimisation.coordinates import Coordinates
from fracdolfinx.fitting.optimisation.descent import Descent
from fracdolfinx.fitting.optimisation.search import lowest_minimum
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.statistics.assessment import Assessment
from fracdolfinx.fitting.statistics.ranking import Ranking, standing
from fracdolfinx.fitting.statistics.span import telling_span
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

# The classical model is expected to miss anomalous data. So a misfit below this share of their
# variation prompts no search from other starts; for a costly model, none below all of it does.
_CLASSICAL_MISFIT = 0.7
# The store's capacity lies within this factor of 1. Beyond, one of the two stores holds nothing.
_CAPACITY_RANGE = 1e6
# Its rate lies within this factor of the readings' own. Beyond, it acts as a sink or as storage.
_RATE_RANGE = 1e3
# So small a store acts nearly in proportion to its capacity.
_SMALL_CAPACITY = 0.1
# The capacities at which a descent may start. Below, the store hardly acts; above, the linear
# step that led there means little.
_START_CAPACITIES = 0.02, 5
# How many rates start a descent, unless the model is costly, when one has to do.
_EXCHANGE_DESCENTS = 3
# A misfit that is less by this share is less by more than a descent leaves.
_CLEARLY_LESS = 1e-4
# The longest linear step of a start, in coordinates.
_START_STEP = 2
# Two fits coincide if they differ by less than this share of one residual.
_COINCIDE = 0.3


def with_rivals(
    fitter: Fitter, fractional: Fitted, model: Model, orders: Mapping[str, bool], time_unit: str
) -> dict[str, Fitted]:
    """All three fits by name, from the fractional one and the classical `model`.

    Args:
        orders: The fitted orders, each with whether the classical model sets it to 1.
    """
    first, readings = fractional.fit, fitter.readings
    parameters = first.coordinates.parameters
    # A formula such as D·τ^(1 − α) may use an order too, so it is held at 1 where its bounds allow.
    ones = {
        n: 1.0
        for n, is_set in orders.items()
        if is_set and parameters[n].min <= 1 <= parameters[n].max
    }
    starts = [first.values | ones, {n: each.guess for n, each in parameters.items()} | ones]
    held = {name: Parameter(1, fitted=False) for name in ones}
    classical = _fit_classical(fitter, model, parameters | held, starts)
    acting = {name: classical.fit.values[name] for name in classical.fit.coordinates.names}
    if orders and classical.fit.misfit < first.misfit * (1 - _CLEARLY_LESS):
        # The classical model is a special case, so the first search fell short.
        start = first.values | acting | ones
        again = fitter.optimise("fractional", fractional.model, parameters, [start], np.inf)
        if again.misfit < first.misfit:
            fractional = fitter.refined("fractional", fractional.model, again)
    fitted = {"fractional": fractional, "classical": classical}
    if (readings.times > 0).sum() >= len(acting) + 2:
        idle = {name for name in first.coordinates.names if name not in acting}
        taken = {name for each in fitter.experiments for name in each.parameters} - idle
        try:
            fitted["exchange"] = _fit_exchange(fitter, classical.fit, taken, time_unit)
        except (InputError, SolveError) as error:
            warnings.warn(f"The exchange model could not be fitted: {error}", stacklevel=4)
    return fitted


def _fit_classical(
    fitter: Fitter, model: Model, parameters: Mapping[str, Parameter], starts: list[Values]
) -> Fitted:
    """The fit with α = 1, in which the parameters that then have no effect are held."""
    idle = _idle(model, parameters, starts)
    acting = {n: replace(p, fitted=False) if n in idle else p for n, p in parameters.items()}
    enough = 1 if model.is_costly else _CLASSICAL_MISFIT
    return fitter.refined(
        "classical", model, fitter.optimise("classical", model, acting, starts, enough)
    )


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


def _fit_exchange(
    fitter: Fitter, classical: Assessment, taken: Collection[str], time_unit: str
) -> Fitted:
    """The fit with α = 1 and an immobile store. Its parameters avoid the names that are `taken`."""
    capacity, rate = (n + "_" * (n in taken) for n in ("exchange_capacity", "exchange_rate"))
    later = fitter.readings.times[fitter.readings.times > 0]
    slowest, fastest = 1 / later.max(), 1 / later.min()
    parameters = classical.coordinates.parameters | {
        capacity: Parameter(1, min=1 / _CAPACITY_RANGE, max=_CAPACITY_RANGE),
        rate: Parameter(
            np.sqrt(slowest * fastest),
            min=slowest / _RATE_RANGE,
            max=fastest * _RATE_RANGE,
            unit=time_unit and f"1/{time_unit}",
        ),
    }
    # With no capacity it is the classical model, so it never fits worse than that.
    empty = classical.values | {capacity: parameters[capacity].min, rate: parameters[rate].guess}
    model = fitter.model(
        empty, lambda setup, v: setup.classical({"capacity": v[capacity], "rate": v[rate]})
    )
    descent = fitter.descent("exchange", model, parameters)
    # A rate shapes the readings over about a decade of time.
    count = int(np.log10(fastest / slowest) * (1 if model.is_costly else 1.5)) + 2
    rates = np.geomspace(slowest / 2, fastest, count)
    starts = _exchange_starts(descent, classical, capacity, [empty | {rate: w} for w in rates])
    optimum = lowest_minimum(descent, starts[: 1 if model.is_costly else _EXCHANGE_DESCENTS])
    if fitter.readings.misfit(optimum.predicted) > classical.misfit:
        optimum = descent.settle(descent.descend(descent.coordinates.point(empty)))
    return fitter.refined("exchange", model, Assessment(descent, optimum))


def _exchange_starts(
    descent: Descent, classical: Assessment, capacity: str, candidates: list[Values]
) -> list[Floats]:
    """A start for each candidate rate, the most promising first. Each costs one trial.

    That trial shows what a store of that rate does to the classical fit. A linear step then finds
    the capacity, and how the other parameters make way for it.
    """
    from scipy.optimize import lsq_linear

    readings, optimum, coordinates = descent.readings, classical.optimum, descent.coordinates
    residuals, found = readings.residuals(optimum.predicted) / readings.size, []
    bounds = [
        np.r_[np.clip(bound - optimum.point, -_START_STEP, _START_STEP), limit]
        for bound, limit in zip(
            (classical.coordinates.lower, classical.coordinates.upper),
            _START_CAPACITIES,
            strict=True,
        )
    ]
    for values in candidates:
        point = coordinates.point(values | {capacity: _SMALL_CAPACITY})
        effect = (descent.predict(point) - optimum.predicted) / _SMALL_CAPACITY
        if np.isfinite(effect).all():
            columns = np.c_[optimum.jacobian, readings.weights * effect] / readings.size
            step = lsq_linear(columns, residuals, bounds, method="bvls", tol=1e-30)
            moved = classical.coordinates.values(optimum.point + step.x[:-1])
            own = {name: moved[name] for name in classical.coordinates.names}
            found.append((step.cost, coordinates.point(values | own | {capacity: step.x[-1]})))
    # The local minima over the rate come first, since neighbours would end in the same place.
    costs = np.array([np.inf, *(cost for cost, _ in found), np.inf])
    is_on_slope = costs[1:-1] > np.minimum(costs[:-2], costs[2:])
    order = np.lexsort([costs[1:-1], is_on_slope])
    return [found[index][1] for index in order] or [coordinates.point(candidates[0])]


def verdict(
    ranking: Ranking, fitted: Mapping[str, Fitted], results: Mapping[str, FitResult], unit: str
) -> str:
    """The best of the three models, and how sure that is, in words. `unit` is that of time."""
    best, ties = ranking.best, ranking.ties
    distinct = [name for name in ties if not _coincide(fitted, best, name)]
    if best == "classical":
        claim = "Not shown to be anomalous" if "fractional" in distinct else "Not anomalous"
        lead = f"Classical diffusion is best. {claim}."
    elif best == "exchange":
        lead = "Exchange with an immobile store is best, and needs no anomalous diffusion."
    elif ties:
        lead = "The fractional model is best, but the data are not shown to be anomalous."
    else:
        lead = "Anomalous: the fractional model is best."
    sentences = [lead, standing(ranking, results, {name: f"the {name} model" for name in results})]
    if distinct:
        other = "fractional" if "fractional" in distinct else distinct[0]
        what = f"it from the {other} model" if len(ties) > 1 else "them apart"
        sentences.append(telling_span([fitted[best], fitted[other]], what, unit))
    elif ties:
        sentences.append("Their fits coincide, so no span of time is known to tell them apart.")
    return " ".join(filter(None, sentences))


def _coincide(fitted: Mapping[str, Fitted], first: str, second: str) -> bool:
    one, other = fitted[first].fit, fitted[second].fit
    distance = one.readings.norm(one.optimum.predicted - other.optimum.predicted)
    least = _COINCIDE * one.readings.scatter(one.optimum.predicted) + one.descent.resolution
    return distance <= least
