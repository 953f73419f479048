"""Solve a case, and write a ParaView file, a summary, the probes and a picture."""

import warnings
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from functools import partial

from mpi4py import MPI

from fracdolfinx.case.reader import read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.io.checkpoints import Checkpoints
from fracdolfinx.io.files import check_folder
from fracdolfinx.io.folder import claimed
from fracdolfinx.io.results import FILES, NORMS, Results, spread, time_labels
from fracdolfinx.methods.interface import Report
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method, discretize
from fracdolfinx.support.errors import InputError, SolveError, whole_number
from fracdolfinx.support.limits import MAX_STEPS
from fracdolfinx.support.progress import progress

_ROWS = 12  # of the table on the terminal


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--checkpoint-every",
        metavar="N",
        type=int,
        help="with L1 or BDF, save the run in DIR/checkpoint after every N steps",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on from DIR/checkpoint, on any number of ranks; with none, start from t = 0",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    out, every = arguments.out, arguments.checkpoint_every
    if every is not None:
        whole_number("--checkpoint-every", every, 1, MAX_STEPS)
    case = read_case(comm, arguments.case, overrides=arguments.overrides)
    times = case.times
    check_folder(comm, out, FILES)
    discretization = discretize(case.problem, case.space)
    method = choose_method(discretization.system, times, case.method)
    results = Results(out, discretization, times, case.probes)
    with claimed(comm, out):
        evolve = method.evolve
        if every or arguments.resume:
            check_folder(comm, out / "checkpoint")
            checkpoints = Checkpoints(out / "checkpoint", case.fingerprint, discretization, every)
            if arguments.resume:
                steps = checkpoints.load()
                start = "No checkpoint: starting from t = 0"
                say(comm, start if steps is None else f"Resuming after {steps:,} steps")
                method = case.method or checkpoints.default_method() or method
            if checkpoints.supports(method):
                evolve = partial(checkpoints.evolve, method)
            else:
                name = type(method).__name__
                warnings.warn(f"{name} takes no steps, so it has no checkpoint.", stacklevel=1)
        report = Report(method.settings())
        outputs = evolve(discretization.system, times[times > 0], report)
        evolution = Evolution(Observer(discretization), times, report, outputs)
        _write(comm, evolution, results, len(times), title=arguments.case.name)
    name, unknowns = evolution.report.method["name"], discretization.system.size
    say(comm, f"method: {name}, unknowns: {unknowns:,}, ranks: {comm.size}")
    say(comm, _table(results, evolution.report))
    say(comm, f"Wrote {', '.join(FILES)} in {out}")


def _write(comm: MPI.Comm, evolution: Evolution, results: Results, count: int, title: str) -> None:
    try:
        with progress(comm, "outputs", count, unit="time") as bar:
            for t, u in evolution:
                results.add(t, u, evolution.report)
                bar.update()
        results.publish(evolution.report, title)
    except BaseException as error:
        with suppress(SolveError):  # a full disk, which the first error has told of
            results.list_unfinished(evolution.report)
        if isinstance(error, InputError | SolveError) and (done := results.columns["times"]):
            kept = f"The outputs up to t = {done[-1]:g} are in {results.fields}."
            raise type(error)(f"{error} {kept}") from error
        raise


def _table(results: Results, report: Report) -> str:
    times, probes = results.columns["times"], results.columns["probes"]
    rows = spread(len(times), _ROWS)
    columns = {"t": time_labels([times[row] for row in rows])}
    for name in NORMS:
        columns[name] = [f"{results.columns[name][row]:.6e}" for row in rows]
    if probes[0]:
        columns["probe_1"] = [f"{probes[row][0]:.6e}" for row in rows]
    if any(estimates := [report.error_estimates[row] for row in rows]):
        columns["time_error"] = ["" if error is None else f"{error:.1e}" for error in estimates]
    padded = [
        [cell.rjust(max(map(len, [name, *cells]))) for cell in [name, *cells]]
        for name, cells in columns.items()
    ]
    lines = ["  ".join(line) for line in zip(*padded, strict=True)]
    if len(rows) < len(times):
        lines.append(f"({len(rows)} of {len(times):,} times)")
    return "\n".join(lines)
