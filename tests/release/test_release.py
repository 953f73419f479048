"""What was written against versions 0.1 and 0.2, or stored by them, still works.

Each version itself made the JSON files, results and checkpoints in the folder of its name.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main

OLD, SECOND = Path(__file__).with_name("0.1"), Path(__file__).with_name("0.2")


def read(path):
    return json.loads(path.read_text())


def assert_holds(now, before, rtol, where=""):
    """Every key that `before` has is in `now`, with the same numbers."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert key in now, f"{where}/{key}"
            assert_holds(now[key], value, rtol, f"{where}/{key}")
    elif np.array(before).dtype.kind in "if":
        np.testing.assert_allclose(
            now, before, rtol, rtol * np.abs(before).max(initial=0), err_msg=where
        )


@pytest.mark.serial
@pytest.mark.parametrize("release", [OLD, SECOND], ids=["0.1", "0.2"])
def test_every_name_takes_the_arguments_that_it_took(release):
    now = runpy.run_path(str(OLD.with_name("interface.py")))["interface"]()
    for name, before in read(release / "interface.json").items():
        if name.rpartition(".")[2] in ("Evolution", "Solution", "Case", "Results", "System"):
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


@pytest.mark.serial
def test_every_flag_is_still_there():
    now = runpy.run_path(str(SECOND.with_name("flags.py")))["flags"]()
    for command, flags in read(SECOND / "flags.json").items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.ranks
def test_results_of_the_second_release_open_whole_and_their_case_runs_alike(comm, folder):
    stored = fd.io.read_results(comm, SECOND / "stored")
    assert fd.analysis.l2_norm(stored[0]) == pytest.approx(stored.norms["l2_norm"][-1], rel=1e-12)
    assert "leaving" in repr(stored)
    again = fd.run(stored.case, folder)
    ignored = ("ranks", "counts", "error_estimates", "case")
    before = {key: value for key, value in stored.summary.items() if key not in ignored}
    assert_holds(again.summary, before, 1e-7)
    np.testing.assert_allclose(again.grid(5)["u"], stored.grid(5)["u"], atol=1e-7)


@pytest.mark.parametrize(("stem", "table"), [("fit", []), ("probes", [SECOND / "probes.csv"])])
def test_a_fit_writes_all_that_it_wrote(folder, stem, table):
    assert main(list(map(str, ["fit", SECOND / f"{stem}.toml", *table, "--out", folder]))) == 0
    before, now = read(SECOND / f"{stem}.json"), read(folder / "fit.json")
    if classical := before.pop("classical", None):
        # It misses by far, and 0.2 stopped 1.1% from its minimum: a thirtieth of a standard error.
        assert_holds(now["classical"], classical, 3e-2)
    # These two are estimates of an order of magnitude.
    assert {"space_error", "p_value"} & before.keys() <= now.keys()
    assert_holds(now, before | dict.fromkeys({"space_error", "p_value"} & before.keys()), 2e-3)


@pytest.mark.ranks
@pytest.mark.parametrize(("method", "rtol"), [("l1", 1e-9), ("adaptive", 1e-5)])
@pytest.mark.filterwarnings("ignore:The output at t = 0.05 is reached in fewer")
def test_an_unfinished_checkpoint_resumes(comm, folder, method, rtol, caplog):
    if comm.rank == 0:
        shutil.copytree(SECOND / f"checkpoint_{method}", folder / "checkpoint")
    case = fd.io.read_case(comm, SECOND / "stepped.toml", f"method.name={method}")
    with caplog.at_level("INFO"):
        results = fd.run(case, folder, resume=True)
    assert "Resuming after" in caplog.text
    assert_holds(results.summary, read(SECOND / "stepped.json")[method], rtol)
