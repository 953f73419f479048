"""Run a case into a folder."""

import logging
import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.accuracy.adaptation import Adaptation, adapt
from fracdolfinx.accuracy.estimate import errors_of
from fracdolfinx.accuracy.pairs import ErrorEstimates
from fracdolfinx.accuracy.trials import Trial, without_mesh_advice
from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.case.results import Results
from fracdolfinx.io.results.adapted_mesh import load_adaptation, save_adaptation
from fracdolfinx.io.results.checkpoints import Checkpoints
from fracdolfinx.io.results.folder import claimed
from fracdolfinx.io.results.writer import ResultWriter, check_replaceable, file_names, read_summary
from fracdolfinx.observation.evolution import Evolution, field_times
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method, discretize, start
from fracdolfinx.support.errors import InputError, SolveError, on_root, whole_number
from fracdolfinx.support.files import check_folder
from fracdolfinx.support.limits import MAX_ESTIMATED_UNKNOWNS, MAX_STEPS
from fracdolfinx.support.progress import progress

_log = logging.getLogger(__name__)


def run(
    case: Case | str | os.PathLike[str],
    out: str | os.PathLike[str] = "results",
    *,
    checkpoint_every: int | None = None,
    resume: bool = False,
) -> Results:
    """Solve a case into a folder, as `fracdolfinx run` does, and return the results. Collective.

    Args:
        case: A `Case`; or the path of a case file, which all ranks of the world then share.
        out: The folder. Earlier results in it are replaced, once the new ones are whole.
        checkpoint_every: With a stepping method, save the run after every so many steps.
        resume: Go on from the folder's checkpoint; with none, start from t = 0.
    """
    if checkpoint_every is not None:
        checkpoint_every = whole_number("--checkpoint-every", checkpoint_every, 1, MAX_STEPS)
    if isinstance(case, str | os.PathLike):
        case = read_case(MPI.COMM_WORLD, case)
    if not isinstance(case, Case):
        raise InputError(
            f"run takes a Case or the path of a case file, not {case!r:.60}. For a Problem, call "
            "solve."
        )
    comm, folder, times = case.comm, Path(out), case.times
    kept = field_times(times, case.fields)
    names = file_names(
        has_fields=bool(kept.size),
        has_observations=bool(case.observations),
        is_adapted=case.tolerance is not None,
    )
    check_folder(comm, folder, names)
    on_root(comm, lambda: check_replaceable(folder, names))
    with claimed(comm, folder), without_mesh_advice(case.tolerance is not None):
        saved = folder / "checkpoint"
        if checkpoint_every or resume:
            check_folder(comm, saved)
        adaptation = _adaptation(case, saved, bool(checkpoint_every), resume)
        evolution = _start(case, adaptation, saved, checkpoint_every, resume)
        writer = ResultWriter(folder, evolution, _description(case, folder), adaptation)
        _write(evolution, writer, case, adaptation)
        return Results(comm, folder, on_root(comm, lambda: read_summary(folder)), case)


def _adaptation(case: Case, folder: Path, saves: bool, resume: bool) -> Adaptation | None:
    """The mesh for the case's tolerance, if it has one: the checkpoint's, or a new one."""
    if case.tolerance is None:
        return None
    if resume and (
        saved := load_adaptation(folder, case.fingerprint, case.problem, case.space, case.method)
    ):
        return saved
    adaptation = adapt(
        case.problem,
        case.times,
        case.tolerance,
        space=case.space,
        method=case.method,
        observe=case.observations,
        probes=case.probes,
        open_settings=case.open_settings,
    )
    if saves and Checkpoints.supports(adaptation.method):
        save_adaptation(folder, case.fingerprint, adaptation)
    return adaptation


def _start(
    case: Case, adaptation: Adaptation | None, folder: Path, every: int | None, resume: bool
) -> Evolution:
    problem, observations, space, given = case.problem, case.observations, case.space, case.method
    if adaptation:
        problem, observations = adaptation.carry((problem, observations))
        space, given = adaptation.space, adaptation.method
    observer = Observer(discretize(problem, space), observations, case.probes)
    method, outputs = choose_method(observer.system, case.times, given), None
    if every or resume:
        checkpoints = Checkpoints(folder, case.fingerprint, observer.discretization, every)
        if resume:
            steps = checkpoints.load()
            fresh = "No checkpoint: starting from t = 0"
            _log.info(fresh if steps is None else f"Resuming after {steps:,} steps")
            method = given or checkpoints.default_method() or method
        if checkpoints.supports(method):
            outputs = checkpoints.evolve
        else:
            name = type(method).__name__
            warnings.warn(f"{name} takes no steps, so it has no checkpoint.", stacklevel=3)
    return start(observer, case.times, method, fields=case.fields, outputs=outputs)


def _write(
    evolution: Evolution, writer: ResultWriter, case: Case, adaptation: Adaptation | None
) -> None:
    is_small = evolution.observer.system.size <= MAX_ESTIMATED_UNKNOWNS
    estimates = not adaptation and (is_small if case.space_error is None else case.space_error)
    trial = Trial(evolution, None if estimates else np.zeros(0, dtype=int))
    try:
        with progress(case.comm, "outputs", len(evolution.times), unit="time") as bar:
            for outputs in evolution.blocks():
                trial.add(outputs)
                writer.add(outputs)
                bar.update(len(outputs.times))
        errors = adaptation.errors_of(trial.values) if adaptation else None
        if estimates:
            errors = _estimate(trial, case)
        writer.publish(case.name, errors)
    except BaseException as error:
        with suppress(SolveError):  # a full disk, which the first error has told of
            writer.list_unfinished()
        if isinstance(error, InputError | SolveError) and writer.count:
            last = evolution.times[writer.count - 1]
            kept = f"The outputs up to t = {last:g} are in {writer.unfinished}."
            raise type(error)(f"{error} {kept}") from error
        raise


def _estimate(trial: Trial, case: Case) -> ErrorEstimates | None:
    """A finer solve that fails must not cost the user the results."""
    try:
        return errors_of(trial, case.method)
    except (InputError, SolveError) as error:
        warnings.warn(
            f"The error in space is unknown, as a finer solve failed: {error}", stacklevel=4
        )
        return None


def _description(case: Case, out: Path) -> dict[str, Any]:
    alpha = case.document.get("alpha")
    with suppress(InputError):  # orders that vary in space stay as they are written
        orders = case.problem.orders
        several = {"orders": list(orders), "weights": list(orders.values())}
        if not (isinstance(alpha, dict) and "density" in alpha):
            alpha = max(orders) if list(orders.values()) == [1] else several
    folders = [folder.resolve() for folder in case.folders]
    record = {
        "name": case.name,
        "document": _finite(case.document),
        "folders": [os.path.relpath(folder, out.resolve()) for folder in folders],
        "absolute_folders": folders,
        "fingerprint": case.fingerprint,
    }
    parameters = {name: each.guess for name, each in case.parameters.items()}
    return {"case": record, "parameters": parameters, "alpha": alpha, "probe_points": case.probes}


def _finite(value: Any) -> Any:
    """The value without the bounds that are infinite, which JSON cannot hold and no case needs."""
    if not isinstance(value, dict):
        return value
    return {key: _finite(part) for key, part in value.items() if part not in (math.inf, -math.inf)}
