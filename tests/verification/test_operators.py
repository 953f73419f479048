"""On the uniform interval the eigenvectors are sines, and the eigenvalues are known."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from pymittagleffler import mittag_leffler

import fracdolfinx as fd
from fracdolfinx.analysis import DiscreteOperators, quadrature_error_norm
from fracdolfinx.support.jit import compile_form

N = 200
SINES = np.sqrt(2) * np.sin(np.pi * np.outer(range(N + 1), range(1, N)) / N)
LUMPED = 4 * N**2 * np.sin(np.pi * np.arange(1, N) / (2 * N)) ** 2
MASSES = {fd.LumpedMass: np.ones(N - 1), fd.Galerkin: 1 - LUMPED / (6 * N**2)}
AMPLITUDES = np.random.default_rng(0).normal(size=N - 1)


def nodes(u):
    return np.rint(N * u.function_space.tabulate_dof_coordinates()[:, 0]).astype(int)


def setting(comm, scheme, alpha=0.5):
    domain = fd.mesh.interval(comm, N)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.x.array[:] = (SINES @ AMPLITUDES)[nodes(u)]
    return DiscreteOperators(fd.Problem(domain, alpha, 0), scheme()), u, LUMPED / MASSES[scheme]


def assert_scaled(image, factors, rel=1e-8):
    expected = SINES @ (factors * AMPLITUDES)
    assert image.x.array == pytest.approx(expected[nodes(image)], abs=rel * np.abs(expected).max())


@pytest.mark.parametrize("scheme", MASSES)
def test_norms_laplacian_and_quadrature_error(comm, scheme):
    operators, u, rates = setting(comm, scheme)
    for p in (-3, -2, -1.3, -1, 0, 0.5, 1, 1.5, 2, 3.7):
        expected = np.sqrt(np.sum(rates**p * MASSES[scheme] * AMPLITUDES**2))
        assert operators.norm(u, p) == pytest.approx(expected, rel=1e-8)
    assert_scaled(operators.laplacian(u), -rates)
    assert_scaled(operators.quadrature_error(u), 1 / (6 * N**2))


@pytest.mark.parametrize("scheme", MASSES)
@pytest.mark.parametrize(("alpha", "t"), [(0.1, 2), (0.5, 1e-4), (0.95, 1e-3), (1, 1e-2)])
def test_solution_operators(comm, scheme, alpha, t):
    operators, u, rates = setting(comm, scheme, alpha)
    z = -rates * t**alpha
    assert_scaled(operators.solution_operator(u, t), mittag_leffler(z, alpha, 1.0).real)
    kernel = t ** (alpha - 1) * mittag_leffler(z, alpha, alpha).real
    assert_scaled(operators.source_operator(u, t), kernel)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "options"),
    [(1, {}), (2, {}), (12, {}), (12, {"boundary": []}), (12, {"reaction": -30})],
)
def test_the_solution_operator_solves_the_problem(comm, cells, options):
    domain = fd.mesh.square(comm, cells, family="perturbed")
    problem = fd.Problem(domain, 0.7, lambda x: x[0] < 0.4, **options)
    operators = DiscreteOperators(problem)
    v = operators.projection(problem.initial)
    for t, u in fd.evolve(problem, [0, 0.01, 1]):
        assert operators.solution_operator(v, t).x.array == pytest.approx(
            u.x.array, rel=1e-6, abs=1e-7
        )


def test_projections_by_name(comm):
    operators = DiscreteOperators(fd.Problem(fd.mesh.interval(comm, N), 0.5, 0))
    lumped = LUMPED[2] / (3 * np.pi) ** 2
    factors = {"interpolate": 1, "ritz": 1, "lumped": lumped, "l2": lumped / MASSES[fd.Galerkin][2]}
    for name, factor in factors.items():
        u = operators.projection(lambda x: np.sqrt(2) * np.sin(3 * np.pi * x[0]), name)
        assert u.x.array == pytest.approx(factor * SINES[nodes(u), 2], abs=1e-7)


def test_what_is_undefined_is_refused(comm):
    operators, u, _ = setting(comm, fd.Galerkin, {0.5: 1, 0.2: 1})
    other = fem.Function(fem.functionspace(u.function_space.mesh, ("Lagrange", 2)))
    problem = fd.Problem(u.function_space.mesh, 0.5, 0, boundary=[])
    for call, cause in [
        (lambda: operators.laplacian(other), "degree 1"),
        (lambda: operators.source_operator(u, 1), "one order"),
        (lambda: operators.source_operator(u, 0), "t > 0"),
        (lambda: operators.projection(1, "ritzz"), "ritz"),
        (lambda: DiscreteOperators(problem).norm(u, -1), "positive definite"),
        (lambda: quadrature_error_norm(fd.mesh.square(comm, 3, cell_type="quadrilateral")), "P1"),
    ]:
        with pytest.raises(fd.InputError, match=cause):
            call()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("shape", "cells", "family"),
    [
        (fd.mesh.interval, 2, "uniform"),
        (fd.mesh.interval, 30, "perturbed"),
        (fd.mesh.square, 16, "uniform"),
        (fd.mesh.square, 16, "alternating"),
        (fd.mesh.cube, 5, "perturbed"),
    ],
)
def test_the_norm_of_q_against_dense_matrices(comm, shape, cells, family):
    space = fem.functionspace(shape(MPI.COMM_SELF, cells, family=family), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = (
        fem.assemble_matrix(compile_form(MPI.COMM_SELF, form * ufl.dx)).to_dense()
        for form in (u * v, ufl.inner(ufl.grad(u), ufl.grad(v)))
    )
    x = space.tabulate_dof_coordinates()[:, : space.mesh.topology.dim]
    free = np.ix_(*[(np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1)] * 2)
    q = np.linalg.solve(stiffness[free], (np.diag(mass.sum(axis=1)) - mass)[free])
    expected = np.sqrt(scipy.linalg.eigvalsh(q.T @ mass[free] @ q, mass[free])[-1])
    assert quadrature_error_norm(shape(comm, cells, family=family)) == pytest.approx(
        expected, rel=1e-3
    )
