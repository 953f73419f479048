"""Fit the parameters of cases, or of Python functions that make problems."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.experiments import (
    Observe,
    Settings,
    case_experiment,
    function_experiment,
    with_derived,
)
from fracdolfinx.case.fitted import best_text, fitted_text, statement
from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.fitting.estimation import estimate
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Experiment, Values
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.forms.weak_form import WeakForm
from fracdolfinx.io.results.fit import FILES, fit_files
from fracdolfinx.io.results.report import Equations
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.observations import as_observations, checked_unit
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError, on_root
from fracdolfinx.support.files import check_folder, json_text, replace_files

type File = str | os.PathLike[str]
type ModelSource = Case | File | Callable[..., Problem | WeakForm | tuple[Any, Observe]]
type Data = Mapping[str, Measurements] | None

_UNFINISHED = "unfinished_fit"


def fit(
    model: ModelSource | Sequence[ModelSource],
    parameters: Mapping[str, Parameter | float] | None = None,
    data: Data | Sequence[Data] = None,
    *,
    observe: Observe = (),
    fix: Collection[str] = (),
    derived: Mapping[str, Callable[..., float]] | None = None,
    rivals: bool = True,
    profile: Collection[str] | bool = (),
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    tolerance: float | None = None,
    space_error: bool | None = None,
    time_unit: str = "",
    out: File | None = None,
) -> FitResult:
    """Fit parameters to measurements, and rank the model against two classical ones. Collective.

    Args:
        model: A case or its file. Or a function that takes the parameters by name and returns a
            `Problem` or a `WeakForm`, alone or with its observations; make the mesh once, outside
            the function. Or a list of those, one for each experiment, which share fitted
            parameters by name.
        parameters: For functions, each `Parameter` by name; a plain number is held fixed.
        data: The `Measurements` for each observation, by name; for a list of models, a list of
            those. Series with positions need no observation. Left out: what the cases name.
        observe: For functions, the `Observation`s, if they do not return them.
        fix: The names of parameters to hold at their guess.
        derived: Further numbers to report with their errors, each a function of some parameters,
            as in {"T": lambda K, thickness: K * thickness}. A case's own formulas need no entry.
        rivals: Whether to fit the classical and the exchange model too, and give a verdict.
        profile: The parameters that get an interval by profile likelihood too, or True for all.
        space: As for `solve`. Left out: the case's own.
        method: As for `solve`. Left out: the case's own.
        tolerance: As for `solve`. The mesh is adapted for the guess, and again for each model's
            optimum. Left out: the case's own.
        space_error: Whether to estimate the error in space on a mesh that stays as given. Left
            out: as the case says, or else unless the mesh is large. A `WeakForm` gets no estimate.
        time_unit: A label for pictures and tables. Left out: the case's own.
        out: A folder for the report, the numbers, the curves, the picture and the fitted cases.
            It also gets the best values so far of a fit that is interrupted.
    """
    is_list = isinstance(model, list | tuple)
    sources = named_sources(model if isinstance(model, list | tuple) else [model])
    cases = {name: each for name, each in sources.items() if isinstance(each, Case)}
    if len(cases) == len(sources) and (parameters is not None or as_observations(observe)):
        raise InputError(
            "A case has its own parameters and observations. To change a guess, pass "
            "case.with_parameters({name: value})."
        )
    tables: Any = data if is_list and data is not None else [data] * len(sources)
    if not isinstance(tables, list | tuple) or len(tables) != len(sources):
        raise InputError(f"Give a list of data, with one entry for each of {len(sources)} models.")
    experiments, settings = [], Settings(space, method, tolerance, space_error)
    for (name, source), table in zip(sources.items(), tables, strict=True):
        if isinstance(source, Case):
            experiment = case_experiment(source, table, settings)
        else:
            experiment = function_experiment(source, parameters, table, observe, settings)
        experiments.append(replace(experiment, name=name))
    for name in parameters or ():
        if not any(name in each.parameters for each in experiments):
            raise InputError(f"The function takes no {name!r:.60}. Add it, or leave it out here.")
    experiments = with_derived(experiments, derived or {})
    comm, folder = _comm_of(experiments[0]), None
    if out is not None:
        folder = _Folder(comm, Path(out), cases, experiments)
    result = estimate(
        comm,
        experiments,
        fix=fix,
        rivals=rivals,
        profile=profile,
        time_unit=checked_unit("time_unit", time_unit) or _time_unit(cases.values()),
        save=folder.save_unfinished if folder else None,
    )
    if folder:
        equations = {case.name: statement(case) for case in cases.values()}
        on_root(comm, partial(folder.write, result, equations))
    return result


def named_sources(models: Sequence[Any]) -> dict[str, Any]:
    """The models by file stem or by name, where files are read as cases. Collective."""
    if not models:
        raise InputError("The list of models is empty. Give a case or a function.")
    paths = [Path(each).resolve() for each in models if isinstance(each, str | os.PathLike)]
    if repeated := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{repeated[0].name} is given twice. Give each case once.")
    sources: dict[str, Any] = {}
    for model in models:
        is_file = isinstance(model, str | os.PathLike)
        source = read_case(MPI.COMM_WORLD, model) if is_file else model
        name = (
            Path(source.name).stem if isinstance(source, Case) else getattr(source, "__name__", "")
        )
        name = name if name and name != "<lambda>" else "model"
        sources[name if name not in sources else f"{name}_{len(sources) + 1}"] = source
    return sources


def _comm_of(experiment: Experiment) -> MPI.Comm:
    guess = {name: each.guess for name, each in experiment.parameters.items()}
    return experiment.setup(guess).problem.mesh.comm


def _time_unit(cases: Collection[Case]) -> str:
    units = sorted({case.time_unit for case in cases} - {""})
    if len(units) > 1:
        raise InputError(
            f"The cases count time in {' and '.join(units)}, so they cannot share a rate. Give "
            "them one time_unit, and convert their data with time_scale."
        )
    return "".join(units)


class _Folder:
    """The files of a fit. All but the constructor is for rank 0 alone."""

    def __init__(
        self, comm: MPI.Comm, path: Path, cases: Mapping[str, Case], experiments: list[Experiment]
    ) -> None:
        self._path, self._cases, self._is_joint = path, cases, len(experiments) > 1
        self._times: dict[str, Floats] = {
            each.name: np.unique(np.concatenate([series.times for series in each.series.values()]))
            for each in experiments
        }
        names = [self._file(kind, name) for kind in ("fitted", "best") for name in cases]
        check_folder(comm, path, [*FILES, *names])

    def write(self, result: FitResult, equations: Equations) -> None:
        files = fit_files(result, ", ".join(equations), equations)
        files |= self._case_files("fitted", result.values)
        for name, case in self._cases.items():
            files[self._file("best", name)] = best_text(case, result, self._times[name], self._path)
        replace_files(self._path, files)
        for name in (f"{_UNFINISHED}.json", *(self._file(_UNFINISHED, n) for n in self._cases)):
            with suppress(OSError):
                (self._path / name).unlink()

    def save_unfinished(self, best: dict[str, Values]) -> str:
        """An earlier fit's files stay whole beside these. The first model is the one as written."""
        files = {f"{_UNFINISHED}.json": json_text({"models": best, "format": 1})}
        files |= self._case_files(_UNFINISHED, next(iter(best.values())))
        try:
            replace_files(self._path, files)
        except SolveError as error:
            return str(error)
        return f"They are kept in {self._path}, as {' and '.join(files)}."

    def _case_files(self, kind: str, values: Values) -> dict[str, str]:
        return {
            self._file(kind, name): fitted_text(case, values, self._times[name], self._path)
            for name, case in self._cases.items()
        }

    def _file(self, kind: str, name: str) -> str:
        return f"{kind}_{name}.toml" if self._is_joint else f"{kind}.toml"
