import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from scipy.special import erfcx

import fracdolfinx as fd

METHODS = [fd.Krylov(), fd.Spectral(), fd.L1(400, grading="optimal"), fd.BDF(2, 200)]


def jump(x):
    return x[0] < 1 / np.pi


def norms(solution):
    return [fd.analysis.l2_norm(u) for u in solution]


@pytest.mark.ranks
@pytest.mark.parametrize("method", METHODS)
def test_more_ranks_than_cells(comm, method):
    # One hat function: λ = 12, and the L² projection of 1 has the height 3/2.
    (u,) = fd.solve(fd.Problem(fd.mesh.interval(comm, 2), 0.5, 1), [1], method=method)
    assert fd.analysis.integral(u) == pytest.approx(0.75 * erfcx(12), rel=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projection", ["l2", "ritz", "lumped", "interpolate"])
def test_no_free_node_at_all(comm, method, projection):
    problem = fd.Problem(fd.mesh.square(comm, 1), 0.5, 2, boundary=fd.Dirichlet(2))
    solution = fd.solve(problem, [0, 1], method=method, space=fd.Galerkin(projection))
    assert norms(solution) == pytest.approx([2, 2])


@pytest.mark.ranks
@pytest.mark.parametrize("method", [*METHODS[:2], fd.L1(50, grading=2)])
def test_same_numbers_on_any_communicator(comm, method):
    def run(comm):
        problem = fd.Problem(
            fd.mesh.square(comm, 9, family="perturbed"),
            0.6,
            [jump, lambda x: np.hypot(x[0], x[1]) < 0.6, fd.Points([[0.5, 0.5]])],
            diffusivity=lambda x: 1 + x[1],
            boundary=[fd.Robin(1, jump), fd.Dirichlet(1, on=lambda x: x[0] == 1)],
        )
        return norms(fd.solve(problem, [0, 0.01, 1], method=method))

    alone = run(MPI.COMM_SELF)
    assert run(comm) == pytest.approx(alone, rel=1e-11)
    assert run(comm.Split(comm.rank % 2)) == pytest.approx(alone, rel=1e-11)


@pytest.mark.ranks
def test_failure_on_one_rank_reaches_all(comm):
    def faulty(x):
        if comm.rank == comm.size - 1 and x.shape[1] > 5:
            raise ZeroDivisionError("only here")
        return 1 + x[0]

    mesh = fd.mesh.square(comm, 6)
    for data in (
        {"source": faulty},
        {"diffusivity": faulty},
        {"boundary": fd.Dirichlet(faulty)},
        {"boundary": fd.Robin(faulty)},
    ):
        with pytest.raises(ZeroDivisionError, match="only here"):
            fd.solve(fd.Problem(mesh, 0.5, 1, **data), [1])


@pytest.mark.ranks
@pytest.mark.parametrize("method", [fd.Krylov, fd.Spectral])
def test_petsc_options_are_used_checked_and_removed(comm, method):
    problem, before = fd.Problem(fd.mesh.square(comm, 27), 0.5, 1), PETSc.Options().getAll()
    expected = norms(fd.solve(problem, [1]))
    for options in (
        {"pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "cg"},
    ):
        solution = fd.solve(problem, [1], method=method(petsc_options=options))
        assert solution.report.linear_solver == options.get("pc_type", "cholesky")
        assert norms(solution) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(fd.SolveError):
        fd.solve(problem, [1], method=method(petsc_options={"pc_type": "none", "ksp_max_it": 2}))
    with pytest.raises(fd.InputError, match="PETSc refuses"):
        fd.solve(problem, [1], method=method(petsc_options={"pc_type": "magic"}))
    assert PETSc.Options().getAll() == before


def test_default_method(comm):
    mesh = fd.mesh.interval(comm, 4)
    assert fd.evolve(fd.Problem(mesh, 0.5, 1), 1).report.method["name"] == "krylov"
    stepping = fd.evolve(fd.Problem(mesh, 0.5, 1, reaction=fd.Time(mesh)), 1).report.method
    assert (stepping["name"], stepping["rtol"]) == ("adaptive", 1e-5)


def test_evolve_keeps_no_output_and_solve_keeps_all(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 8), 0.5, jump)
    evolution = fd.evolve(problem, [0.1, 0.2, 0.3])
    first = weakref.ref(next(evolution)[1])
    t, second = next(evolution)
    gc.collect()
    assert first() is None
    solution = fd.solve(problem, (0.1, 0.2, 0.3))
    assert (t, len(solution), solution.times.tolist()) == (0.2, 3, [0.1, 0.2, 0.3])
    assert isinstance(solution[-1], fem.Function)
    np.testing.assert_array_equal(solution[1].x.array, second.x.array)
    assert norms(solution) == sorted(set(norms(solution)), reverse=True)


def test_zero_data_give_zero(comm):
    solution = fd.solve(fd.Problem(fd.mesh.interval(comm, 8), 0.5, 0), [0, 1])
    assert norms(solution) == solution.report.error_estimates == [0, 0]


@pytest.mark.parametrize("method", [fd.Krylov(petsc_options={"pc_type": "gamg"}), fd.L1(80)])
def test_sweep_matches_single_solves(comm, method):
    mesh, times, alphas = fd.mesh.square(comm, 16), [0, 0.05, 1], [0.3, 0.8, {0.7: 1, 0.2: 1}, 0.6]
    solutions = list(fd.sweep(fd.Problem(mesh, 0.5, jump, source=1), times, alphas, method=method))
    for alpha, solution in zip(alphas, solutions, strict=True):
        single = fd.solve(fd.Problem(mesh, alpha, jump, source=1), times, method=method)
        assert norms(solution) == pytest.approx(norms(single), rel=2e-8)
    if isinstance(method, fd.Krylov):
        assert sum(solution.report.counts["setups"] for solution in solutions) == 1
        assert solutions[3].report.counts["solves"] == 0


@pytest.mark.parametrize(
    "times", [[], [-1], [np.nan], [np.inf], [1, 0.5], [1, 1], ["1"], [[1, 2]], [1, [2]], None, True]
)
def test_bad_times_are_refused(comm, times):
    with pytest.raises(fd.InputError, match="times"):
        fd.evolve(fd.Problem(fd.mesh.interval(comm, 4), 0.5, 1), times)


@pytest.mark.parametrize("alpha", [0, 2.01, -0.5, np.nan, "0.5", None, True, {}, {0.5: 0}, {2: 1}])
def test_bad_orders_are_refused(comm, alpha):
    with pytest.raises(fd.InputError, match=r"alpha|order"):
        fd.Problem(fd.mesh.interval(comm, 4), alpha, 1)


@pytest.mark.ranks
@pytest.mark.parametrize("method", [None, fd.Adaptive()])
def test_a_lag_delays_its_observation_alone(comm, method):
    problem = fd.Problem(fd.mesh.interval(comm, 3), 1, 1, reaction=2, boundary=fd.Neumann(0))
    times, lags = np.linspace(0.1, 1, 10), {"a": 0, "b": 0.3, "c": 0.25}
    observe = [fd.Observation(name, mean=True, lag=lag) for name, lag in lags.items()]
    solution = fd.solve(problem, times, observe=observe, method=method)
    assert len(solution) == len(solution.report.error_estimates) == 10
    for name, lag in lags.items():
        expected = np.exp(-2 * np.maximum(times - lag, 0))
        np.testing.assert_allclose(solution.observations[name], expected, rtol=1e-4)
