"""The benchmarks still run, and their checks of accuracy bite. Nothing here looks at a time."""

import importlib
from pathlib import Path

import pytest

import fracdolfinx as fd

pytestmark = pytest.mark.serial


@pytest.fixture
def jobs(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("jobs")


def test_jobs_reach_their_accuracy_on_small_meshes(jobs):
    assert jobs.evolution(2, 16, 1, "uniform", "pulse")["pulse"]["error"] < 1e-6
    for rival in ("contour", "bdf2", "l1"):
        assert 1e-3 < jobs.by_hand(16, rival, 2)["error"] < 1e-2


def test_a_wrong_solution_stops_the_benchmark(jobs):
    (u,) = fd.solve(jobs.problem_on(jobs.finished_mesh(2, 16)), [0.7])
    with pytest.raises(SystemExit, match="off by"):
        jobs.check_against_series(u, 16, t=1)
