import csv
import json
import xml.etree.ElementTree as ET
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.io.results import folder as folders
from fracdolfinx.io.results import writer as results
from fracdolfinx.support.errors import on_root

CASE = """
alpha = 0.5
times = [0, 0.01, 1]
initial = "sin(pi*x)"
probes = [[0.5], [0.25]]
[mesh]
shape = "interval"
cells = 64
"""
FILES = ["solution.xdmf", "solution.h5", "summary.json", "probes.csv", "solution.png"]
# Finite until t = 0.02.
FAILING = ["source=1/(t < 0.02)", "method.name=l1", "method.steps=1000"]


@pytest.fixture
def out(folder):
    return folder / "new" / "out: é & <more>"


@pytest.fixture
def run(comm, folder, out, monkeypatch):
    monkeypatch.setattr(results, "draw_fields", lambda snapshots, _: " ".join(snapshots).encode())
    on_root(comm, lambda: (folder / "case.toml").write_text(CASE))

    def run(*overrides):
        comm.Barrier()
        sets = [word for override in overrides for word in ("--set", override)]
        return main(["run", str(folder / "case.toml"), "--out", str(out), *sets])

    return run


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def fields(xdmf):
    """Each time's nodes and values, found as ParaView finds them."""

    def data(parent):
        name, _, dataset = parent.find("DataItem").text.rpartition(":")
        with h5py.File(xdmf.parent / name, "r", locking=False) as file:
            return file[dataset][:]

    return {
        float(grid.find("Time").get("Value")): (data(grid.find("Geometry")), data(grid[-1])[:, 0])
        for grid in ET.parse(xdmf).iterfind(".//Grid[@CollectionType='Temporal']/Grid")
    }


@pytest.mark.ranks
def test_all_outputs_hold_the_exact_solution(comm, run, out, capsys):
    assert run() == 0
    decay = fd.mittag_leffler(-(np.pi**2) * np.sqrt([0, 0.01, 1]), 0.5)
    summary = json.loads((out / "summary.json").read_text())
    expected = {"format": 1, "alpha": 0.5, "dofs": 65, "ranks": comm.size, "finished": True}
    assert summary.items() >= {**expected, "times": [0, 0.01, 1]}.items()
    assert summary["method"].items() >= {"name": "krylov", "rtol": 1e-8}.items()
    assert len(summary["error_estimates"]) == 3 and max(summary["error_estimates"]) < 1e-8
    factors = {"l2_norm": 0.5**0.5, "h1_seminorm": np.pi * 0.5**0.5, "integral": 2 / np.pi}
    for key, factor in factors.items():
        np.testing.assert_allclose(summary[key], factor * decay, rtol=1e-3)
    np.testing.assert_allclose(summary["probes"], np.outer(decay, [1, 0.5**0.5]), rtol=1e-3)
    header, *rows = csv.reader((out / "probes.csv").read_text().splitlines())
    assert header == ["t", "probe_1", "probe_2"]
    assert (np.array(rows, float) == np.column_stack([summary["times"], summary["probes"]])).all()
    series = fields(out / "solution.xdmf")
    assert list(series) == summary["times"]
    for (x, u), amplitude in zip(series.values(), decay, strict=True):
        np.testing.assert_allclose(u, amplitude * np.sin(np.pi * x[:, 0]), atol=3e-4)
    assert (out / "solution.png").read_bytes() == b"t = 0 t = 0.01 t = 1"
    assert capsys.readouterr().out.count("l2_norm") == (comm.rank == 0)


@pytest.mark.parametrize(
    ("shape", "cell_type", "degree", "read_as"),
    [
        ("square", "triangle", 1, "triangle"),
        ("square", "triangle", 3, "triangle6"),
        ("square", "quadrilateral", 2, "quad9"),
        ("cube", "tetrahedron", 2, "tetra10"),
        ("cube", "hexahedron", 1, "hexahedron"),
    ],
)
def test_other_programs_read_the_fields(comm, run, out, shape, cell_type, degree, read_as):
    steady = "x + 2*y" if degree == 1 else "x*y"
    mesh = f"mesh={{shape='{shape}', cells=2, cell_type='{cell_type}'}}"
    data = [f"initial={steady}", f"boundary=[{{dirichlet='{steady}'}}]", "probes=[]"]
    assert run(mesh, f"space.degree={degree}", *data) == 0
    with XDMFFile(comm, out / "solution.xdmf", "r") as file:
        assert file.read_mesh().topology.cell_name() == cell_type
    if comm.rank == 0:
        with meshio.xdmf.TimeSeriesReader(out / "solution.xdmf") as reader:
            points, (cells,) = reader.read_points_cells()
            t, values, _ = reader.read_data(2)
        x, y = points.T[:2]
        assert (cells.type, t) == (read_as, 1)
        exact = x + 2 * y if degree == 1 else x * y
        np.testing.assert_allclose(values["u"][:, 0], exact, atol=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("alpha=2.5", "alpha"),
        ("times=[1, -1]", "negative"),
        ("initial=sin(", "initial"),
        ("probes=[[1.5]]", "outside"),
        ("intial=1", "Did you mean 'initial'"),
        ("mesh={file='absent.msh'}", "absent.msh"),
        ("diffusivity=x - 0.5", "positive"),
        ("method={name='bdf', order=7, steps=9}", "order"),
        ("method={name='l1', steps=9, petsc_options={pc_type='none such'}}", "petsc_options"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(comm, run, folder, capsys, override, words):
    assert run("times=[1]", override) == 2
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == (comm.rank == 0) and all(words in line for line in lines)
    assert [path.name for path in folder.iterdir()] == ["case.toml"]


def test_out_must_be_a_folder(comm, run, out):
    on_root(comm, lambda: out.parent.write_text("mine"))
    assert run() == 2 and out.parent.read_text() == "mine"


@pytest.mark.ranks
def test_a_failed_run_keeps_the_old_results_and_its_own(comm, run, out, capsys):
    assert run() == 0
    before = contents(out)
    assert run(*FAILING) == 2
    assert contents(out).items() > before.items()
    assert ("up to t = 0.01 are in" in capsys.readouterr().err) == (comm.rank == 0)
    assert list(fields(out / "fields-1" / "solution.xdmf")) == [0, 0.01]
    partial = json.loads((out / "fields-1" / "summary.json").read_text())
    assert not partial["finished"] and partial["times"] == [0, 0.01]


def test_a_rerun_clears_what_earlier_runs_left_and_nothing_else(comm, run, out):
    assert (run(), run(*FAILING)) == (0, 2)
    mine = ["notes.txt", "fields-1/notes.txt", "fields-7/0.h5"]
    on_root(comm, lambda: (out / "fields-7").mkdir())
    on_root(comm, lambda: [(out / name).write_text("mine") for name in mine])
    assert run("times=[2]") == 0
    assert sorted(contents(out)) == sorted([*FILES, *mine])
    assert not (out / "fields-2").exists() and list(fields(out / "solution.xdmf")) == [2]


@pytest.mark.serial
@pytest.mark.parametrize("renames", range(6))
def test_the_fields_are_old_or_new_whenever_publishing_stops(run, out, monkeypatch, renames):
    assert run("times=[1]") == 0
    replace, left = Path.replace, iter(range(renames))

    def stopping(draft, target):
        if target.parent == out and next(left, None) is None:
            raise KeyboardInterrupt
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", stopping)
    assert run("times=[2]", "mesh.cells=32") == 130
    ((t, (x, u)),) = fields(out / "solution.xdmf").items()
    assert (t, len(x), len(u)) == ((1, 65, 65) if renames < 2 else (2, 33, 33))


def test_two_runs_cannot_share_a_folder(comm, run, out, capsys, monkeypatch):
    monkeypatch.setattr(folders, "_PATIENCE", 0)
    with folders.claimed(comm, out):
        assert run() == 2
    assert ("Another run" in capsys.readouterr().err) == (comm.rank == 0)
    assert run() == 0


@pytest.mark.serial
def test_many_outputs_give_a_short_table_and_are_all_kept_after_a_failure(run, out, capsys):
    times = "times={start=0.0625, stop=0.5625, count=129}"
    assert run(times, *FAILING, "source=1/(t < 0.5)") == 2
    assert len(fields(out / "fields-1" / "solution.xdmf")) == 112
    assert run("times={start=0.1, stop=1, count=30}") == 0
    assert len(capsys.readouterr().out.splitlines()) == 16


@pytest.mark.serial
def test_the_time_error_of_a_stepping_run_on_request(run, out):
    several = {"orders": [1.0, 0.5], "weights": [1.0, 2.0]}
    method = "method={name='bdf', order=2, steps=20, estimate_error=true}"
    assert run("alpha={orders=[1, 0.5], weights=[1, 2]}", "source=-u^3", method) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["alpha"] == several and summary["counts"]["steps"] == 120
    assert all(1e-6 < error < 1e-2 for error in summary["error_estimates"][1:])
