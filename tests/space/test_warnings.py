"""Models that would give a wrong number in silence, and their neighbours that need no warning."""

import numpy as np
import pytest
import ufl

import fracdolfinx as fd

pytestmark = pytest.mark.ranks

ENDS = [fd.Dirichlet(1, on="xmin"), fd.Dirichlet(0, on="xmax")]


def flux(problem, on, times=(1,), **options):
    observe = fd.Observation("flux", flux=on)
    return fd.solve(problem, times, observe=observe, **options).observations["flux"]


@pytest.mark.parametrize("coefficient", [1e7, 1e14, 1e20])
@pytest.mark.parametrize("method", [None, fd.Adaptive()], ids=["krylov", "adaptive"])
def test_the_flux_through_a_huge_robin_coefficient_is_that_of_a_dirichlet_value(
    comm, coefficient, method
):
    boundary = [fd.Robin(coefficient, coefficient, on="xmin"), ENDS[1]]
    problem = fd.Problem(fd.mesh.interval(comm, 20), 0.7, 0, boundary=boundary)
    found = flux(problem, "xmin", [0.1, 1], space=fd.Galerkin(degree=3), method=method)
    np.testing.assert_allclose(found, [-1.6650377, -1.1175198], rtol=1e-5)


def test_a_part_of_such_a_boundary_gets_its_share(comm):
    boundary = [fd.Robin(1e14, 1e14, on="xmin"), ENDS[1]]
    problem = fd.Problem(fd.mesh.square(comm, 8), 1, 0, boundary=boundary)
    found = flux(problem, lambda x: (x[0] == 0) & (x[1] < 0.25), [10])
    assert found == pytest.approx(-0.25, rel=1e-7)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_flux_into_a_layer_that_conducts_far_better(comm, dim):
    # The layer takes the value 1 at once, and passes on what a half as long a rod takes in.
    mesh = (fd.mesh.interval, fd.mesh.square)[dim - 1](comm, [12, 2][:dim])
    problem = fd.Problem(
        mesh, 1, 0, diffusivity=lambda x: np.where(x[0] < 0.5, 1e14, 1), boundary=ENDS
    )
    expected = -2 - 4 * np.exp(-4 * np.pi**2 * np.arange(1, 9) ** 2 * 0.05).sum()
    assert flux(problem, "xmin", [0.05], space=fd.Galerkin(degree=3)) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_flux_that_rounding_spoils_and_a_point_on_an_interface_are_named(comm):
    keys = {"regions": {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}, "boundary": ENDS}
    problem = fd.Problem(
        fd.mesh.interval(comm, 8), 1, 0, interface=fd.Interface(["a", "b"], permeance=1e13), **keys
    )
    observe = [
        fd.Observation("across", flux={"between": ["a", "b"]}),
        fd.Observation("on", point=0.5),
    ]
    with pytest.warns(UserWarning) as caught:
        fd.solve(problem, [1], observe=[*observe, fd.Observation("off", point=0.500001)])
    text = " ".join(str(each.message) for each in caught)
    assert (
        "Rounding may change the flux 'across'" in text
        and "point of 'on' lies on an interface" in text
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_a_barrier_inside_a_cell_is_named(comm, dim):
    def k(x):
        return np.where(np.abs(x[0] - 0.4321) < 5e-5, 5e-6, 1)

    mesh = (fd.mesh.interval, fd.mesh.square)[dim - 1](comm, 10)
    with pytest.warns(UserWarning, match=r"diffusivity jumps .* \(0\.4.* misses about 95%"):
        flux(fd.Problem(mesh, 0.7, 0, diffusivity=k, boundary=ENDS), "xmax")


def test_a_mild_jump_and_one_on_a_node_are_not(comm):
    for place, low, resistance in ((0.43, 0.2, 3.28), (0.5, 1e-6, 5e5)):

        def k(x, place=place, low=low):
            return np.where(x[0] < place, 1, low)

        problem = fd.Problem(fd.mesh.interval(comm, 40), 1, 0, diffusivity=k, boundary=ENDS)
        assert flux(problem, "xmax", [1e8]) == pytest.approx(1 / resistance, rel=0.03)


@pytest.mark.parametrize(
    ("boundary", "width"), [(ENDS, 0.03), (ENDS, 0.2), (fd.Dirichlet(0), 0.03)], ids=str
)
def test_a_flux_formula_that_means_an_inner_surface_is_named(comm, boundary, width):
    problem = fd.Problem(fd.mesh.square(comm, 20), 0.7, 1, boundary=boundary)
    with pytest.warns(UserWarning, match="also holds inside the mesh.*between"):
        flux(problem, lambda x: np.abs(x[0] - 0.5) < width)


def test_a_flux_formula_for_a_part_of_the_boundary_is_not(comm):
    problem = fd.Problem(fd.mesh.square(comm, 10), 1, 0, boundary=ENDS)
    for edge in (0.5, 0.93, 1 - 1e-9):
        assert flux(problem, lambda x, edge=edge: x[0] > edge, [9]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("velocity", "message"),
    [
        (lambda x: [1, 0.2 * x[1]], "has a divergence, of 18"),
        ([1, 0.1], "enters through a boundary with no inflow condition, by 8"),
    ],
    ids=["divergence", "wall"],
)
def test_a_flow_that_breaks_the_balance_is_named(comm, velocity, message):
    keys = {"velocity": velocity, "boundary": fd.Inflow(1, on="xmin")}
    with pytest.warns(UserWarning, match=message):
        flux(fd.Problem(fd.mesh.square(comm, 8), 0.8, 0, **keys), "xmax")


def test_a_vortex_and_a_radial_flow_are_not(comm):
    mesh = fd.mesh.square(comm, 8)
    x, y = ufl.SpatialCoordinate(mesh)
    vortex = ufl.curl(ufl.sin(np.pi * x) * ufl.sin(np.pi * y))
    stirred = fd.Problem(mesh, 0.8, x, velocity=vortex, boundary=fd.Neumann())
    assert fd.analysis.integral(fd.solve(stirred, [1])[0]) == pytest.approx(0.5, rel=1e-6)
    ring = fd.mesh.interval(comm, 8, bounds=[1, 2])
    keys = {"velocity": lambda x: 1 / x[0], "boundary": fd.Inflow(1, on="xmin")}
    injected = fd.Problem(ring, 1, 0, coordinates="cylindrical", **keys)
    assert flux(injected, "xmax", [200]) == pytest.approx(2 * np.pi, rel=1e-6)


def test_an_undershoot_is_named_unless_the_data_are_negative_too(comm):
    def column(value):
        keys = {"velocity": 1, "diffusivity": 0.026, "boundary": fd.Dirichlet(value, on="xmin")}
        return fd.solve(fd.Problem(fd.mesh.interval(comm, 20), 1, 0, **keys), [0.001, 0.3])

    with pytest.warns(UserWarning, match=r"u falls to -0\.\d+ at t = 0\.001.*tolerance"):
        column(1)
    assert column(fd.Signal(lambda t: np.cos(15 * t))).profile().u.min() < -0.2
