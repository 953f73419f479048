"""Fit alpha and a factor on the diffusivity to readings at a case's probes."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.reader import read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.fitting.estimation import PARAMETERS, Fit, fit
from fracdolfinx.io.files import check_folder
from fracdolfinx.io.fit import FILES, write_fit
from fracdolfinx.io.probe_readings import read_measurements
from fracdolfinx.support.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "data", metavar="DATA.csv", type=Path, help="a column of times, then one for each probe"
    )
    parser.add_argument("--fix", choices=PARAMETERS, help="hold this at the case's own value")
    parser.add_argument(
        "--weights",
        metavar="WEIGHTS.csv",
        type=Path,
        help="a table like DATA.csv with each reading's weight: 1 over its standard deviation",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    case = read_case(comm, arguments.case, overrides=arguments.overrides)
    times, values = read_measurements(comm, arguments.data, case.probes)
    weights = None
    if arguments.weights:
        their_times, weights = read_measurements(comm, arguments.weights, case.probes)
        if not np.array_equal(their_times, times):
            raise InputError(
                f"{arguments.weights} has other times than {arguments.data}. "
                "Give it one row for each row of readings."
            )
    check_folder(comm, arguments.out, FILES)
    result = fit(
        case.problem,
        case.probes,
        times,
        values,
        weights=weights,
        fix=arguments.fix,
        space=case.space,
        method=case.method,
    )
    write_fit(comm, result, arguments.out, title=arguments.data.name)
    say(comm, _table(result, arguments.fix))
    say(comm, f"Wrote {', '.join(FILES)} in {arguments.out}")


def _table(result: Fit, fixed: str | None) -> str:
    lines = [f"{'':17}  {'value':>11}  {'standard error':>14}  95% interval"]
    for name in PARAMETERS:
        low, high = result.intervals[name]
        spread = f"{result.standard_errors[name]:14.2g}  {low:.6g} to {high:.6g}"
        lines.append(
            f"{name:17}  {getattr(result, name):11.6g}  {'fixed' if name == fixed else spread:>14}"
        )
    if not fixed:
        lines.append(f"correlation: {result.correlation:.3f}")
    return "\n".join([*lines, f"residual (root mean square): {result.residual:.3g}"])
