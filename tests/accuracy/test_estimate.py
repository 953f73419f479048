"""On a mesh that stays as given, the estimate lies near the true error."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.support.display import TextTable, with_error

CASES = Path(__file__).parent / "cases"


def sines(x, dim):
    return np.prod(np.sin(np.pi * x[:dim]), axis=0)


@pytest.mark.filterwarnings("ignore:.*(jumps|Péclet|negative|positive)")
@pytest.mark.parametrize(
    ("name", "cells", "degree"),
    [
        pytest.param("barrier", 100, 1, marks=pytest.mark.ranks),
        pytest.param("corner", 16, 1, marks=pytest.mark.ranks),
        ("corner", 8, 3),
        ("early_flux", 10, 2),
        ("electrode", 33, 1),
        ("fisher_front", 200, 1),
        ("point_release", 8, 1),
        ("sharp_column", 100, 1),
        ("well_in_pond", 16, 2),
    ],
)
def test_hard_cases_within_a_factor_of_three(comm, name, cells, degree):
    sets = [f"mesh.cells={cells}", f"space.degree={degree}"]
    case = fd.io.read_case(comm, CASES / f"{name}.toml", sets)
    options = {"space": case.space, "observe": case.observations, "fields": False}
    solution = fd.solve(case.problem, case.times, space_error=True, **options)
    for key, true in json.loads((CASES / f"{name}.json").read_text())["observations"].items():
        errors = np.abs(solution.observations[key] - true)
        ratios = (solution.observation_errors[key] / errors)[errors > 1e-7 * np.abs(true).max()]
        assert ratios.min() > 1 and ratios.max() < 3, key


@pytest.mark.parametrize(
    ("mesh", "space"),
    [
        (lambda comm: fd.mesh.interval(comm, 2), fd.Galerkin(degree=6)),
        (lambda comm: fd.mesh.square(comm, 40), fd.LumpedMass()),
        (lambda comm: fd.mesh.square(comm, 6, cell_type="quadrilateral"), fd.Galerkin(degree=2)),
        (lambda comm: fd.mesh.cube(comm, 6, cell_type="hexahedron"), fd.Galerkin()),
    ],
)
def test_the_fields_error_on_every_kind_of_cell(comm, mesh, space):
    dim, times = (mesh := mesh(comm)).topology.dim, [0.01, 1]
    problem = fd.Problem(mesh, 0.5, lambda x: sines(x, dim))
    solution = fd.solve(problem, times, space=space, space_error=True)
    for t, u, estimate in zip(times, solution, solution.space_error_estimates, strict=True):
        size = erfcx(dim * np.pi**2 * t**0.5)
        error = fd.analysis.error_norms(u, lambda x, size=size: size * sines(x, dim)).l2
        assert 1 < estimate * size / 2 ** (dim / 2) / error < 4.1


def test_the_error_of_fixed_steps_is_part_of_the_whole(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 16), 0.5, lambda x: sines(x, 1))
    options = {"space": fd.Galerkin(degree=3), "observe": fd.Observation("u", point=0.5)}
    solution = fd.solve(problem, [1], method=fd.L1(20), space_error=True, **options)
    error = abs(solution.observations["u"][0] - erfcx(np.pi**2))
    assert solution.observation_errors["u"][0] == pytest.approx(error, rel=0.01)
    assert solution.space_error_estimates[0] < 1e-5 < error


def run(folder, capsys, *sets):
    text = "alpha = 0.5\ntimes = [0.001, 1]\ninitial = 1\nmesh = { shape = 'square', cells = 8 }\n"
    probes = [[0.1 * n, 0.5] for n in range(1, 10)]
    (folder / "case.toml").write_text(f"{text}probes = {probes}\n")
    words = [word for change in sets for word in ("--set", change)]
    assert main(["run", str(folder / "case.toml"), "--out", str(folder), *words]) == 0
    return capsys.readouterr().out, json.loads((folder / "summary.json").read_text())


@pytest.mark.serial
def test_the_screen_shows_all_probes_and_only_their_known_digits(folder, capsys):
    screen, summary = run(folder, capsys)
    assert screen.count("Set tolerance") == 1 and "not included" not in screen
    for number, value in enumerate(summary["probes"][1], 1):
        error = summary["observation_errors"][f"probe_{number}"][1]
        assert f"probe_{number}" in screen and with_error(value, error) in screen
    screen, plain = run(folder, capsys, "output.space_error=false")
    assert "error in space is not included" in screen and "±" not in screen
    assert plain["probes"] == summary["probes"] and plain["space_error_estimates"] == [None] * 2
    assert plain["observation_errors"]["probe_9"] == [None] * 2
    assert "not included" in run(folder, capsys, "mesh.cells=150")[0]
    assert "tolerance" not in run(folder, capsys, "space.degree=3")[0]


def test_a_value_at_a_dirac_mass_has_an_infinite_error(comm):
    problem = fd.Problem(fd.mesh.square(comm, 4), 0.5, fd.Points([[0.5, 0.5]]))
    well = fd.Observation("well", point=[0.5, 0.5])
    with pytest.warns(UserWarning, match="'well' lies at the Dirac mass"):
        solution = fd.solve(problem, [1], observe=well, space_error=True)
    assert solution.observation_errors["well"] == np.inf


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.7274787, 0.0021, "0.727 ± 0.003"),
        (1020.03, 0.096, "1020.0 ± 0.1"),
        (-1234.5, 31, "-1.23e+03 ± 4e+01"),
        (0.03014437, 2e-8, "0.03014437 ± 2e-08"),
        (7.1e-13, 3e-10, "0 ± 3e-10"),
        (7.14e-13, 3e-14, "7.1e-13 ± 3e-14"),
        (-0.002, 0.5, "0.0 ± 0.5"),
        (4.2, np.inf, "4e+00 ± ?"),
    ],
)
def test_a_value_ends_at_its_first_uncertain_digit(value, error, text):
    assert with_error(value, error) == text


def test_a_wide_table_goes_on_below():
    lines = str(TextTable([(name * 50, ["1"]) for name in "tabc"])).splitlines()
    assert [line[-1] for line in lines] == list("a1b1c1") and lines[4].startswith("t")
