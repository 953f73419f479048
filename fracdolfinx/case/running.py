"""Run a case into a folder."""

import logging
import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.case.results import Results
from fracdolfinx.io.results.checkpoints import Checkpoints
from fracdolfinx.io.results.folder import claimed
from fracdolfinx.io.results.writer import ResultWriter, check_replaceable, file_names, read_summary
from fracdolfinx.observation.evolution import Evolution, field_times
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method, discretize, start
from fracdolfinx.support.errors import InputError, SolveError, on_root, whole_number
from fracdolfinx.support.files import check_folder
from fracdolfinx.support.limits import MAX_STEPS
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
    names = file_names(has_fields=bool(kept.size), has_observations=bool(case.observations))
    check_folder(comm, folder, names)
    on_root(comm, lambda: check_replaceable(folder, names))
    observer = Observer(discretize(case.problem, case.space), case.observations, case.probes)
    with claimed(comm, folder):
        evolution = _start(case, observer, folder / "checkpoint", checkpoint_every, resume)
        _write(evolution, ResultWriter(folder, evolution, _description(case, folder)), case)
        return Results(comm, folder, on_root(comm, lambda: read_summary(folder)), case)


def _start(
    case: Case, observer: Observer, folder: Path, every: int | None, resume: bool
) -> Evolution:
    method, outputs = choose_method(observer.system, case.times, case.method), None
    if every or resume:
        check_folder(case.comm, folder)
        checkpoints = Checkpoints(folder, case.fingerprint, observer.discretization, every)
        if resume:
            steps = checkpoints.load()
            fresh = "No checkpoint: starting from t = 0"
            _log.info(fresh if steps is None else f"Resuming after {steps:,} steps")
            method = case.method or checkpoints.default_method() or method
        if checkpoints.supports(method):
            outputs = checkpoints.evolve
        else:
            name = type(method).__name__
            warnings.warn(f"{name} takes no steps, so it has no checkpoint.", stacklevel=3)
    return start(observer, case.times, method, fields=case.fields, outputs=outputs)


def _write(evolution: Evolution, writer: ResultWriter, case: Case) -> None:
    try:
        with progress(case.comm, "outputs", len(evolution.times), unit="time") as bar:
            for outputs in evolution.blocks():
                writer.add(outputs)
                bar.update(len(outputs.times))
        writer.publish(case.name)
    except BaseException as error:
        with suppress(SolveError):  # a full disk, which the first error has told of
            writer.list_unfinished()
        if isinstance(error, InputError | SolveError) and writer.count:
            last = evolution.times[writer.count - 1]
            kept = f"The outputs up to t = {last:g} are in {writer.unfinished}."
            raise type(error)(f"{error} {kept}") from error
        raise


def _description(case: Case, out: Path) -> dict[str, Any]:
    alpha = case.document["alpha"]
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
