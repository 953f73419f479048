import csv

import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_rectangle

from fracdolfinx.cli.main import main

JUMP = """
alpha = 0.5
times = [0.005, 1]
initial = "x < 0.5"
[mesh]
shape = "interval"
cells = 4
"""


def converge(comm, folder, case, *arguments):
    if comm.rank == 0:
        (folder / "case.toml").write_text(case)
    comm.Barrier()
    return main(["converge", str(folder / "case.toml"), "--out", str(folder / "out"), *arguments])


def column(folder, name):
    lines = (folder / "out/convergence.csv").read_text().splitlines()
    return [float(row[name]) for row in csv.DictReader(lines)]


@pytest.mark.ranks
@pytest.mark.parametrize("more", [[], ["--reference", "finer"]])
def test_the_papers_galerkin_table(comm, folder, capsys, more):
    assert converge(comm, folder, JUMP, "--cells", "8", "16", *more) == 0
    l2, h1 = [8.52987e-3, 8.00186e-4, 2.12839e-3, 2.00033e-4], [0.244583, 0.0203139]
    assert column(folder, "l2") == pytest.approx(l2, rel=1e-4)
    assert column(folder, "h1")[:2] == pytest.approx(h1, rel=1e-4)
    assert column(folder, "h") == [0.125, 0.125, 0.0625, 0.0625]
    if comm.rank == 0:
        shown = capsys.readouterr().out
        assert "2.1284e-03  2.00" in shown and ("finer mesh" if more else "series") in shown


def test_the_cases_exact_solution_comes_first(comm, folder):
    # It is wrong on purpose: at late times u_h is near 0, so the error is that of the formula.
    settings = ["--set", "exact=2*x", "--set", "times=[1e12]"]
    assert converge(comm, folder, JUMP, "--cells", "4", *settings) == 0
    assert column(folder, "h1") == pytest.approx([2 / 0.5**0.5])


@pytest.mark.serial
def test_a_mesh_file_is_subdivided(comm, folder):
    with XDMFFile(comm, folder / "part.xdmf", "w") as file:
        file.write_mesh(create_rectangle(comm, [[0, 0], [2, 1]], [12, 6]))
    case = "alpha = 0.7\ntimes = [0.1]\ninitial = 1\n[mesh]\nfile = 'part.xdmf'"
    assert converge(comm, folder, case, "--cells", "1", "2") == 0
    h = column(folder, "h")
    assert h[0] == pytest.approx(2 * h[1])
    assert [column(folder, f"{norm}_rate")[1] for norm in ("l2", "h1")] == pytest.approx(
        [2, 1], abs=0.1
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["--cells", "0"],
        ["--cells", "8", "1000000000000"],
        ["--cells", "4", "--reference", "series", "--set", "diffusivity=1+x"],
        ["--cells", "4", "--set", "exact=log(x-0.5)"],
    ],
)
def test_bad_input_leaves_nothing(comm, folder, arguments):
    assert converge(comm, folder, JUMP, *arguments) == 2
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("method", "rate"), [("", 1), ('[method]\nname = "bdf"\norder = 3', 3)], ids=["l1", "bdf"]
)
def test_rates_in_time_leave_out_the_error_in_space(comm, folder, method, rate):
    case = JUMP.replace("0.005, 1", "0.5, 1") + method
    assert converge(comm, folder, case, "--steps", "100", "200") == 0
    assert (folder / "out/convergence.csv").read_text().startswith("steps,t,l2,")
    assert column(folder, "steps") == [100, 100, 200, 200]
    assert column(folder, "l2_rate")[2:] == pytest.approx([rate, rate], abs=0.1)
    assert max(column(folder, "l2_reference")) < min(column(folder, "l2")) / 100


@pytest.mark.serial
def test_rates_in_time_need_a_method_with_steps(comm, folder, capsys):
    assert converge(comm, folder, JUMP + '[method]\nname = "adaptive"', "--steps", "10") == 2
    assert "takes a number of steps" in capsys.readouterr().err
