import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracdolfinx as fd

pytestmark = pytest.mark.ranks


def start(mesh, initial, space, **data):
    return fd.solve(fd.Problem(mesh, 0.5, initial, **data), [0], space=space)[0]


def nodal(u):
    """The values of a function on an interval, from left to right."""
    space = u.function_space
    own = space.dofmap.index_map.size_local
    pairs = np.column_stack([space.tabulate_dof_coordinates()[:own, 0], u.x.array[:own]])
    pairs = np.vstack(space.mesh.comm.allgather(pairs))
    return pairs[pairs[:, 0].argsort(), 1]


@pytest.mark.parametrize("scheme", [fd.Galerkin, fd.LumpedMass])
def test_all_four_against_hand_built_matrices(comm, scheme):
    n, h = 8, 1 / 8
    x, mesh = np.linspace(0, 1, n + 1), fd.mesh.interval(comm, n)
    mass = h / 6 * (4 * np.eye(n + 1) + np.eye(n + 1, k=1) + np.eye(n + 1, k=-1))
    load = h * (x**2 + h**2 / 6)[1:-1]
    expected = {
        "l2": np.linalg.solve(mass[1:-1, 1:-1], load - mass[1:-1, -1]),
        "lumped": load / h,
        "interpolate": x[1:-1] ** 2,
        "ritz": x[1:-1] ** 2,  # in 1D it is nodally exact
    }
    boundary = fd.Dirichlet(lambda x: x[0])
    for projection, inner in expected.items():
        u = start(mesh, lambda x: x[0] ** 2, scheme(projection), boundary=boundary)
        np.testing.assert_allclose(nodal(u), [0, *inner, 1], atol=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "data",
    [
        {"boundary": fd.Neumann()},
        {"boundary": fd.Robin(lambda x: 1 + x[0]), "reaction": lambda x: x[1] - 3},
    ],
)
def test_ritz_keeps_a_member_of_the_space(comm, degree, data):
    mesh = fd.mesh.square(comm, 4, family="perturbed")
    v = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    v.interpolate(lambda x: np.exp(x[0]) * np.cos(3 * x[1]))
    diffusivity = [[lambda x: 2 + x[0], 0.5], [0.5, 1]]
    u = start(mesh, v, fd.Galerkin("ritz", degree), diffusivity=diffusivity, **data)
    np.testing.assert_allclose(u.x.array, v.x.array, atol=1e-8)


def test_ritz_takes_a_kink_inside_a_cell(comm):
    def hat(x):
        return np.minimum(x[0] / 0.37, (1 - x[0]) / 0.63)

    u = start(fd.mesh.interval(comm, 8), hat, fd.Galerkin("ritz"))
    np.testing.assert_allclose(nodal(u), hat([np.linspace(0, 1, 9)]), atol=1e-5)


@pytest.mark.parametrize("cells", [4, 5, 64])
@pytest.mark.parametrize(
    "initial",
    [
        lambda x: x[0] < 0.5,
        lambda x: np.hypot(x[0] - 0.44, x[1] - 0.55) < 0.03,
        lambda x: x[0] * (1 - x[0]) + 0.05 * (x[1] > 1 / np.pi),
        fd.Points([[0.5, 0.5]]),
    ],
)
def test_ritz_refuses_data_with_no_gradient(comm, cells, initial):
    with pytest.raises(fd.InputError, match="needs a gradient"):
        start(fd.mesh.square(comm, cells), initial, fd.Galerkin("ritz"))


def test_ritz_warns_where_the_boundary_values_are_missed(comm):
    with pytest.warns(UserWarning, match="miss the Dirichlet values"):
        start(fd.mesh.interval(comm, 4), 1, fd.Galerkin("ritz"))


@pytest.mark.parametrize("shape", [fd.mesh.interval, fd.mesh.square, fd.mesh.cube])
def test_dirac_masses_count_once_wherever_they_lie(comm, shape):
    mesh = shape(comm, 4)
    dim = mesh.topology.dim
    # Vertices, midpoints of edges and faces, the boundary: some lie between ranks.
    points = np.array(list(np.ndindex(*[9] * dim))) / 8
    weights = np.random.default_rng(0).random(len(points))
    u = start(mesh, fd.Points(points, weights), fd.Galerkin(), boundary=fd.Neumann())
    assert fd.analysis.integral(u) == pytest.approx(weights.sum(), rel=1e-12)
    moment = fem.assemble_scalar(fem.form(u * ufl.SpatialCoordinate(mesh)[0] * ufl.dx))
    assert comm.allreduce(moment) == pytest.approx(weights @ points[:, 0], rel=1e-12)


@pytest.mark.parametrize(
    ("initial", "space", "message"),
    [
        (fd.Points([[0.5, 1.1]]), fd.Galerkin(), "outside the mesh"),
        (fd.Points([[0.5, 0.5]]), fd.Galerkin("interpolate"), "no values at the nodes"),
        (1, fd.Galerkin("lumped", degree=2), "only for P1"),
        (1, "lumped", "must be Galerkin"),
    ],
)
def test_impossible_starts_are_refused(comm, initial, space, message):
    with pytest.raises(fd.InputError, match=message):
        start(fd.mesh.square(comm, 2), initial, space)


def test_misspelt_projection_names_the_nearest():
    with pytest.raises(fd.InputError, match="Did you mean 'ritz'"):
        fd.LumpedMass("rits")
