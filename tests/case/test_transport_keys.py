"""The keys for flow, storage, parameters, tables and observations, and their refusals."""

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.support.errors import on_root

CASE = """
alpha = "order"
times = [0.5, 1]
initial = 0
storage = "R"
velocity = "Q/4"
diffusivity = 0.2
[parameters]
order = { guess = 0.7, min = 0.1, max = 1 }
R = 2
Q = 4
[tables]
inlet = { t = [0, 0.2], values = [1, 0], steps = true }
[mesh]
shape = "interval"
bounds = [0, 2]
cells = 20
[[boundary]]
on = "xmin"
inflow = "inlet(t)"
[[observe]]
name = "port"
point = 0.5
scale = "R"
offset = 1
"""


@pytest.fixture
def path(comm, folder):
    on_root(comm, lambda: (folder / "case.toml").write_text(CASE))
    return folder / "case.toml"


def command(name, path, *overrides):
    sets = [word for override in overrides for word in ("--set", override)]
    return main([name, str(path), *sets, *["--out", str(path.parent / "out")] * (name == "run")])


def test_a_case_means_what_its_python_counterpart_does(comm, path):
    case = fd.io.read_case(comm, path, ["parameters.Q=6"]).with_parameters({"order": 0.6, "R": 3})
    inlet = fd.Inflow(fd.Table([0, 0.2], [1, 0], steps=True), on="xmin")
    mesh = fd.mesh.interval(comm, 20, bounds=[0, 2])
    problem = fd.Problem(mesh, 0.6, 0, storage=3, velocity=1.5, diffusivity=0.2, boundary=inlet)
    plain = fd.solve(problem, [0.5, 1], observe=fd.Observation("u", point=0.5)).observations["u"]
    found = fd.run(case, path.parent / "out").observations["port"]
    assert plain.min() > 1e-3
    np.testing.assert_allclose(found, 3 * plain + 1, rtol=1e-9)


@pytest.mark.parametrize("name", ["run", "check"])
@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("parameters.R=0", "must be positive"),
        ("storage=R*(1 - x)", "must be positive"),
        ("velocity=['Q', 0]", "give 1 component"),
        ("parameters.Q=-4", "flow leaves through the inflow boundary 'xmin'"),
        ("alpha=order + 0.1*x", "constant in pieces"),
        ("tables.inlet.t=[0.2, 0.1]", "must rise"),
        ("parameters.q=3", "Did you mean 'Q'"),
        ("diffusivity=D", "'D'"),
        ("tempering=-1", "tempering"),
        ("retardation=2", "'storage'"),
        ("porosity=0.3", "'storage'"),
        ("advection=2", "'velocity'"),
        ("dispersion=2", "'diffusivity'"),
        ("observe.port.point=3", "outside"),
        ("observe.port.flux=top", "xmax"),
        ("output.fields=[0.7]", "not among the times"),
    ],
)
def test_bad_input_gives_its_cause_and_status_2(comm, path, capsys, name, override, words):
    assert command(name, path, override) == 2
    assert (words in capsys.readouterr().err) == (comm.rank == 0)
    assert [each.name for each in path.parent.iterdir()] == ["case.toml"]


def test_a_negative_radius_is_refused(comm, path, capsys):
    assert command("run", path, "coordinates=spherical", "mesh.bounds=[-1, 2]") == 2
    assert ("negative radius" in capsys.readouterr().err) == (comm.rank == 0)


@pytest.mark.serial
def test_check_says_what_would_be_solved_and_warns(path, capsys, monkeypatch):
    monkeypatch.setattr(fd.Krylov, "evolve", None)
    assert command("check", path, "diffusivity=0.02") == 0
    printed = capsys.readouterr()
    lines = [" ".join(line.split()) for line in printed.out.splitlines()]
    assert {
        "equation S ∂ₜᵅu + w·∇u − ∇·(k∇u) = 0",
        "boundary on xmin: the flow brings inlet(t) (1 facet)",
        "boundary elsewhere: k∇u·n = 0 (1 facet)",
        "jumps and kinks 1, at t = 0.2",
        "method krylov, rtol = 1e-08 (the default)",
    } <= set(lines)
    assert "Péclet number is 2.5" in printed.err and "at most 0.04 long" in printed.err
    assert command("check", path, "diffusivity=0.02", "space.degree=3", "source=-u^2") == 0
    printed = capsys.readouterr()
    assert "adaptive" in printed.out and "depends on u" in printed.out and not printed.err
