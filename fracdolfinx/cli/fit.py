"""Fit a case's parameters to its data, and rank it against two classical models.

Further cases are further experiments, which share the parameters of the same name. With DATA.csv,
fit alpha and a factor on the diffusivity to readings at the case's probes instead.
"""

import re
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.document.loading import load
from fracdolfinx.case.fitting import fit
from fracdolfinx.case.measurements import read_data
from fracdolfinx.case.reader import Case, read_case
from fracdolfinx.cli.common import add_case_arguments, say
from fracdolfinx.fitting import probes
from fracdolfinx.fitting.probes import PARAMETERS, Fit
from fracdolfinx.io.measurements.probes import read_measurements
from fracdolfinx.io.results.fit import FILES, write_fit
from fracdolfinx.io.text import read_text
from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import check_folder


def add_arguments(parser: ArgumentParser) -> None:
    add_case_arguments(parser)
    # With nargs="*", argparse would not find the files after a flag.
    parser.add_argument(
        "data",
        metavar="[MORE]",
        type=Path,
        nargs="+",
        default=[],
        help="further cases, in TOML; or DATA.csv, with a column of times and one for each probe",
    ).required = False
    add_fix(parser)
    parser.add_argument(
        "--profile",
        metavar="NAME",
        action="append",
        default=[],
        help="give a parameter an interval by profile likelihood too; may be repeated",
    )
    parser.add_argument(
        "--no-rivals", action="store_true", help="fit the case as it is written, with no verdict"
    )
    parser.add_argument(
        "--weights",
        metavar="WEIGHTS.csv",
        type=Path,
        help="a table like DATA.csv with each reading's weight: 1 over its standard deviation",
    )


def add_fix(parser: ArgumentParser) -> None:
    """--fix, which arrives as `fix`."""
    parser.add_argument(
        "--fix",
        metavar="NAME",
        action="append",
        default=[],
        help="hold a parameter at its guess; may be repeated",
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    if tables := [path for path in arguments.data if path.suffix.lower() != ".toml"]:
        if len(arguments.data) > 1 or arguments.profile:
            raise InputError(
                f"{tables[0].name} is taken for a table of probes, which goes with one case and no "
                "--profile. The name of a further case ends in .toml."
            )
        _fit_probes(
            comm, read_case(comm, arguments.case, arguments.overrides), tables[0], arguments
        )
        return
    if arguments.weights:
        raise InputError("--weights goes with DATA.csv. In a case, give the data an 'sd'.")
    cases = read_cases(comm, [arguments.case, *arguments.data], arguments.overrides)
    data = [read_data(case) or None for case in cases]
    for name, series in (pair for each in data for pair in (each or {}).items()):
        say(comm, f"{name}: {series.account}")
    result = fit(
        cases,
        data=data,
        fix=arguments.fix,
        rivals=not arguments.no_rivals,
        profile=arguments.profile,
        out=arguments.out,
    )
    fitted = "fitted_*.toml, best_*.toml" if len(cases) > 1 else "fitted.toml, best.toml"
    say(comm, f"\n{result}\nWrote {', '.join(FILES)}, {fitted} in {arguments.out}")


def read_cases(comm: MPI.Comm, paths: list[Path], overrides: list[str]) -> list[Case]:
    """The cases. An override of a parameter goes to those that have it, and any other to all."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A case is given twice. Give each once.")

    def parameters(path: Path) -> set[str]:
        with suppress(InputError, TypeError):  # reading the case will say what is wrong
            return set(load(on_root(comm, lambda: read_text(path))).get("parameters", ()))
        return set()

    known, cases = [parameters(path) for path in paths], []
    for path, own in zip(paths, known, strict=True):
        foreign = {("parameters", name) for each in known for name in each - own}
        kept = [
            t for t in overrides if tuple(re.split(r"\s*[.=]\s*", t.strip())[:2]) not in foreign
        ]
        cases.append(read_case(comm, path, kept))
    return cases


def _fit_probes(comm: MPI.Comm, case: Case, table: Path, arguments: Namespace) -> None:
    if not len(case.probes) and case.observed:
        raise InputError(
            f"{case.name} has no probes. Leave {table.name} out of the command, and name "
            f'it in an [[observe]] table, as data = {{ file = "{table.name}" }}.'
        )
    fixed = arguments.fix[-1] if arguments.fix else None
    times, values = read_measurements(comm, table, case.probes)
    weights = None
    if arguments.weights:
        their_times, weights = read_measurements(comm, arguments.weights, case.probes)
        if not np.array_equal(their_times, times):
            raise InputError(
                f"{arguments.weights} has other times than {table}. "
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
        tolerance=case.tolerance,
        open_settings=case.open_settings,
    )
    write_fit(comm, result, arguments.out, title=table.name)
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
