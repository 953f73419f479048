"""The solvers that only large systems get, against the sine transform, which diagonalises Q1."""

from mpi4py import MPI

import numpy as np
import pymittagleffler
import pytest
from scipy.fft import dstn

import fracdolfinx as fd
from fracdolfinx.linalg.matrices import as_vec, multiply
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.space.discretization import Discretization

pytestmark = pytest.mark.ranks

CELLS = {2: 230, 3: 24}


def solve_and_check(comm, dim, alpha, times, options=None, unit=1):
    """The report of a solve whose K and M are both multiplied by `unit`."""
    cells, shape = CELLS[dim], {2: "quadrilateral", 3: "hexahedron"}[dim]
    mesh = {2: fd.mesh.square, 3: fd.mesh.cube}[dim](comm, cells, cell_type=shape)
    problem = fd.Problem(mesh, alpha, fd.Points([[0.3] * dim]), diffusivity=unit, storage=unit)
    solution = fd.solve(problem, times, method=fd.Krylov(petsc_options=options))
    discretization = Discretization(problem, fd.Galerkin())
    x = discretization.unknown_positions()[:, :dim]

    def transformed(values):
        grid = np.zeros([cells - 1] * dim)
        grid[*np.rint(cells * x.T - 1).astype(int)] = values
        return dstn(comm.allreduce(grid), type=1, norm="ortho")

    waves = np.ix_(*[np.sin(np.pi * np.arange(1, cells) / (2 * cells)) ** 2] * dim)
    masses = np.prod(np.broadcast_arrays(*[(1 - 2 * w / 3) / cells for w in waves]), axis=0)
    eigenvalues = sum(4 * cells**2 * w / (1 - 2 * w / 3) for w in waves)
    distinct, which = np.unique(eigenvalues, return_inverse=True)
    start = transformed(discretization.system.initial_load) / (unit * masses)
    for t, u in zip(times, solution, strict=True):
        decay = np.real(pymittagleffler.mittag_leffler(-distinct * t**alpha, alpha, 1))
        exact = decay[which] * start
        error = transformed(discretization.restrict(u)) - exact
        assert np.sum(masses * error**2) <= 1e-16 * np.sum(masses * exact**2)
    return solution.report


@pytest.mark.parametrize(("dim", "unit"), [(2, 1), (3, 1e-30)])
def test_a_factorisation_in_blocks_meets_rtol(comm, dim, unit):
    report = solve_and_check(comm, dim, 0.5, [0.01, 1], {"pc_type": "cholesky"}, unit)
    assert report.linear_solver == "cholesky"


def test_a_factorisation_in_blocks_keeps_the_digits_of_small_rows(comm):
    discretization = Discretization(fd.Problem(fd.mesh.cube(comm, 24), 0.5, 0), fd.Galerkin())
    matrix = discretization.system.stiffness
    x = discretization.unknown_positions()
    scales, exact = np.where(x[:, 0] < 0.4, 1e-10, 1), np.cos(99 * x.sum(axis=1))
    matrix.diagonalScale(*[as_vec(matrix, scales)] * 2)
    solver = LinearSolver(matrix, 3, petsc_options={"pc_type": "cholesky"})
    found = scales * solver.solve(multiply(matrix, exact / scales))
    assert comm.allreduce(np.abs(found - exact).max(), MPI.MAX) < 1e-12


def test_multigrid_with_factored_coarse_levels(comm):
    counts = solve_and_check(comm, 2, 0.5, [0.01, 1], {"pc_type": "gamg"}, 1e-30).counts
    assert counts["iterations"] < 10 * counts["solves"]


@pytest.mark.parametrize(("dim", "first", "unit"), [(2, 2e-5, 1e-30), (3, 1e-3, 1)])
def test_early_times_need_neither_multigrid_nor_a_factorisation(comm, dim, first, unit):
    report = solve_and_check(comm, dim, 0.9, [first, 10 * first], unit=unit)
    assert report.linear_solver == "icc"
    assert report.counts["iterations"] < 10 * report.counts["solves"]


def solves_by_multigrid_over_direct(problem, times):
    direct, multigrid = (
        fd.solve(problem, times, method=fd.Krylov(petsc_options=options)).report.counts["solves"]
        for options in (None, {"pc_type": "gamg"})
    )
    return multigrid / direct


def test_loose_solves_are_not_repeated_for_a_time_just_beyond_their_window(comm):
    problem = fd.Problem(fd.mesh.square(comm, 48), 0.95, lambda x: x[0] < 0.5)
    assert solves_by_multigrid_over_direct(problem, np.geomspace(1e-4, 1, 35)) <= 1.1


def test_loose_solves_add_few_vectors_to_the_basis_of_a_pulse(comm):
    pulse = fd.Dirichlet(fd.Table([0, 0.1], [1, 0], steps=True))
    problem = fd.Problem(fd.mesh.square(comm, 32), 0.9, 0, boundary=pulse)
    assert solves_by_multigrid_over_direct(problem, np.geomspace(0.005, 1, 12)) <= 1.4
