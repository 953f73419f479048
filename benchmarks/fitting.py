"""What a fit costs: whole commands on public measurements, and a large fit in solves."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from yardstick import finished_mesh, in_turns, problem_on, require, timed

import fracdolfinx as fd

type Row = tuple[str, float, str]

EXPERIMENTS = Path(__file__).resolve().parents[2] / "shared/experiments"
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
TERMS = {
    "α, k and a reaction": 'diffusivity = "k"\nreaction = "c"',
    "α and k in two layers": 'diffusivity = "k * (1 + (c - 1) * (y > 0.5))"',
}


def rows() -> Iterator[Row]:
    for name, terms in TERMS.items():
        yield large_fit(name, terms, 256)
    yield probe_fit(256)
    for case in sorted(EXPERIMENTS.glob("*.toml")):
        yield command(case)


def large_fit(name: str, terms: str, cells: int) -> Row:
    """At 5% noise, with the classical fit and the finer solve, over one solve with its assembly."""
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


def command(case: Path) -> Row:
    best, seconds = json.loads(case.with_suffix(".json").read_text()), []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):  # the first may compile forms
            start = time.perf_counter()
            words = [sys.executable, "-m", "fracdolfinx", "fit", str(case), "--out", folder]
            subprocess.run(words, capture_output=True, check=True)
            seconds.append(time.perf_counter() - start)
        found = json.loads(Path(folder, "fit.json").read_text())
    pairs = (found, best), (found["classical"], best["classical"])
    error = require("The rms", max(abs(a["rms"] / b["rms"] - 1) for a, b in pairs), 0.005)
    name = f"Seconds for the fit command, {case.stem.replace('_', ' ')}"
    return name, min(seconds), f"{found['count']} readings, rms right to {error:.0e}"


if __name__ == "__main__":
    for figure, value, details in rows():
        print(f"| {figure} | {value:.3g} | {details} |", flush=True)
