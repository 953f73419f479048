"""The paper's auxiliary results. Its theorems are measured by the demos."""

import numpy as np
import pytest
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx.analysis import DiscreteOperators, ExactSolution, error_norms, h1_seminorm, l2_norm

pytestmark = pytest.mark.serial


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def problem_on(comm, cells, family="perturbed"):
    return fd.Problem(fd.mesh.square(comm, cells, family=family), 0.5, bump)


def test_theorem_2_1_smoothing(comm):
    exact = ExactSolution(fd.Problem(fd.mesh.interval(comm, 1), 0.6, lambda x: x[0] < 0.3))
    early, late = exact.at(1e-9), exact.at(1e-8)
    assert np.log10(late.h1_seminorm / early.h1_seminorm) == pytest.approx(-0.6 / 4, abs=1e-3)
    assert late.l2_norm < early.l2_norm < np.sqrt(0.3)


def test_lemma_2_2_projections(comm):
    spaces = [DiscreteOperators(problem_on(comm, cells)) for cells in (16, 32)]
    l2, ritz = (
        [error_norms(operators.projection(bump, name), bump) for operators in spaces]
        for name in ("l2", "ritz")
    )
    for coarse, fine in (l2, ritz):
        assert np.log2([coarse.l2 / fine.l2, coarse.h1 / fine.h1]) == pytest.approx([2, 1], abs=0.1)
    assert l2[1].l2 < ritz[1].l2 < 2e-3 and ritz[1].h1 < l2[1].h1 < 0.15


@pytest.mark.parametrize("cells", [6, 24])
def test_lemmas_3_3_and_4_1_and_4_3_for_random_functions(comm, cells):
    problem, h = problem_on(comm, cells), 1 / cells
    lumped = DiscreteOperators(problem, fd.LumpedMass())
    noise = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    noise.x.array[:] = np.random.default_rng(cells).normal(size=len(noise.x.array))
    chi = lumped.projection(noise, "interpolate")
    assert 1 < h * lumped.norm(chi, 0.5) / lumped.norm(chi, -0.5) < 3
    assert lumped.norm(chi, 0) / 2 < l2_norm(chi) < lumped.norm(chi, 0)
    assert lumped.norm(chi, 1) == pytest.approx(h1_seminorm(chi))
    q = lumped.quadrature_error(chi)
    size = h1_seminorm(q) + h * l2_norm(lumped.laplacian(q))
    assert 0.1 < size / (h * l2_norm(chi)) < 2 and 0.1 < size / (h**2 * h1_seminorm(chi)) < 1


@pytest.mark.parametrize("scheme", [fd.Galerkin, fd.LumpedMass])
def test_the_solution_is_superclose_to_the_ritz_projection(comm, scheme):
    def distance(cells):
        problem = problem_on(comm, cells)
        u = fd.solve(problem, [0.01], space=scheme("ritz"))[0]
        ritz = DiscreteOperators(problem).projection(ExactSolution(problem).at(0.01), "ritz")
        return error_norms(u, ritz).h1

    coarse, fine = distance(32), distance(64)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1) and fine < 5e-4
