"""Fit a case's parameters to its data, and say whether they are anomalous.

With DATA.csv, fit alpha and a factor on the diffusivity to readings at the case's probes instead.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.fitting import fit, read_data
from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.fitting import probes
from fracdolfinx.fitting.probes import PARAMETERS, Fit
from fracdolfinx.io.measurements.probes import read_measurements
from fracdolfinx.io.results.fit import FILES, write_fit
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.files import check_folder


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    # With nargs="?", argparse would not find the file after a flag.
    parser.add_argument(
        "data", metavar="[DATA.csv]", type=Path, help="a column of times, then one for each probe"
    ).required = False
    parser.add_argument(
        "--fix",
        metavar="NAME",
        action="append",
        default=[],
        help="hold a parameter at its guess; may be repeated",
    )
    parser.add_argument(
        "--weights",
        metavar="WEIGHTS.csv",
        type=Path,
        help="a table like DATA.csv with each reading's weight: 1 over its standard deviation",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    case = read_case(comm, arguments.case, overrides=arguments.overrides)
    if arguments.data:
        _fit_probes(comm, case, arguments)
        return
    if arguments.weights:
        raise InputError("--weights goes with DATA.csv. In a case, give the data an 'sd'.")
    data = read_data(case)
    for name, series in data.items():
        say(comm, f"{name}: {series.account}")
    result = fit(case, data=data or None, fix=arguments.fix, out=arguments.out)
    say(comm, f"\n{result}\nWrote {', '.join(FILES)} in {arguments.out}")


def _fit_probes(comm: MPI.Comm, case: Case, arguments: Namespace) -> None:
    if not len(case.probes) and case.observed:
        raise InputError(
            f"{case.name} has no probes. Leave {arguments.data.name} out of the command, and name "
            f'it in an [[observe]] table, as data = {{ file = "{arguments.data.name}" }}.'
        )
    fixed = arguments.fix[-1] if arguments.fix else None
    times, values = read_measurements(comm, arguments.data, case.probes)
    weights = None
    if arguments.weights:
        their_times, weights = read_measurements(comm, arguments.weights, case.probes)
        if not np.array_equal(their_times, times):
            raise InputError(
                f"{arguments.weights} has other times than {arguments.data}. "
                "Give it one row for each row of readings."
            )
    check_folder(comm, arguments.out, FILES[:2])
    result = probes.fit(
        case.problem,
        case.probes,
        times,
        values,
        weights=weights,
        fix=fixed,
        space=case.space,
        method=case.method,
    )
    write_fit(comm, result, arguments.out, title=arguments.data.name)
    say(comm, _table(result, fixed))
    say(comm, f"Wrote {', '.join(FILES[:2])} in {arguments.out}")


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
