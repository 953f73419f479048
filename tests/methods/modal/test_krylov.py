"""Krylov and Spectral, against a dense eigendecomposition and pymittagleffler."""

import contextlib
import gc

from mpi4py import MPI

import numpy as np
import pymittagleffler
import pytest
import scipy.linalg
from dolfinx.mesh import create_unit_square
from scipy.special import gamma

import fracdolfinx as fd
from fracdolfinx.space.discretization import Discretization

MULTIGRID = {"pc_type": "gamg"}
METHODS = [fd.Krylov(), fd.Krylov(petsc_options=MULTIGRID), fd.Spectral(), fd.Spectral(5, 1e-10)]


def gathered(comm, rows):
    return np.concatenate(comm.allgather(rows))


def dense(comm, matrix):
    starts, columns, values = matrix.getValuesCSR()
    rows = np.zeros((len(starts) - 1, matrix.getSize()[1]))
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    return gathered(comm, rows)


def true_errors(problem, solution, space=None):
    """The relative L² errors in time, for one order and a source constant in time."""
    comm, alpha = problem.mesh.comm, problem.alpha
    discretization = Discretization(problem, space or fd.Galerkin())
    system = discretization.system
    mass = dense(comm, system.mass)
    eigenvalues, modes = scipy.linalg.eigh(dense(comm, system.stiffness), mass)
    start, load = (gathered(comm, b) @ modes for b in (system.initial_load, system.load(0)))
    errors = []
    for t, u in zip(solution.times, solution, strict=True):
        free, forced = (
            np.real(pymittagleffler.mittag_leffler(-eigenvalues * t**alpha, alpha, beta))
            for beta in (1, alpha + 1)
        )
        exact = free * start + t**alpha * forced * load
        found = gathered(comm, discretization.restrict(u)) @ mass @ modes
        errors.append(scipy.linalg.norm(found - exact) / scipy.linalg.norm(exact))
    return np.array(errors)


def check(problem, times, method, space=None):
    solution = fd.solve(problem, times, method=method, space=space)
    errors, estimates = true_errors(problem, solution, space), solution.report.error_estimates
    assert max(estimates) <= method.rtol
    np.testing.assert_array_less(errors, np.maximum(estimates, 1e-10) * 1.5)
    assert errors.max() <= method.rtol
    return solution


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.1, 0.95])
def test_meets_rtol_over_many_decades(comm, method, alpha):
    problem = fd.Problem(fd.mesh.square(comm, 26), alpha, lambda x: x[0] < 0.5)
    check(problem, np.geomspace(1e-6, 1, 7), method)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(24))
def test_estimate_bounds_the_error_of_random_problems(comm, seed):
    rng = np.random.default_rng(seed)
    dim = seed % 3 + 1
    mesh = [fd.mesh.interval, fd.mesh.square, fd.mesh.cube][dim - 1](comm, [150, 14, 6][dim - 1])
    contrast = 10 ** rng.uniform(-3, 1)

    def pick(*options):
        return options[rng.integers(len(options))]

    problem = fd.Problem(
        mesh,
        pick(1, 0.02, *rng.uniform(0.1, 1, 3)),
        pick(1, lambda x: x[0] < 0.5, fd.Points(rng.random((2, dim)), [1, -2])),
        source=pick(0, -3, fd.Points(rng.random((1, dim)))),
        diffusivity=lambda x: np.where(x[0] < 0.5, contrast, 1),
        reaction=pick(0, 5, lambda x: -0.8 * x[0]),
        boundary=pick(None, fd.Dirichlet(2), fd.Robin(0.1, 1)),
    )
    options = pick(None, MULTIGRID, {"pc_type": "jacobi"})
    method = fd.Krylov(pick(1e-3, 1e-6, 1e-9), petsc_options=options)
    times = np.sort(10 ** rng.uniform(-7, -0.5, 5))
    check(problem, times, method, pick(fd.Galerkin(), fd.LumpedMass()))


@pytest.mark.parametrize("method", METHODS[:3])
def test_heat_equation_keeps_relative_accuracy_as_it_decays(comm, method):
    check(fd.Problem(fd.mesh.interval(comm, 40), 1, lambda x: x[0] < 0.3), [1e-3, 1, 20], method)


def test_faint_slow_mode_is_not_missed(comm):
    def initial(x):
        return np.sin(9 * np.pi * x[0]) + 1e-4 * np.sin(np.pi * x[0])

    problem = fd.Problem(fd.mesh.interval(comm, 40), 1, initial)
    check(problem, [2], fd.Krylov(1e-7), fd.Galerkin("interpolate"))


def test_solution_lost_in_rounding_gives_a_warning(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 40), 1, lambda x: np.sin(2 * np.pi * x[0]))
    with pytest.warns(UserWarning, match="rounding"):
        fd.solve(problem, [1], method=fd.Spectral())


def test_rounding_after_a_pulse_and_in_the_matrices_gives_a_warning(comm):
    pulse = fd.Separable(lambda t: t < 0.1, 1)
    with pytest.warns(UserWarning, match="At t = 6 the solution is so much smaller"):
        solution = fd.solve(fd.Problem(fd.mesh.interval(comm, 20), 1, 0, source=pulse), [1, 6])
    assert fd.analysis.integral(solution[0]) == pytest.approx(7.15e-6, rel=0.03)
    nearly_sealed = fd.Problem(fd.mesh.interval(comm, 20), 0.5, 1, boundary=fd.Robin(1e-11))
    with pytest.warns(UserWarning, match="Rounding may cause"):
        fd.solve(nearly_sealed, [1e24])


def test_spectral_agrees_with_krylov_across_a_high_contrast(comm):
    data = {"diffusivity": lambda x: np.where(x[0] < 0.5, 1e-12, 1), "boundary": fd.Neumann()}
    problem = fd.Problem(fd.mesh.square(comm, 24), 0.7, lambda x: x[0] < 0.5, **data)
    (first,), (second,) = (
        fd.solve(problem, [1e-3], method=m) for m in (fd.Krylov(), fd.Spectral())
    )
    assert fd.analysis.l2_norm(second) == pytest.approx(fd.analysis.l2_norm(first), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_growing_solution(comm, method):
    check(fd.Problem(fd.mesh.interval(comm, 30), 0.6, 1, reaction=-15), [0.01, 0.5], method)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_extreme_sizes_and_times(comm, size):
    problem = fd.Problem(fd.mesh.interval(comm, 30), 0.5, size)
    check(problem, [1e-200, 1e-12, 1, 1e12], fd.Krylov())


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_overflow_and_poles_in_time_end_in_an_error(comm):
    mesh, pole = fd.mesh.square(comm, 4), fd.Separable(lambda t: 1 / (t - 1 / np.pi), 1)
    with pytest.raises(fd.SolveError, match="overflow"):
        fd.solve(fd.Problem(mesh, 0.5, 1, diffusivity=1e300), [1])
    with pytest.raises((fd.SolveError, fd.InputError), match="3183"):
        fd.solve(fd.Problem(mesh, 0.5, 1, source=pole), [1])


def test_failing_multigrid_gives_way_to_a_factorisation(comm, monkeypatch):
    def candidates(*_):
        hopeless = {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 1}
        return [hopeless, {"ksp_type": "preonly", "pc_type": "redundant"}]

    monkeypatch.setattr("fracdolfinx.linalg.solvers.candidates", candidates)
    solution = check(fd.Problem(fd.mesh.square(comm, 20), 0.5, 1), [1], fd.Krylov())
    assert solution.report.linear_solver == "redundant"


@pytest.mark.parametrize("ksp_type", ["cg", "gmres"])
def test_ksp_rtol_is_obeyed_and_the_estimate_stays_true(comm, ksp_type):
    problem, paces = fd.Problem(fd.mesh.square(comm, 20), 0.5, 1), []
    for rtol in (1e-2, 1e-13):
        method = fd.Krylov(petsc_options={**MULTIGRID, "ksp_type": ksp_type, "ksp_rtol": rtol})
        counts = check(problem, [0.01, 1], method).report.counts
        paces.append(counts["iterations"] / counts["solves"])
    assert paces[0] != paces[1]


def test_a_loose_eps_tol_leaves_the_estimate_true(comm):
    problem = fd.Problem(fd.mesh.square(comm, 26), 0.5, lambda x: x[0] < 0.3)
    check(problem, [0.01, 1], fd.Spectral(30, petsc_options={"eps_tol": 0.1}))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "nonsense"},
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "tight"},
        {"pc_type": "gamg", "mg_levels_pc_type": "nonsense"},
        {"pc_type": "bjacobi", "sub_pc_type": "nonsense"},
        {"pc_type": "shell"},
        {"pc_type": "jacobi", "ksp_type": "fetidp"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "nonsense"},
        {"eps_type": "nonsense"},
        {"eps_ncv": 1},
    ],
)
def test_a_bad_option_is_explained(comm, options):
    problem = fd.Problem(fd.mesh.square(comm, 26), 0.5, 1)
    with pytest.raises((fd.InputError, fd.SolveError), match="petsc_options"):
        fd.solve(problem, [1], method=fd.Spectral(3, petsc_options=options))


@pytest.mark.ranks
def test_solves_on_ever_new_meshes_leave_no_communicator_behind(comm):
    def unused():
        gc.collect()
        taken = []
        with contextlib.suppress(MPI.Exception):
            while len(taken) < 5000:
                taken.append(MPI.COMM_SELF.Dup())
        return len([each.Free() for each in taken])

    def lost(work):
        counts = []
        for _ in range(4):
            work()
            counts.append(unused())
        return counts[1] - counts[-1]

    # DOLFINx 0.11.0 itself loses one with each mesh.
    by_dolfinx = lost(lambda: create_unit_square(comm, 4, 4))
    assert lost(lambda: fd.solve(fd.Problem(fd.mesh.square(comm, 4), 0.5, 1), [1])) <= by_dolfinx


def test_many_times_share_a_basis(comm):
    problem = fd.Problem(fd.mesh.square(comm, 12), 0.5, 1)
    solution = check(problem, np.linspace(0.005, 1, 150), fd.Krylov(petsc_options=MULTIGRID))
    assert solution.report.counts["setups"] == 1
    assert solution.report.counts["solves"] < 12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.3, {1: 0.5, 0.4: 2}])
def test_separable_sources_by_duhamel(comm, method, alpha):
    # P2 holds u = (1 + t^1.5) x(1 − x) exactly, so all of the error is in time.
    def profile(x):
        return x[0] * (1 - x[0])

    def derivative(t):
        orders = alpha if isinstance(alpha, dict) else {alpha: 1}
        return sum(b * gamma(2.5) / gamma(2.5 - a) * t ** (1.5 - a) for a, b in orders.items())

    source = [2, fd.Separable(derivative, profile), fd.Separable(lambda t: t**1.5, 2)]
    problem = fd.Problem(fd.mesh.interval(comm, 20), alpha, profile, source=source)
    for t, u in fd.evolve(problem, [1e-3, 0.1, 4], space=fd.Galerkin(degree=2), method=method):
        exact = (1 + t**1.5) * profile(u.function_space.tabulate_dof_coordinates().T)
        np.testing.assert_allclose(u.x.array, exact, atol=3e-9 * (1 + t**1.5))


@pytest.mark.parametrize("method", [fd.Krylov(), fd.Spectral()])
@pytest.mark.parametrize(
    "data",
    [
        {"source": lambda x, t: np.sin(x[0] * t)},
        {"source": fd.Nonlinear(lambda u, x, t: u**2)},
        {"diffusivity": lambda x, t: 1 + t},
        {"boundary": fd.Dirichlet(lambda x, t: t)},
    ],
)
def test_what_needs_stepping_is_refused(comm, method, data):
    with pytest.raises(fd.InputError, match=r"cannot treat .* Use Adaptive"):
        fd.evolve(fd.Problem(fd.mesh.interval(comm, 4), 0.5, 1, **data), [1], method=method)


@pytest.mark.parametrize(
    "arguments",
    [{"rtol": 0}, {"rtol": "1e-8"}, {"modes": 0}, {"modes": 1.5}, {"petsc_options": ["gamg"]}],
)
def test_bad_settings_are_refused(arguments):
    with pytest.raises(fd.InputError):
        fd.Spectral(**arguments)


@pytest.mark.parametrize("source", [0, fd.Separable(lambda t: t, 1)])
def test_a_huge_robin_coefficient_acts_as_a_dirichlet_value(comm, source):
    def solve(boundary, method):
        problem = fd.Problem(fd.mesh.interval(comm, 40), 0.7, 1, source=source, boundary=boundary)
        middle = fd.Observation("u", point=0.3)
        return fd.solve(problem, [0.01, 1], method=method, observe=middle).observations["u"]

    right, penalty = solve(fd.Dirichlet(2), None), fd.Robin(1e20, 2e20)
    for options in (None, {"pc_type": "cholesky"}):
        assert solve(penalty, fd.Krylov(petsc_options=options)) == pytest.approx(right, rel=1e-8)
    with pytest.raises(fd.InputError, match="so large a Robin coefficient"):
        solve(penalty, fd.Spectral())


@pytest.mark.parametrize("source", [0, fd.Separable(lambda t: 0 * t, 1)])
def test_a_fast_growth_does_not_overflow_on_the_way(comm, source):
    data = {"reaction": -5, "boundary": fd.Neumann(), "source": source}
    (u,) = fd.solve(fd.Problem(fd.mesh.interval(comm, 4), 0.5, 1, **data), [10])
    assert fd.analysis.integral(u) == pytest.approx(2 * np.exp(250), rel=1e-10)
