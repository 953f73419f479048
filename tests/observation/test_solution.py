import numpy as np
import pandas as pd
import pytest

import fracdolfinx as fd


@pytest.fixture
def solution(comm):
    """u = (x + 2y)(1 + t) on an L, which P1 elements hold exactly."""
    corners = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
    exact = fd.Separable(lambda t: 1 + t, plane := lambda x: x[0] + 2 * x[1])
    mesh = fd.mesh.polygon(comm, corners, 4)
    problem = fd.Problem(mesh, 1, plane, source=plane, boundary=fd.Dirichlet(exact))
    observe = [fd.Observation("<b>", point=[0.5, 0.25]), fd.Observation("mean", mean=True)]
    return fd.solve(problem, [0, 1, 2], observe=observe, fields=[0, 2])


@pytest.mark.ranks
def test_arrays_go_into_data_frames(solution):
    observed = pd.DataFrame(solution.observations)
    np.testing.assert_allclose(observed, [[0, 1, 2.5], [1, 2, 5], [2, 3, 7.5]], atol=1e-7)
    line, grid = solution.profile([0, 0], [2, 2], 8), solution.grid([4, 6])
    assert (line.u.shape, grid.u.shape) == ((2, 8), (2, 4, 6))
    np.testing.assert_allclose(line.coordinates["distance"], np.linspace(0, 8**0.5, 8))
    for table in map(pd.DataFrame, (line, grid)):
        exact = ((table.x + 2 * table.y) * (1 + table.t)).where((table.x < 1) | (table.y < 1))
        np.testing.assert_allclose(table.u, exact, atol=1e-7)


def test_the_summary_shows_names_as_text(solution):
    title, headings, *rows = repr(solution).splitlines()
    assert title == "Solution by krylov: 3 times, 2 fields" and len(rows) == 4
    assert rows[-1].startswith("The error in space is not included")
    assert headings.split()[:3] == ["t", "<b>", "mean"]
    assert "<th>&lt;b&gt;</th>" in solution._repr_html_()
