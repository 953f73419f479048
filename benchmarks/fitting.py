"""What a fit costs: large and nonlinear fits in solves, and whole commands on public data."""

import json
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from rivals import poisson
from yardstick import finished_mesh, in_turns, problem_on, require, timed

import fracdolfinx as fd

type Row = tuple[str, float, str]

CASES = Path(__file__).with_name("cases")
SHARED = Path(__file__).resolve().parents[2] / "shared"
TIMES = np.geomspace(0.01, 1, 30)
TRUTH = {"order": 0.6, "k": 0.05, "c": 4}
SQUARE = """
alpha = "order"
initial = "x < 0.5"
{terms}
mesh = {{ shape = "square", cells = {cells} }}
observe = [{{ point = [0.3, 0.3] }}, {{ point = [0.3, 0.7] }}, {{ point = [0.7, 0.6] }}]
[parameters]
order = {{ guess = 0.8, min = 0.05, max = 1 }}
k = {{ guess = 0.1, min = 0 }}
c = {{ guess = 2, min = 0 }}
"""
PLAIN = """
alpha = 0.5
initial = "x < 0.5"
times = [0.005, 0.07, 1]
mesh = { shape = "square", cells = 64 }
"""
TERMS = {
    "α, k and a reaction": 'diffusivity = "k"\nreaction = "c"',
    "α and k in two layers": 'diffusivity = "k * (1 + (c - 1) * (y > 0.5))"',
}


def rows() -> Iterator[Row]:
    for name, terms in TERMS.items():
        yield large_fit(name, terms, 256)
    yield probe_fit(256)
    yield nonlinear_fit()
    yield from commands()


def large_fit(name: str, terms: str, cells: int) -> Row:
    """At 5% noise, with both rivals, over one solve with its assembly."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(SQUARE.format(terms=terms, cells=cells))
        case = fd.io.read_case(MPI.COMM_SELF, Path(folder, "case.toml"))
    truth, rng = case.with_parameters(TRUTH), np.random.default_rng(0)

    def solve() -> fd.Solution:
        return fd.solve(truth.problem, TIMES, observe=truth.observations, fields=False)

    _, *clean = solve().observations.items()
    data = {key: fd.Measurements(TIMES, rng.normal(u, 0.05 * abs(u))) for key, u in clean}
    before = timed(solve)[0]
    seconds, result = timed(lambda: fd.fit(case, data=data))
    one = (before + timed(solve)[0]) / 2
    misses = [abs(e.value - TRUTH[key]) / e.standard_error for key, e in result.parameters.items()]
    require("The fit, in standard errors,", max(misses), 3)
    details = f"{seconds:.3g} s, with {result.solves} solves on a whole mesh"
    return f"A fit of {name} over one solve, {cells}²", seconds / one, details


def probe_fit(cells: int) -> Row:
    """α and a factor on k, from exact readings and a guess that is far off."""
    truth, probes = problem_on(finished_mesh(2, cells)), [[0.25, 0.5], [0.5, 0.5], [0.8, 0.3]]
    solution = fd.solve(truth, TIMES)
    readings = list(map(fd.analysis.Probes(solution[0].function_space, probes), solution))
    run = partial(
        fd.analysis.fit, replace(truth, alpha=0.9, diffusivity=0.1), probes, TIMES, readings
    )
    error = require("The factor", abs(run().diffusivity_scale / 10 - 1), 1e-6)
    seconds, one = in_turns(run, partial(fd.solve, truth, TIMES), 3)
    details = f"{seconds:.3g} s, right to {error:.0e}"
    return f"A fit to a table of probes over one solve, {cells}²", seconds / one, details


def nonlinear_fit() -> Row:
    """1,800 readings of the uptake by a slab whose diffusivity grows with u, with both rivals."""
    solve = partial(poisson, finished_mesh(2, 256), "gamg")
    before = timed(solve, 3)[0]
    with warnings.catch_warnings(action="ignore"):  # the readings hardly tell D from b
        seconds, result = timed(lambda: fd.fit(CASES / "uptake_fit.toml"))
    unit, truth = (before + timed(solve, 3)[0]) / 2, {"order": 0.8, "D": 0.05, "b": 3}
    misses = [abs(e.value - truth[key]) / e.standard_error for key, e in result.parameters.items()]
    require("The fit, in standard errors,", max(misses), 3)
    require("The exchange model's rms", result.models["exchange"].rms, 0.0036)
    details = f"{seconds:.3g} s for {result.solves} solves, and {unit:.2g} s"
    return "`uptake_fit` over one Poisson solve at 256²", seconds / unit, details


def commands() -> Iterator[Row]:
    """The public measurements, each with all three models, over a plain run at 64²."""
    if not SHARED.is_dir():
        return
    exchange = json.loads((SHARED / "rivals/exchange.json").read_text())
    wells = [SHARED / f"rivals/{name}.toml" for name in ("gridley", "fractured_tuff")]
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "plain.toml")).write_text(PLAIN)
        unit = min(command_seconds("run", plain, folder) for _ in range(3))
        for case in [*sorted(SHARED.glob("experiments/*.toml")), *wells]:
            seconds = command_seconds("fit", case, folder)
            best = json.loads(case.with_suffix(".json").read_text())
            best.setdefault("exchange", exchange.get(case.stem))
            found = json.loads(Path(folder, "fit.json").read_text())
            pairs = (found, best), *((found[key], best[key]) for key in ("classical", "exchange"))
            error = require("The rms", max(abs(a["rms"] / b["rms"] - 1) for a, b in pairs), 0.005)
            name = f"The fit command over a plain run, {case.stem.replace('_', ' ')}"
            yield (
                name,
                seconds / unit,
                f"{seconds:.3g} s and {unit:.2g} s, rms right to {error:.0e}",
            )


def command_seconds(command: str, case: Path, folder: str) -> float:
    """The processor time of a whole command."""
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    words = [sys.executable, "-m", "fracdolfinx", command, str(case), "--out", folder]
    subprocess.run(words, capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


if __name__ == "__main__":
    for figure, value, details in rows():
        print(f"| {figure} | {value:.3g} | {details} |", flush=True)
