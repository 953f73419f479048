"""The parameters and series of several experiments, as those of one fit."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fracdolfinx.fitting.models.experiment import Experiment, Values
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.support.errors import InputError


class Dependent(NamedTuple):
    """A number that is not fitted itself, as a function of those that are.

    Attributes:
        is_parameter: Whether the model takes it, or it is only to be reported.
    """

    function: Callable[[Values], float]
    unit: str
    is_parameter: bool


def joined(experiments: Sequence[Experiment]) -> list[Experiment]:
    """The experiments, each told which parameters are foreign, and with a prefix if names clash."""
    counts = Counter(name for each in experiments for name in each.series)
    clash, fitted = max(counts.values()) > 1, fitted_parameters(experiments)
    return [
        replace(
            each, prefix=f"{each.name}: " * clash, foreign=fitted.keys() - each.parameters.keys()
        )
        for each in experiments
    ]


def fitted_parameters(experiments: Sequence[Experiment]) -> dict[str, Parameter]:
    """Those of the same name are one, with the first guess and within all their bounds."""
    shared: dict[str, Parameter] = {}
    for experiment in experiments:
        for name, own in experiment.parameters.items():
            if own.fitted:
                first = shared.get(name, own)
                low, high = max(first.min, own.min), min(first.max, own.max)
                if low >= high:
                    raise InputError(
                        f"The bounds of {name} in {experiment.name} leave no room within the other "
                        "experiments' bounds. Widen them, or rename it if it is not to be shared."
                    )
                guess = first.guess if low < first.guess < high else own.guess
                guess = guess if low <= guess <= high else (low + high) / 2
                shared[name] = Parameter(guess, min=low, max=high, unit=first.unit or own.unit)
    for experiment in experiments:
        for name in shared.keys() & experiment.parameters.keys():
            if not experiment.parameters[name].fitted:
                raise InputError(
                    f"{name} is to be fitted, but {experiment.name} holds it fixed. Give it a "
                    "guess there too, or rename it if it is not to be shared."
                )
    return shared


def dependents(experiments: Sequence[Experiment], values: Values) -> dict[str, Dependent]:
    """The held and derived numbers. One that differs between experiments gets their names."""
    found: dict[str, dict[str, Dependent]] = {}
    for each in experiments:
        held = {name: p for name, p in each.parameters.items() if not p.fitted}
        for name in {**held, **each.derived}:
            unit = held[name].unit if name in held else ""
            dependent = Dependent(partial(_value, each, name), unit, name in held)
            found.setdefault(name, {})[each.name] = dependent
    named = {}
    for name, versions in found.items():
        if len(versions) == 1 or len({each.function(values) for each in versions.values()}) == 1:
            named[name] = next(iter(versions.values()))
        else:
            named |= {f"{owner}: {name}": each for owner, each in versions.items()}
    return named


def _value(experiment: Experiment, name: str, values: Values) -> float:
    own = experiment.own(values)
    return float(experiment.derived[name](own)) if name in experiment.derived else own[name]
