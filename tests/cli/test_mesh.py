import meshio
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.support.errors import on_root

CASE = 'alpha = 0.5\ninitial = 1\n[mesh]\nshape = "square"\ncells = 64\n'


@pytest.fixture
def describe(comm, folder, capsys):
    """The command's lines by label, from rank 0."""

    def describe(*overrides, file="case.toml"):
        on_root(comm, lambda: (folder / "case.toml").write_text(CASE))
        capsys.readouterr()
        assert main(["mesh", str(folder / file), *(f"--set={text}" for text in overrides)]) == 0
        lines = {}
        for line in comm.bcast(capsys.readouterr().out).splitlines():
            label = line[:18].strip() or "advice"
            lines[label] = lines.get(label, "") + line[18:]
        return lines

    return describe


def ratio(lines):
    return float(lines["‖Q_h‖/h²"].split()[0])


def test_the_uniform_square_keeps_second_order(describe):
    lines = describe()
    assert (lines["cells"], lines["vertices"]) == ("8192 (triangle)", "4225")
    assert (lines["symmetric"], lines["parallelogram"]) == ("yes", "yes")
    assert ratio(lines) == pytest.approx(5.97e-5 * 64**2 / 2, rel=0.01)
    assert lines["lumped mass"].startswith("keeps second order")


def test_the_alternating_square_does_not(describe):
    lines = describe("mesh.family=alternating")
    assert (lines["symmetric"], lines["parallelogram"]) == ("no", "no")
    assert ratio(lines) == pytest.approx(9.68e-4 * 64**2 * 9 / 25, rel=0.01)
    assert "only first order" in lines["lumped mass"] and "prefer Galerkin" in lines["advice"]


def test_almost_symmetry_is_enough_in_1d(describe):
    lines = describe("mesh.shape=interval", "mesh.family=almost_symmetric")
    assert lines["symmetric"] == "no, but almost symmetric"
    finer = describe("mesh.shape=interval", "mesh.family=almost_symmetric", "mesh.cells=256")
    assert ratio(lines) == pytest.approx(ratio(finer), rel=0.05)
    assert lines["lumped mass"].startswith("keeps second order")


@pytest.mark.ranks
@pytest.mark.parametrize("family", ["uniform", "perturbed"])
def test_what_is_said_of_positivity_is_true(comm, describe, family):
    said = describe(f"mesh.family={family}", "mesh.cells=8")["positivity"]
    mesh, start = fd.mesh.square(comm, 8, family=family), fd.Points([[0.5, 0.5], [0.25, 0.75]])
    problem = fd.Problem(mesh, 0.5, start, diffusivity=1e-3, reaction=10, boundary=fd.Neumann(0))
    (u,) = fd.solve(problem, [0.1], space=fd.LumpedMass("lumped", reaction="lumped"))
    is_positive = min(comm.allgather(u.x.array.min())) > -1e-8
    assert said.startswith("kept") == is_positive == (family == "uniform")


def test_quadrilaterals_cannot_be_lumped(describe):
    assert "P1 simplices" in describe("mesh.cell_type=quadrilateral")["lumped mass"]


@pytest.mark.ranks
def test_a_files_groups_are_counted(describe, folder):
    assert main(["example", "aquifer", "--out", str(folder)]) == 0
    lines = describe(file="aquifer.msh")
    assert lines["bounds"] == "(0, 0) to (2, 1)"
    assert "'inlet' number 3: 13 facets" in lines["boundary"] and "'clay'" in lines["region"]


def test_a_seam_is_told_of_by_mesh_and_by_run(comm, folder, capsys):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0.0)]
    mesh = meshio.Mesh(points, [("triangle", [(0, 1, 2), (3, 4, 5)])])
    case = 'alpha = 0.5\ninitial = 1\ntimes = [1]\n[mesh]\nfile = "a.vtu"\n'
    on_root(comm, lambda: (mesh.write(folder / "a.vtu"), (folder / "a.toml").write_text(case)))
    for command in (["mesh"], ["run", "--out", str(folder / "out")]):
        assert main([*command, str(folder / "a.toml")]) == 0
        assert "seam at (0.5, 0.5)" in comm.bcast(capsys.readouterr().err)


def test_bad_input_ends_with_status_2(folder):
    assert main(["mesh", str(folder / "absent.msh")]) == 2
    assert main(["mesh", str(folder / "absent.msh"), "--set", "mesh.cells=2"]) == 2
