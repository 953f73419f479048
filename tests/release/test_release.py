"""What was written against version 0.1, or stored by it, still works.

That version itself made the JSON files in 0.1/, and the folder 0.1/stored.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main

OLD = Path(__file__).with_name("0.1")


@pytest.mark.serial
def test_every_name_takes_the_arguments_that_it_took():
    now = runpy.run_path(str(OLD.with_name("interface.py")))["interface"]()
    for name, before in json.loads((OLD / "interface.json").read_text()).items():
        if name in ("fracdolfinx.Evolution", "fracdolfinx.Solution", "fracdolfinx.io.Case"):
            continue  # only the package makes these
        assert name in now
        positional = [each[0] for each in before if each[1] != "KEYWORD_ONLY"]
        assert [each[0] for each in now[name] if each[1] != "KEYWORD_ONLY"][
            : len(positional)
        ] == positional, name
        assert {each[0] for each in before} <= {each[0] for each in now[name]}, name
        needed = [{each[0] for each in given if not each[2]} for given in (now[name], before)]
        assert needed[0] <= needed[1], name


@pytest.mark.serial
def test_a_program_gives_the_numbers_that_it_gave(capsys):
    runpy.run_path(str(OLD / "tour.py"))
    found = json.loads(capsys.readouterr().out)
    for key, expected in json.loads((OLD / "tour.json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)


@pytest.mark.ranks
def test_a_time_method_copied_from_the_manual_runs_and_refuses():
    program = runpy.run_path(str(OLD / "euler.py"))
    mesh, euler = program["problem"].mesh, program["Euler"]()
    assert fd.solve(program["problem"], [1], method=euler).report.error_estimates == [None]
    for changes in ({"alpha": 0.5}, {"boundary": fd.Dirichlet(lambda x, t: t + 0 * x[0])}):
        problem = fd.Problem(mesh, **{"alpha": 1, "initial": 1, **changes})
        with pytest.raises(fd.InputError, match="Euler treats only"):
            fd.solve(problem, [1], method=euler)


@pytest.mark.ranks
def test_stored_results_open_whole(comm):
    results = fd.io.read_results(comm, OLD / "stored")
    assert results.case is None and results.field_times.tolist() == [0, 0.1]
    np.testing.assert_allclose(results.observations["probe_1"], 0.125)
    np.testing.assert_allclose(results.norms["l2_norm"], 1 / 3)
    on_grid = results.grid(6)
    np.testing.assert_allclose(on_grid["u"], on_grid["x"] * on_grid["y"], atol=1e-12)
    assert "probe_1" in repr(results)


def test_a_stored_case_writes_all_that_it_wrote(comm, folder):
    assert main(["run", str(OLD / "case.toml"), "--out", str(folder)]) == 0
    before, now = (json.loads((f / "summary.json").read_text()) for f in (OLD / "stored", folder))
    for key in ("format", "finished", "alpha", "dofs", "unknowns", "times", "probe_points"):
        assert now[key] == before[key]
    for key in ("l2_norm", "h1_seminorm", "integral", "probes"):
        np.testing.assert_allclose(now[key], before[key], rtol=1e-8)
    assert before.keys() <= now.keys()
    assert all(before[key].items() <= now[key].items() for key in ("space", "method"))
