import json
import shutil
import warnings

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.support.errors import on_root

CASE = """
alpha = 0.5
times = [0, 0.01, 1]
initial = "A*sin(pi*x)"
probes = [[0.25]]
[parameters]
A = { guess = 2, min = 0, max = inf }
[mesh]
shape = "interval"
cells = 64
[[observe]]
name = "=middle, «u»"
point = 0.5
[[observe]]
name = "held"
integral = true
scale = "1/A"
"""
FILES = {"summary.json", "probes.csv", "observations.csv", "observations.png"}


@pytest.fixture
def case(comm, folder):
    on_root(comm, lambda: (folder / "case.toml").write_text(CASE, encoding="utf-8"))
    return lambda *overrides: fd.io.read_case(comm, folder / "case.toml", overrides)


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.ranks
def test_a_folder_gives_back_its_case_observations_and_fields(comm, case, folder):
    fd.run(case("parameters.A=3"), folder / "out")
    results = fd.io.read_results(comm, folder / "out")
    decay = fd.mittag_leffler(-(np.pi**2) * np.sqrt(results.times), 0.5)
    expected = {
        "=middle, «u»": 3 * decay,
        "held": 2 / np.pi * decay,
        "probe_1": 3 * 0.5**0.5 * decay,
    }
    assert list(results.observations) == ["t", *expected]
    for name, values in expected.items():
        np.testing.assert_allclose(results.observations[name][1:], values[1:], rtol=1e-3)
    for u, amplitude in zip(results, decay, strict=True):
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(u.x.array, 3 * amplitude * np.sin(np.pi * x), atol=1e-3)
    assert results[0].function_space.mesh.geometry.dim == 1
    with warnings.catch_warnings(action="error"):
        assert results.case.parameters["A"].guess == 3
    assert results.summary["versions"]["fracdolfinx"] == fd.__version__
    header = (folder / "out" / "observations.csv").read_text(encoding="utf-8").splitlines()[0]
    assert header == 't,"\'=middle, «u»",held'


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("shape", "cell_type", "degree"),
    [("square", "triangle", 3), ("square", "quadrilateral", 2), ("cube", "tetrahedron", 1)],
)
def test_fields_come_back_exactly(comm, case, folder, shape, cell_type, degree):
    mesh = f"mesh={{shape='{shape}', cells=3, cell_type='{cell_type}'}}"
    changes = f"space.degree={degree}", "probes=", "observe=", "initial=A*x*exp(y)", "times=[0.01]"
    ran = case(mesh, *changes)
    results, solution = fd.run(ran, folder), fd.solve(ran.problem, ran.times, space=ran.space)
    np.testing.assert_allclose(results.grid(7).u, solution.grid(7).u, atol=1e-12)
    for name in ("l2_norm", "h1_seminorm", "integral"):
        assembled = getattr(fd.analysis, name)(results[0])
        np.testing.assert_allclose(results.norms[name], assembled, rtol=1e-11)


def test_norms_of_many_times_keep_their_digits_near_a_steady_state(case, folder):
    changes = "alpha=1", "initial=A", "boundary=[{dirichlet=7}]", "observe=", "output.fields=false"
    times = "times={start=0.01, stop=2, count=400}"
    ran = case(*changes, times, "coordinates=spherical", "mesh.bounds=[1, 2]", "probes=")
    norms = fd.run(ran, folder / "out").norms
    solution = fd.solve(ran.problem, ran.times)
    for name in ("l2_norm", "h1_seminorm", "integral"):
        expected = [getattr(fd.analysis, name)(u) for u in solution]
        np.testing.assert_allclose(norms[name], expected, rtol=1e-7, atol=1e-11)
    assert norms["h1_seminorm"][-1] < 1e-6
    assert norms["integral"][-1] == pytest.approx(7 * 4 / 3 * np.pi * 7)


def test_only_the_wanted_fields_are_kept_and_stale_ones_go(case, folder):
    out = folder / "out"
    some = fd.run(case("output.fields=[1]"), out)
    assert (some.field_times.tolist(), len(some), len(some.times)) == ([1], 1, 3)
    none = fd.run(case("output.fields=false", "parameters.A=5"), out)
    assert len(none) == 0 and names(out) == FILES
    # Results that were opened before still read the fields of their own run.
    assert some.profile([0], [1], 3).u[0, 1] == pytest.approx(
        0.4 * none.observations["=middle, «u»"][2]
    )
    fd.run(case("observe="), out)
    assert not names(out) & {"observations.csv", "observations.png"}


def test_measured_observations_are_not_written_over(comm, case, folder):
    on_root(comm, lambda: (folder / "observations.csv").write_text("mine"))
    with pytest.raises(fd.InputError, match="not from an earlier run"):
        fd.run(case(), folder)
    fd.run(case("observe="), folder)
    assert (folder / "observations.csv").read_text() == "mine"


@pytest.mark.serial
def test_the_case_is_found_after_a_move_and_a_changed_input_is_told(comm, case, folder):
    study = folder / "study"
    study.mkdir()
    (study / "rain.csv").write_text("t,rain\n0,1\n1,2\n")
    (study / "case.toml").write_text(CASE + '[tables]\nrain = { file = "rain.csv" }', "utf-8")
    fd.run(fd.io.read_case(comm, study / "case.toml", ["source=rain(t)"]), study / "out")
    shutil.copytree(study / "out", folder / "far" / "away")
    assert "rain" in fd.io.read_results(comm, folder / "far" / "away").case.tables
    study = study.rename(folder / "moved")
    (study / "rain.csv").write_text("t,rain\n0,1\n1,3\n")
    with pytest.warns(UserWarning, match="has changed since the run"):
        assert fd.io.read_results(comm, study / "out").case.name == "case.toml"


@pytest.mark.serial
def test_folders_that_cannot_be_opened_say_why(comm, case, folder):
    with pytest.raises(fd.InputError, match=r"holds no summary\.json"):
        fd.io.read_results(comm, folder)
    summary = fd.run(case(), folder).summary
    (folder / "solution.h5").write_bytes(b"cut")
    with pytest.raises(fd.InputError, match="cannot be read"):
        fd.io.read_results(comm, folder)[0]
    for change, words in [({"format": 2}, "has format 2"), ({"times": "soon"}, "damaged")]:
        (folder / "summary.json").write_text(json.dumps(summary | change))
        with pytest.raises(fd.InputError, match=words):
            fd.io.read_results(comm, folder)


def test_a_stored_field_as_a_new_start_warns_that_the_memory_restarts(case, folder):
    u = fd.run(case(), folder)[-1]
    with pytest.warns(UserWarning, match="memory starts afresh"):
        fd.Problem(u.function_space.mesh, 0.5, u)
    with warnings.catch_warnings(action="error"):
        fd.Problem(u.function_space.mesh, 1, u)
        fd.Problem(u.function_space.mesh, 0.5, u.copy())


@pytest.mark.serial
def test_a_probe_below_the_error_of_the_field_is_marked(case, folder, capsys):
    changes = "alpha=1", "initial=x < 0.1", "times=[1e-4, 1]", "probes=[[0.9]]", "observe="
    sets = [word for change in (*changes, "output.space_error=false") for word in ("--set", change)]
    assert main(["run", str(folder / "case.toml"), "--out", str(folder / "out"), *sets]) == 0
    early, late, note = capsys.readouterr().out.splitlines()[2:5]
    assert early.split()[4].startswith("<") and float(late.split()[4]) > 0 and "below" in note


@pytest.mark.ranks
@pytest.mark.parametrize(("cells", "value"), [(8, 0), (1, 0), (1, 3)])
def test_a_run_with_nothing_to_solve(case, folder, cells, value):
    changes = f"initial={value} + 0*A", f"mesh.cells={cells}", f"boundary=[{{dirichlet={value}}}]"
    results = fd.run(case(*changes), folder)
    np.testing.assert_allclose(results.norms["l2_norm"], value)
    np.testing.assert_allclose(results.profile().u, value)
