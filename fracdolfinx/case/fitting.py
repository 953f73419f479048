"""Fit the parameters of a case, or of a Python function that makes a problem."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.document.entries import about, defined, unquoted
from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.case.sections.geometry import find_file
from fracdolfinx.fitting.coordinates import Values
from fracdolfinx.fitting.estimation import estimate
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.model import Experiment
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.io.measurements.series import read_series
from fracdolfinx.io.results.fit import FILES, write_fit
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.observations import Observation, as_observations
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.files import check_folder

type Observe = Observation | Sequence[Observation]


def fit(
    model: Case | str | os.PathLike[str] | Callable[..., Problem | tuple[Problem, Observe]],
    parameters: Mapping[str, Parameter | float] | None = None,
    data: Mapping[str, Measurements] | None = None,
    *,
    observe: Observe = (),
    fix: Collection[str] = (),
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    out: str | os.PathLike[str] | None = None,
) -> FitResult:
    """Fit parameters to measurements, and ask whether they prefer the fractional model. Collective.

    Args:
        model: A case or its file. Or a function that takes the parameters by name and returns a
            `Problem`, or that and its `Observation`s. Make the mesh once, outside the function.
        parameters: For a function, each `Parameter` by name; a plain number is held fixed.
        data: The `Measurements` for each observation, by name. Those with positions need no
            observation. Left out: what the case's `data` name.
        observe: For a function, the `Observation`s, if it does not return them.
        fix: The names of parameters to hold at their guess.
        space: As for `solve`. Left out: the case's own.
        method: Likewise.
        out: A folder for the numbers, the curves, the picture and the fitted case.
    """
    if isinstance(model, str | os.PathLike):
        model = read_case(MPI.COMM_WORLD, model)
    source: _OfCase | _OfFunction
    if isinstance(model, Case):
        if parameters is not None or as_observations(observe):
            raise InputError(
                "A case has its own parameters and observations. To change a guess, pass "
                "case.with_parameters({name: value})."
            )
        if data is None and not (data := read_data(model)):
            raise InputError(
                f"{model.name} names no measurements. Give an [[observe]] table the key data, as "
                'in data = { file = "levels.csv" }.'
            )
        source = _OfCase(model, space, method)
    else:
        source = _OfFunction(model, parameters, observe, space, method)
    is_table = isinstance(data, Mapping) and all(isinstance(v, Measurements) for v in data.values())
    if not data or not is_table:
        raise InputError(
            "Give the data by name of the observation, as in {'well': Measurements(times, values)}."
        )
    if out is not None:
        check_folder(source.comm, Path(out), FILES)
    result = estimate(source, source.parameters, data, source.finer, fix)
    title, text = "", None
    if isinstance(model, Case):
        fitted = model.with_parameters({name: e.value for name, e in result.parameters.items()})
        result = replace(result, values={name: p.guess for name, p in fitted.parameters.items()})
        title, text = model.name, _as_text(fitted, result, Path(out or "."))
    if out is not None:
        write_fit(source.comm, result, out, title=title, case=text)
    return result


def read_data(case: Case) -> dict[str, Measurements]:
    """The series that the case's observations name, each with its `account`. Collective."""
    series = {}
    for name, entry in case.data.items():
        with about(f"{case.name}: the data of {name!r:.60}"):
            if isinstance(entry, dict):
                with defined({key: p.guess for key, p in case.parameters.items() if not p.fitted}):
                    keys = entry.keys() & {"at", "time_scale", "position_scale"}
                    entry = entry | {key: unquoted(entry[key]) for key in keys}
            entry = {"file": entry} if isinstance(entry, str) else entry
            series[name] = read_series(case.comm, entry, case.folder, negative_times=False)
    return series


def _as_text(case: Case, result: FitResult, folder: Path) -> str:
    """The case as a file in `folder`. If it has no times, it gets those of the data."""
    import tomli_w

    def moved(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: moved(entry, name) for name, entry in value.items()}
        if isinstance(value, list):
            return [moved(entry, key) for entry in value]
        if isinstance(value, str) and key in ("file", "facets", "data", "image"):
            path = find_file(value, case.folders)
            return os.path.relpath(path.resolve(), folder.resolve()) if path.exists() else value
        return value

    document = moved(case.document)
    document.setdefault("times", np.unique(result.readings["t"]).tolist())
    return f"# The case, with the fitted values for its guesses.\n{tomli_w.dumps(document)}"


class _OfCase:
    """The experiments that a case describes."""

    def __init__(self, case: Case, space: Scheme | None, method: TimeMethod | None) -> None:
        self.comm, self.parameters = case.comm, case.parameters
        self._case, self._space, self._method = case, space, method

    def __call__(self, values: Values) -> Experiment:
        # The others may be formulas of these.
        fitted = {name: values[name] for name, each in self.parameters.items() if each.fitted}
        self._case = case = self._case.with_parameters(fitted)
        profiles = {each.name: (each.scale, each.offset) for each in case.observed}
        space, method = self._space or case.space, self._method or case.method
        return Experiment(case.problem, case.observations, space, method, profiles)

    def finer(self, values: Values) -> tuple[Experiment, float]:
        experiment, cells = self(values), self._case.cells
        # Twice the cells of a large mesh would cost more than all the rest of the fit.
        mesh = experiment.problem.mesh
        is_large = mesh.topology.index_map(mesh.topology.dim).size_global > 20_000
        more = -(-5 * cells // 4) if is_large else 2 * cells
        return replace(experiment, problem=self._case.problem_on(more)), (cells / more) ** 2


class _OfFunction:
    """The experiments that a user's function makes."""

    def __init__(
        self,
        model: Any,
        parameters: Any,
        observe: Observe,
        space: Scheme | None,
        method: TimeMethod | None,
    ) -> None:
        if not callable(model) or not isinstance(parameters, Mapping):
            raise InputError(
                "Give a case; or a function that returns a Problem, and its parameters, as in "
                "{'k': Parameter(1, min=0)}."
            )
        self._model, self._observe, self._space, self._method = model, observe, space, method
        self.parameters = {
            name: each if isinstance(each, Parameter) else Parameter(each, fitted=False)
            for name, each in parameters.items()
        }
        self.comm = self({name: p.guess for name, p in self.parameters.items()}).problem.mesh.comm

    def __call__(self, values: Values) -> Experiment:
        made = self._model(**values)
        problem, own = made if isinstance(made, tuple) and len(made) == 2 else (made, ())
        if not isinstance(problem, Problem):
            raise InputError(f"The function must return a Problem, not {problem!r:.60}.")
        observations = as_observations([*as_observations(own), *as_observations(self._observe)])
        return Experiment(problem, observations, self._space, self._method)

    def finer(self, values: Values) -> tuple[Experiment, float]:
        """The function's data may be tied to its mesh, so the degree is raised instead."""
        degree = self._space.degree if self._space else 1
        return replace(self(values), space=Galerkin(degree=degree + 1)), 0.0
