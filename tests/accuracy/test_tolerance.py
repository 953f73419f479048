"""With a tolerance, the answer is that close to the equation's true solution."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from PIL import Image
from scipy.special import erfcx, jn_zeros

import fracdolfinx as fd
from fracdolfinx.io.results.checkpoints import Checkpoints
from fracdolfinx.io.results.writer import ResultWriter
from fracdolfinx.support import limits

CASES = Path(__file__).parent / "cases"
LATE = [1e8]  # with α = 1, the steady state
ENDS = [fd.Dirichlet(1, on="xmin"), fd.Dirichlet(0, on="xmax")]
THROUGH = fd.Observation("through", flux="xmax")


def assert_within(values, true, tolerance):
    assert np.abs(values - np.array(true)).max() <= tolerance * np.abs(true).max()


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        pytest.param("barrier", None, marks=pytest.mark.ranks),
        pytest.param("corner", 1e-3, marks=pytest.mark.ranks),
        ("early_flux", None),
        ("electrode", 2e-2),
        ("fisher_front", 1e-2),
        ("point_release", 5e-2),
        ("sharp_column", 1e-2),
        ("well_in_pond", 1e-3),
    ],
)
def test_hard_cases(comm, folder, name, tolerance):
    """The dear ones get a looser tolerance here; the benchmark has their own."""
    sets = ["output.fields=false", *[f"tolerance={tolerance}"] * bool(tolerance)]
    case = fd.io.read_case(comm, CASES / f"{name}.toml", sets)
    results = fd.run(case, folder)
    for key, true in json.loads((CASES / f"{name}.json").read_text())["observations"].items():
        assert_within(results.observations[key], true, case.tolerance)
        assert results.observation_errors[key].max() <= case.tolerance * np.abs(true).max()
    with XDMFFile(comm, folder / "final_mesh.xdmf", "r") as file:
        topology = file.read_mesh().topology
    assert topology.index_map(topology.dim).size_global == results.summary["refinement"]["cells"]
    with Image.open(folder / "mesh.png") as picture:
        red, _, blue = np.array(picture.convert("RGB"), dtype=int).T
    assert 0.001 < np.mean(blue > red + 30) < 0.6


@pytest.mark.ranks
def test_the_field_meets_it_where_nothing_is_observed(comm):
    problem = fd.Problem(fd.mesh.square(comm, 3), 0.5, lambda x: x[0] < 0.4)
    solution, exact = fd.solve(problem, [0.01], tolerance=1e-3), fd.analysis.ExactSolution(problem)
    error = fd.analysis.error_norms(solution[0], exact, 0.01).l2 / exact.at(0.01).l2_norm
    assert 1e-5 < error < solution.space_error_estimates[0] < 1e-3


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_checkerboard_that_follows_no_mesh_line(comm, cell_type):
    """By Keller's duality, two by two squares conduct as the geometric mean."""
    mesh = fd.mesh.square(comm, 3, cell_type=cell_type)

    def k(x):
        return np.where((np.floor(2 * x[0]) + np.floor(2 * x[1])) % 2 == 0, 4.0, 1.0)

    problem = fd.Problem(mesh, 1, 0, diffusivity=k, boundary=ENDS)
    solution = fd.solve(problem, LATE, observe=THROUGH, tolerance=1e-3, fields=False)
    assert_within(solution.observations["through"], [2], 1e-3)


def test_a_round_inclusion(comm):
    """Outside a disc of radius a in a uniform gradient, u = x (1 + βa²/r²); inside, x (1 + β)."""
    beta, radius = (1 - 5) / (1 + 5), 0.43

    def k(x):
        return np.where(np.hypot(x[0], x[1]) < radius, 5.0, 1.0)

    far = fd.Dirichlet(lambda x: x[0] * (1 + beta * radius**2 / (x[0] ** 2 + x[1] ** 2)))
    mesh = fd.mesh.square(comm, 5, bounds=[[-1, 1], [-1, 1]])
    problem, spot = fd.Problem(mesh, 1, 0, diffusivity=k, boundary=far), [0.2, 0.1]
    solution = fd.solve(problem, LATE, observe=fd.Observation("u", point=spot), tolerance=1e-2)
    assert_within(solution.observations["u"], [0.2 * (1 + beta)], 1e-2)


def layers(mesh, kind):
    """k = 1, but 0.1 for 0.25 < x < 0.5, in each form that data may take."""
    x = ufl.SpatialCoordinate(mesh)
    low, one = fem.Constant(mesh, 0.1), fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    one.x.array[:] = 1
    formula = ufl.conditional(abs(x[0] - 0.375) < 0.125, low, one)
    by_cell = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    by_cell.interpolate(lambda x: np.where(abs(x[0] - 0.375) < 0.125, 0.1, 1))
    return {
        "ufl": {"diffusivity": formula},
        "function": {"diffusivity": by_cell},
        "image": {"diffusivity": fd.Raster([1, 0.1, 1, 1], [[0, 1]])},
        "nonlinear": {"diffusivity": fd.Nonlinear(lambda u, x, t: formula + 1e-12 * u**2)},
        "regions": {
            "regions": {"all": lambda x: x[0] > -1, "slow": lambda x: abs(x[0] - 0.375) < 0.125},
            "diffusivity": {"all": 1, "slow": 0.1},
        },
    }[kind]


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("ufl", 7),
        pytest.param("function", 4, marks=pytest.mark.ranks),
        ("image", 7),
        ("nonlinear", 3),
        pytest.param("regions", 4, marks=pytest.mark.ranks),
    ],
)
def test_data_follow_the_mesh(comm, kind, cells):
    mesh = fd.mesh.interval(comm, cells)
    near = fd.Observation("near", point=0.26)
    problem = fd.Problem(mesh, 1, lambda x: 1 - x[0], boundary=ENDS, **layers(mesh, kind))
    solution = fd.solve(problem, [0.003, 30], observe=[THROUGH, near], tolerance=1e-4)
    assert solution[0].function_space.mesh is not mesh
    assert solution.observations["through"][1] == pytest.approx(1 / (0.75 + 2.5), rel=1e-4)


@pytest.mark.ranks
def test_a_formula_for_a_curve_keeps_its_facets(comm):
    """The polygon's sides lie inside the circle, so the formula holds at its vertices alone."""
    angles = np.arange(24) * np.pi / 12
    mesh = fd.mesh.polygon(comm, np.column_stack([np.cos(angles), np.sin(angles)]), 2)
    rim = fd.Dirichlet(0, on=lambda x: np.hypot(x[0], x[1]) > 1 - 1e-9)
    options = {"observe": fd.Observation("mean", mean=True), "tolerance": 1e-5}
    named, whole = (
        fd.solve(fd.Problem(mesh, 0.5, 1, boundary=b), [1e-4], **options) for b in (rim, None)
    )
    assert named[0].function_space.mesh is not mesh
    assert named.observations["mean"] == pytest.approx(whole.observations["mean"], rel=1e-9)


def test_a_sweep_meets_it_for_every_order_on_one_mesh(comm):
    mesh, wall = fd.mesh.interval(comm, 2), fd.Dirichlet(0, on="xmax")
    problem = fd.Problem(mesh, 0.5, 1, coordinates="cylindrical", boundary=wall)
    options = {"observe": fd.Observation("mean", mean=True), "tolerance": 1e-6}
    half, one = fd.sweep(problem, [1e-3], [0.5, 1], **options)
    rates = jn_zeros(0, 2000) ** 2
    assert_within(half.observations["mean"], [4 / rates @ erfcx(rates * 1e-3**0.5)], 1e-6)
    assert_within(one.observations["mean"], [4 / rates @ np.exp(-rates * 1e-3)], 1e-6)
    assert half[0].function_space.mesh is one[0].function_space.mesh


def test_a_given_degree_and_rtol_are_kept(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 2), 0.5, lambda x: np.sin(np.pi * x[0]))
    options = {"space": fd.LumpedMass(), "method": fd.Krylov(1e-6), "tolerance": 1e-4}
    solution = fd.solve(problem, [1], observe=fd.Observation("u", point=0.3), **options)
    assert solution[0].ufl_element().degree == 1 and solution.report.method["rtol"] == 1e-6
    assert_within(solution.observations["u"], [erfcx(np.pi**2) * np.sin(0.3 * np.pi)], 1e-4)


@pytest.mark.filterwarnings("ignore:The output at")
def test_fixed_steps_that_miss_it_are_told_of(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 8), 0.5, 1)
    options = {"observe": fd.Observation("u", point=0.3), "tolerance": 1e-5}
    with pytest.warns(UserWarning, match="not met.*Take more steps"):
        fd.solve(problem, [1], method=fd.L1(20), **options)


@pytest.mark.ranks
def test_a_point_at_a_dirac_mass_is_refused_by_name(comm):
    problem = fd.Problem(fd.mesh.square(comm, 4), 0.5, 0, source=fd.Points([[0.3, 0.4]]))
    with pytest.raises(fd.InputError, match="'well' lies at the Dirac mass"):
        fd.solve(problem, [1], observe=fd.Observation("well", point=[0.3, 0.4]), tolerance=1e-2)


@pytest.mark.serial
def test_a_flux_at_a_jump_in_the_boundary_values_is_refused_by_name(comm):
    walls = [fd.Dirichlet(0), fd.Dirichlet(1, on="xmax")]
    problem = fd.Problem(fd.mesh.square(comm, 2), 0.5, 0, boundary=walls)
    with pytest.raises(fd.InputError, match="'through' has no finite value"):
        fd.solve(problem, [1], observe=THROUGH, tolerance=1e-2)


@pytest.mark.ranks
def test_out_of_reach_it_writes_what_it_has(comm, folder, monkeypatch):
    monkeypatch.setitem(limits.MAX_ADAPTED_UNKNOWNS, 2, 1500)
    with pytest.warns(UserWarning, match=r"1e-05 was not met.*within \d.*1,500 unknowns"):
        results = fd.run(CASES / "corner.toml", folder)
    true = json.loads((CASES / "corner.json").read_text())["observations"]["near"]
    errors = np.abs(results.observations["near"] - true)
    assert not results.summary["refinement"]["met"] and len(results) == 3
    assert 1e-5 < errors.max() < results.observation_errors["near"].max()


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1, "tight", np.nan])
def test_a_bad_tolerance_is_refused(comm, tolerance):
    with pytest.raises(fd.InputError, match="tolerance must be"):
        fd.solve(fd.Problem(fd.mesh.interval(comm, 4), 0.5, 1), [1], tolerance=tolerance)


@pytest.mark.serial
def test_a_checkpoint_holds_its_mesh_for_any_ranks(comm, folder, launch, monkeypatch):
    text = (
        "alpha = 0.5\ntimes = [1e-4, 1e-3]\ninitial = 1\ntolerance = 1e-2\nprobes = [[0.1, 0.5]]\n"
    )
    (case := folder / "case.toml").write_text(
        f"{text}mesh = {{ shape = 'square', cells = 3 }}\nmethod = {{ name = 'adaptive' }}\n"
    )
    whole, add = fd.run(case, folder / "whole"), ResultWriter.add

    def fail_at_the_end(writer, outputs):
        if outputs.times[-1] > 1e-4:
            raise KeyboardInterrupt
        add(writer, outputs)

    monkeypatch.setattr(Checkpoints, "_save", _unless_finished(Checkpoints._save))
    monkeypatch.setattr(ResultWriter, "add", fail_at_the_end)
    with pytest.raises(KeyboardInterrupt):
        fd.run(case, folder / "broken", checkpoint_every=3)
    command = "-m", "fracdolfinx", "run", case, "--out", folder / "broken", "--resume"
    done = launch(*command, ranks=2)
    assert done.returncode == 0 and "Resuming after" in done.stdout + done.stderr, done.stderr
    resumed = fd.io.read_results(comm, folder / "broken")
    assert resumed.summary["refinement"] == whole.summary["refinement"]
    assert whole.summary["refinement"]["cells"] > 18
    assert resumed.observations["probe_1"] == pytest.approx(whole.observations["probe_1"], rel=1e-6)


def _unless_finished(save):
    return lambda self, numbers, *more: numbers and save(self, numbers, *more)


@pytest.mark.parametrize("name", ["torus", "permeation_cell", "slug", "traps", "decay_chain"])
def test_compartments_from_a_coarse_mesh(comm, shared, name):
    path = shared / "compartments" / name
    case = fd.io.read_case(comm, path.with_suffix(".toml"), ["mesh.cells=3"])
    solution = fd.solve(case.problem, case.times, observe=case.observations, tolerance=1e-3)
    for key, true in json.loads(path.with_suffix(".json").read_text())["observations"].items():
        assert_within(solution.observations[key], true, 1e-3)
    assert list(solution.species) == list(case.problem.species or ["u"])
    assert all(not each[0].ufl_shape for each in solution.species.values())


def test_a_value_that_is_zero_by_symmetry_ends_with_a_warning(comm):
    mesh = fd.mesh.interval(comm, 5, family="perturbed")
    problem, middle = fd.Problem(mesh, 0.5, lambda x: x[0] - 0.5), fd.Observation("u", point=0.5)
    with pytest.warns(UserWarning, match="'u' is within .* It may be 0"):
        solution = fd.solve(problem, [1e-4], observe=middle, tolerance=1e-3)
    assert abs(solution.observations["u"][0]) <= solution.observation_errors["u"][0] < 1e-8
