import numpy as np
import pytest

import fracdolfinx as fd

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(("cells", "count"), [(2, None), (32, None), (1000, 6)])
def test_interval_has_the_closed_forms(comm, cells, count):
    problem, h = fd.Problem(fd.mesh.interval(comm, cells), 0.5, 0), 1 / cells
    lumped = (2 / h * np.sin(np.pi * h / 2 * np.arange(1, count + 1 if count else cells))) ** 2
    found, _ = fd.eigenpairs(problem, count, space=fd.LumpedMass())
    np.testing.assert_allclose(found, lumped, rtol=1e-10)
    found, functions = fd.eigenpairs(problem, count)
    np.testing.assert_allclose(found, lumped / (1 - h**2 * lumped / 6), rtol=1e-10)
    assert fd.analysis.l2_norm(functions[-1]) == pytest.approx(1)
    assert fd.analysis.h1_seminorm(functions[-1]) ** 2 == pytest.approx(found[-1])


def test_multiple_eigenvalues_are_all_found(comm):
    problem = fd.Problem(fd.mesh.cube(comm, 10), 0.5, 0, boundary=fd.Dirichlet(5))
    single = (20 * np.sin(np.pi / 20 * np.arange(1, 5))) ** 2
    expected = np.sort((single[:, None, None] + single[:, None] + single).ravel())
    found, functions = fd.eigenpairs(problem, 7, space=fd.LumpedMass())
    np.testing.assert_allclose(found, expected[:7], rtol=1e-10)
    assert abs(fd.analysis.integral(functions[1])) < 1e-9


@pytest.mark.parametrize("cells", [20, 1000])
def test_sealed_domain_starts_at_zero(comm, cells):
    problem = fd.Problem(fd.mesh.interval(comm, cells), 0.5, 0, boundary=fd.Neumann())
    found, _ = fd.eigenpairs(problem, 3, space=fd.LumpedMass())
    np.testing.assert_allclose(found, (2 * cells * np.sin(np.pi / cells / 2 * np.arange(3))) ** 2)
