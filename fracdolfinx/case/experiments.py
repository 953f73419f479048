"""A case, or a Python function that makes a problem, as an experiment for the fitter."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from fracdolfinx.case.measurements import read_data
from fracdolfinx.case.reader import Case
from fracdolfinx.case.sections.definitions import names_used
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Experiment, Series, Setup, Values
from fracdolfinx.forms.weak_form import WeakForm
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.observations import Observation, as_observations
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.errors import InputError, suggest

type Observe = Observation | Sequence[Observation] | Mapping[str, Any]

_PROFILE_KEYS = ("scale", "offset", "lag", "unit", "species", "rate")


class Settings(NamedTuple):
    """How the caller wants the problems solved. What is None is left to the case or the default."""

    space: Scheme | None = None
    method: TimeMethod | None = None
    tolerance: float | None = None
    space_error: bool | None = None


def case_experiment(case: Case, data: Series | None, settings: Settings) -> Experiment:
    """With no `data`, it has those that the case names. Collective."""
    if data is None and not (data := read_data(case)):
        raise InputError(
            f"{case.name} names no measurements. Give an [[observe]] table the key data, as "
            'in data = { file = "levels.csv" }.'
        )
    latest = case

    def changed(values: Values) -> Case:
        nonlocal latest
        latest = with_values(latest, values)
        return latest

    def setup(values: Values) -> Setup:
        now = changed(values)
        profiles = [
            Observation(each.name, point=0, **{key: getattr(each, key) for key in _PROFILE_KEYS})
            for each in now.observed
            if not each.kind
        ]
        return Setup(
            now.problem,
            [*now.observations, *profiles],
            settings.space or now.space,
            settings.method or now.method,
            now.tolerance if settings.tolerance is None else settings.tolerance,
            now.open_settings - {"degree" * bool(settings.space), "rtol" * bool(settings.method)},
            now.space_error if settings.space_error is None else settings.space_error,
        )

    def follow(name: str, values: Values) -> float:
        return changed(values).parameters[name].guess

    derived = {
        name: partial(follow, name)
        for name, entry in case.document.get("parameters", {}).items()
        if not case.parameters[name].fitted and names_used(entry) & case.parameters.keys()
    }
    return Experiment(setup, case.parameters, _checked(data), derived)


def with_values(case: Case, values: Values) -> Case:
    """The case with these values for the parameters that it fits. Its formulas follow them."""
    fitted = [name for name, each in case.parameters.items() if each.fitted]
    return case.with_parameters({name: values[name] for name in fitted if name in values})


def function_experiment(
    model: Any, parameters: Any, data: Any, observe: Observe, settings: Settings
) -> Experiment:
    """The experiment has those of the `parameters` that the function takes."""
    if not callable(model) or not isinstance(parameters, Mapping):
        raise InputError(
            "Give a case; or a function that returns a Problem, and its parameters, as in "
            "{'k': Parameter(1, min=0)}."
        )
    own = {
        name: each if isinstance(each, Parameter) else Parameter(each, fitted=False)
        for name, each in _arguments(model, parameters).items()
    }

    def setup(values: Values) -> Setup:
        made = model(**values)
        problem, returned = made if isinstance(made, tuple) and len(made) == 2 else (made, ())
        if not isinstance(problem, Problem | WeakForm):
            raise InputError(
                f"The function must return a Problem or a WeakForm, not {problem!r:.60}."
            )
        observations = as_observations([*as_observations(returned), *as_observations(observe)])
        estimates = isinstance(problem, Problem) and settings.space_error
        return Setup(problem, observations, *settings[:3], space_error=estimates)

    return Experiment(setup, own, _checked(data))


def with_derived(
    experiments: list[Experiment], derived: Mapping[str, Callable[..., float]]
) -> list[Experiment]:
    """The experiments, where each of the user's functions goes to the first that has its names."""
    experiments = list(experiments)
    for name, function in derived.items():
        if not callable(function):
            raise InputError(f"Give {name!r:.60} as a function, such as lambda K, b: K * b.")
        needed = {
            key
            for key, each in inspect.signature(function).parameters.items()
            if each.default is each.empty and each.kind is not each.VAR_KEYWORD
        }
        missing = [needed - each.parameters.keys() for each in experiments]
        index = min(range(len(missing)), key=lambda index: len(missing[index]))
        owner = experiments[index]
        for key in sorted(missing[index]):
            raise InputError(
                f"{name} needs {key!r}, which is no parameter. {suggest(key, owner.parameters)}"
            )
        call = partial(lambda f, values: f(**_arguments(f, values)), function)
        experiments[index] = replace(owner, derived={**owner.derived, name: call})
    return experiments


def _arguments[T](function: Callable[..., Any], given: Mapping[str, T]) -> dict[str, T]:
    """Those of the given arguments that the function takes."""
    taken = inspect.signature(function).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    return {name: value for name, value in given.items() if takes_all or name in taken}


def _checked(data: Any) -> Series:
    is_table = isinstance(data, Mapping) and all(isinstance(v, Measurements) for v in data.values())
    if not data or not is_table:
        raise InputError(
            "Give the data by name of the observation, as in {'well': Measurements(times, values)}."
        )
    return data
