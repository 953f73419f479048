"""The stepped cases in cases/, in units of one Poisson solve at 256² cells."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import rivals
from yardstick import finished_mesh, require, timed

import fracdolfinx as fd
from fracdolfinx.case.reader import read_case

CASES = Path(__file__).with_name("cases")


def observed(name: str, *overrides: str) -> tuple[Any, fd.Report]:
    """A case's observations by name and time, from its text on, with no field formed."""
    case = read_case(MPI.COMM_WORLD, CASES / f"{name}.toml", overrides)
    options: Any = {"space": case.space, "method": case.method, "observe": case.observations}
    solution = fd.solve(case.problem, case.times, fields=False, **options)
    return np.array(
        [solution.observations[each.name] for each in case.observations]
    ), solution.report


def stepped(name: str) -> tuple[float, str]:
    """It is checked on a small mesh, where a tight solve is cheap; that also compiles its forms."""
    found, report = observed(name, "mesh.cells=24")
    tight = "method={name='adaptive', rtol=1e-7}"
    error = np.abs(found - observed(name, "mesh.cells=24", tight)[0]).max() / np.abs(found).max()
    require(name, error, report.method["rtol"])
    seconds, (_, report) = timed(partial(observed, name))
    require("The estimate", max(report.error_estimates), report.method["rtol"])  # type: ignore[type-var, arg-type]
    return seconds, f"{report.counts['steps']} steps, {report.counts['solves']} solves"


def main() -> None:
    known = "fisher", "allen_cahn", "moving_source"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=known)
    poisson = partial(rivals.poisson, finished_mesh(2, 256), "gamg")
    before, _ = timed(poisson, 3)
    for name in parser.parse_args().cases or known:
        seconds, details = stepped(name)
        after, _ = timed(poisson, 2)
        unit, before = (before + after) / 2, after
        print(
            f"| `{name}` | {seconds / unit:.3g} | {seconds:.3g} s and {unit:.2g} s; {details} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
