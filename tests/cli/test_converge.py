import csv

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_rectangle
from scipy.special import erfcx, gamma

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


# u = (1 + t²) x (1 − x), which degree 2 holds exactly.
SMOOTH = """
alpha = 0.5
times = [0.5, 1]
initial = "x*(1 - x)"
source = "2*t^1.5/gamma(2.5)*x*(1 - x) + 2*(1 + t^2)"
exact = "(1 + t^2)*x*(1 - x)"
mesh = { shape = "interval", cells = 4 }
"""


@pytest.mark.ranks
def test_steps_against_the_exact_solution(comm, folder):
    steps = "--steps", "40", "80", "--set", "space.degree=2"
    assert converge(comm, folder, SMOOTH, *steps) == 0
    names = "l2", "linf", "l2_over_steps"
    on_the_mesh = [column(folder, name) for name in names]
    assert converge(comm, folder, SMOOTH, *steps, "--reference", "exact") == 0
    for name, errors in zip(names, on_the_mesh, strict=True):
        assert column(folder, name) == pytest.approx(errors, rel=1e-4, nan_ok=True)
        assert column(folder, f"{name}_rate")[-1] == pytest.approx(1.5, abs=0.05)
    assert converge(comm, folder, JUMP, "--steps", "4", "--reference", "exact") == 2


def test_the_largest_error_over_the_steps_is_that_of_the_first(comm, folder):
    """One L1 step takes the mode with the rate λ from 1 to 1/(1 + Γ(2 − α) λ τᵅ)."""
    sets = "--set", "initial=sin(pi*x)", "--set", "space.degree=4", "--set", "times=[1]"
    assert converge(comm, folder, JUMP, "--steps", "100", *sets) == 0
    scaled = np.pi**2 * 0.01**0.5
    first = 1 / (1 + gamma(1.5) * scaled) - erfcx(scaled)
    assert column(folder, "l2_over_steps") == pytest.approx([first], rel=1e-5)


def test_cells_and_steps_go_together(comm, folder):
    assert converge(comm, folder, SMOOTH, "--cells", "16", "8", "--steps", "640", "250") == 0
    assert column(folder, "steps") == [250, 250, 640, 640]
    # The nodes are nearly exact, so the largest error is that of interpolation, h²/8 · |u″|.
    largest = [2 * (1 + t**2) / (8 * n**2) * 30**0.5 for n in (8, 16) for t in (0.5, 1)]
    assert column(folder, "linf") == pytest.approx(largest, rel=0.03)
    assert column(folder, "l2_over_steps_rate")[-1] == pytest.approx(2, abs=0.02)
    assert converge(comm, folder, SMOOTH, "--cells", "4", "8", "--steps", "1", "2", "3") == 2
    assert converge(comm, folder, SMOOTH) == 2
