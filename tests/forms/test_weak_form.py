"""Users' weak forms, against `Problem` and against closed forms."""

import math
import xml.etree.ElementTree as ET

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl import dot, dx, grad, inner

import fracdolfinx as fd

pytestmark = pytest.mark.ranks

TIMES = np.array([0.05, 0.4, 1.5])


def sine(x):
    return np.sin(np.pi * x[0])


def line(comm, start=sine):
    """u, v, x and t on cubic elements, and the dofs at both ends."""
    mesh = fd.mesh.interval(comm, 16)
    V = fem.functionspace(mesh, ("Lagrange", 3))
    u = fem.Function(V)
    u.interpolate(start)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    return u, ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0], fd.Time(mesh), ends


def middle(problem, **options):
    solution = fd.solve(problem, TIMES, observe=fd.Observation("u", point=0.5), **options)
    return solution.observations["u"], solution


def like(u, alpha, **keys):
    problem = fd.Problem(u.function_space.mesh, alpha, u, **keys)
    return middle(problem, space=fd.Galerkin(degree=3))[0]


@pytest.mark.parametrize("method", [None, fd.Spectral(), fd.Adaptive(), fd.BDF(3, 300)], ids=str)
def test_the_papers_equation_agrees_with_problem_and_keeps_the_start(comm, method):
    u, v, _, _, ends = line(comm, lambda x: x[0] < 0.4)
    start, wall = u.x.array.copy(), fem.dirichletbc(0.0, ends, u.function_space)
    form = fd.WeakForm(fd.Caputo(u, 0.5) * v * dx + inner(grad(u), grad(v)) * dx, u, bcs=[wall])
    found, solution = middle(form, method=method)
    np.testing.assert_allclose(found, like(u, 0.5), rtol=1e-7 if method is None else 3e-5)
    assert solution[-1].function_space is u.function_space and (u.x.array == start).all()


@pytest.mark.filterwarnings("ignore:.* falls to")
def test_pulses_in_the_load_and_the_boundary_value_stay_exact_in_time(comm):
    u, v, x, t, ends = line(comm)
    pulse = ufl.conditional(ufl.And(ufl.gt(t, 0.3), ufl.lt(t, 0.30001)), 1e5, 0)
    f = pulse * x + (ufl.sin(t) + x) * (2 + ufl.exp(-t)) / (1 + t) + ufl.exp(x - 2 * t)
    F = (
        (fd.Caputo(u, 0.7) + 2 * fd.Caputo(3 * u, 0.3) + 4 * u.dx(0) - f) * v + u.dx(0) * v.dx(0)
    ) * dx
    found, solution = middle(
        fd.WeakForm(F, u, fd.dirichletbc(ufl.min_value(t, 1) * x, ends, u.function_space))
    )
    source = [
        fd.Separable(lambda t: np.exp(-2 * t), ufl.exp(x)),
        fd.Separable(fd.Table([0, 0.3, 0.30001], [0, 1e5, 0], steps=True), x),
        fd.Separable(lambda t: np.sin(t) * (2 + np.exp(-t)) / (1 + t), 1),
        fd.Separable(lambda t: (2 + np.exp(-t)) / (1 + t), x),
    ]
    wall = fd.Dirichlet(fd.Separable(fd.Table([0, 1], [0, 1]), x))
    expected = like(u, {0.7: 1, 0.3: 6}, velocity=4, source=source, boundary=wall)
    assert solution.report.method["name"] == "krylov"
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_coefficient_in_time_and_a_moving_boundary_value_are_stepped(comm):
    # u = x + sin(x + t) solves ∂u/∂t − (1 + t) u″ = cos(x + t) + (1 + t) sin(x + t).
    u, v, x, t, ends = line(comm, lambda x: x[0] + np.sin(x[0]))
    f = ufl.cos(x + t) + (1 + t) * ufl.sin(x + t)
    F = ((fd.Caputo(u, 1) - f) * v + (1 + t) * u.dx(0) * v.dx(0)) * dx
    found, solution = middle(
        fd.WeakForm(F, u, [fd.dirichletbc(x + ufl.sin(x + t), ends, u.function_space)])
    )
    np.testing.assert_allclose(found, 0.5 + np.sin(0.5 + TIMES), rtol=2e-5)
    assert "by adaptive" in str(solution) and "coefficients that depend on t" in str(solution)


def test_the_memory_may_act_on_a_nonlinear_amount(comm):
    u, v, _, _, _ = line(comm, lambda x: 1 + 0 * x[0])
    F = ((fd.Caputo(u**2, 0.5) - 1) * v + u.dx(0) * v.dx(0)) * dx
    found, _ = middle(fd.WeakForm(F, u))
    np.testing.assert_allclose(found**2, 1 + TIMES**0.5 / math.gamma(1.5), rtol=2e-5)


def test_a_wave_starts_with_its_rate(comm):
    u, v, x, _, ends = line(comm)
    F = (fd.Caputo(u, 1.6) * v + u.dx(0) * v.dx(0)) * dx
    wall = fem.dirichletbc(0.0, ends, u.function_space)
    found, _ = middle(fd.WeakForm(F, u, [wall], initial_rate=2 * ufl.sin(np.pi * x)))
    z = -(np.pi**2) * TIMES**1.6
    expected = fd.mittag_leffler(z, 1.6) + 2 * TIMES * fd.mittag_leffler(z, 1.6, 2)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_discontinuous_elements_with_an_interior_penalty(comm):
    mesh = meshes.create_unit_interval(comm, 12)
    u = fem.Function(fem.functionspace(mesh, ("DG", 3)))
    u.interpolate(lambda x: 1 + np.cos(np.pi * x[0]))
    v, n = ufl.TestFunction(u.function_space), ufl.FacetNormal(mesh)
    jumps = ufl.jump(u, n), ufl.jump(v, n)
    across = 400 * dot(*jumps) - dot(ufl.avg(grad(u)), jumps[1]) - dot(ufl.avg(grad(v)), jumps[0])
    F = (fd.Caputo(u, 0.8) * v + dot(grad(u), grad(v))) * dx + across * ufl.dS
    x = ufl.SpatialCoordinate(mesh)[0]
    found = fd.solve(
        fd.WeakForm(F, u), TIMES, observe=[u * dx, ufl.cos(np.pi * x) * v * dx]
    ).observations
    np.testing.assert_allclose(found["functional_1"], 1, rtol=1e-6)
    np.testing.assert_allclose(
        2 * found["functional_2"], fd.mittag_leffler(-(np.pi**2) * TIMES**0.8, 0.8), rtol=1e-5
    )


def test_stokes_flow_with_a_moving_wall_and_a_file_for_paraview(comm, folder):
    # The velocity (t y, 0) and the pressure 0 solve it; the side x = 1 is open.
    mesh = fd.mesh.square(comm, 3)
    parts = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    W = fem.functionspace(mesh, mixed_element(list(parts)))
    w, t, y = fem.Function(W), fd.Time(mesh), ufl.SpatialCoordinate(mesh)[1]
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    f = ufl.as_vector([y * t**0.5 / math.gamma(1.5), 0])
    F = (
        dot(fd.Caputo(u, 0.5) - f, v) + inner(grad(u), grad(v)) - p * ufl.div(v) + q * ufl.div(u)
    ) * dx
    facets = meshes.locate_entities_boundary(
        mesh, 1, lambda x: (x[0] < 1e-9) | (x[1] * (1 - x[1]) < 1e-9)
    )
    walls = fd.dirichletbc([t * y, 0], fem.locate_dofs_topological(W.sub(0), 1, facets), W.sub(0))
    observe = [
        fd.Observation("speed", functional=u[0] * dx, rate=True),
        fd.Observation("p", functional=p * dx),
    ]
    solution = fd.solve(fd.WeakForm(F, w, [walls]), TIMES, observe=observe)
    np.testing.assert_allclose(solution.observations["speed"], 0.5, rtol=1e-5)
    np.testing.assert_allclose(solution.observations["p"], 0, atol=1e-6)
    assert solution.report.method["name"] == "krylov"
    with pytest.raises(fd.InputError, match="scalar Lagrange"):
        solution.profile()
    fd.io.write_fields(solution, folder / "flow.pvd")
    comm.Barrier()
    listed = ET.parse(folder / "flow.pvd").findall(".//DataSet")
    assert [float(each.get("timestep")) for each in listed] == TIMES.tolist()
    fields = [ET.parse(each).find(".//*[@Name='u_0']") for each in folder.glob("flow_p*2.vtu")]
    speeds = np.concatenate([np.array((each.text or "").split(), float) for each in fields])
    assert speeds.max() == pytest.approx(TIMES[-1], rel=1e-5)


def test_the_pressure_of_an_enclosed_flow_is_fixed_at_one_dof(comm):
    # The pressure takes up a force that is a gradient, and nothing moves.
    mesh = fd.mesh.square(comm, 3)
    parts = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    W = fem.functionspace(mesh, mixed_element(list(parts)))
    w, x = fem.Function(W), ufl.SpatialCoordinate(mesh)[0]
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = (
        dot(fd.Caputo(u, 0.5), v) + inner(grad(u), grad(v)) - p * ufl.div(v) + q * ufl.div(u) - v[0]
    ) * dx
    facets = meshes.locate_entities_boundary(mesh, 1, lambda x: x[0] < 2)
    walls = fd.dirichletbc([0, 0], fem.locate_dofs_topological(W.sub(0), 1, facets), W.sub(0))
    with pytest.warns(UserWarning, match="part 1 of its space only up to a constant"):
        solution = fd.solve(
            fd.WeakForm(F, w, [walls]), [1], observe={"slope": 12 * p * (x - 0.5) * dx}
        )
    assert solution.observations["slope"] == pytest.approx(1, rel=1e-7)


def test_components_of_a_vector_have_their_own_orders_and_conditions(comm):
    V = fem.functionspace(fd.mesh.interval(comm, 16), ("Lagrange", 3, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.array([sine(x), sine(x)]))
    F = (fd.Caputo(u[0], 0.3) * v[0] + fd.Caputo(u[1], 0.9) * v[1] + inner(grad(u), grad(v))) * dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    form = fd.WeakForm(F, u, [fd.dirichletbc([0, 0], ends, V)], petsc_options={"pc_type": "lu"})
    solution = fd.solve(form, TIMES, observe={"0.3": u[0] * dx, "0.9": u[1] * dx})
    assert solution.report.method["petsc_options"] == {"pc_type": "lu"}
    for alpha in (0.3, 0.9):
        expected = 2 / np.pi * fd.mittag_leffler(-(np.pi**2) * TIMES**alpha, alpha)
        np.testing.assert_allclose(solution.observations[str(alpha)], expected, rtol=1e-5)


def test_a_fit_takes_a_function_that_returns_a_form(comm):
    u, v, _, _, ends = line(comm)
    wall, k = fem.dirichletbc(0.0, ends, u.function_space), fem.Constant(u.function_space.mesh, 1.0)

    def model(order, diffusivity):
        k.value = diffusivity
        return fd.WeakForm((fd.Caputo(u, order) * v + k * u.dx(0) * v.dx(0)) * dx, u, [wall])

    times = np.geomspace(1e-3, 1e2, 25)
    noise = 1 + 1e-3 * np.random.default_rng(1).standard_normal(len(times))
    readings = 2 / np.pi * fd.mittag_leffler(-0.3 * np.pi**2 * times**0.5, 0.5) * noise
    parameters = {"order": fd.Parameter(0.8, min=0.1, max=1), "diffusivity": fd.Parameter(1, min=0)}
    result = fd.fit(
        model, parameters, {"held": fd.Measurements(times, readings)}, observe={"held": u * dx}
    )
    assert result.values == pytest.approx({"order": 0.5, "diffusivity": 0.3}, rel=5e-3)
    assert result.best == "fractional"


def test_what_cannot_be_treated_is_refused_with_the_way_to_write_it(comm):
    u, v, x, t, ends = line(comm)
    V = u.function_space
    other, memory, trial = fem.Function(V), fd.Caputo(u, 0.5), ufl.TrialFunction(V)
    form = fd.WeakForm(memory * v * dx, u)

    def solve(F, bcs=()):
        return fd.solve(fd.WeakForm(F, u, bcs), [1])

    faults = {
        "no Caputo derivative": lambda: solve(u * v * dx),
        "not a TrialFunction": lambda: fd.Caputo(trial, 0.5),
        "must be a Function": lambda: solve((memory + trial) * v * dx),
        "0 < alpha < 2": lambda: fd.Caputo(u, 2),
        "cannot be nested": lambda: fd.Caputo(memory, 0.5),
        "cannot take": lambda: fd.Caputo(x, 0.5),
        "does not act on u": lambda: solve(fd.Caputo(other, 0.5) * v * dx),
        "linear in each Caputo": lambda: solve(memory**2 * v * dx),
        "neither u nor t": lambda: solve(u * memory * v * dx),
        "Move such a factor": lambda: solve((1 + t) * memory * v * dx),
        "all terms on one side": lambda: solve(memory * v * dx == v * dx),
        "needs a test function": lambda: solve(memory * dx),
        "NaN or infinite": lambda: solve((memory + ufl.ln(x - 2)) * v * dx),
        "Use fd.dirichletbc": lambda: solve(form.F, [fem.dirichletbc(t, ends, V)]),
        "another space": lambda: solve(form.F, [fem.dirichletbc(0.0, ends, V.clone())]),
        "has the shape": lambda: fd.dirichletbc([t, t], ends, V),
        "bcs cannot hold": lambda: solve(form.F, [fd.Dirichlet(0)]),
        "must be a functional that is linear": lambda: fd.solve(form, [1], observe=u**2 * dx),
        "only a WeakForm takes": lambda: fd.solve(fd.Problem(V.mesh, 1, 1), [1], observe=u * dx),
        "brings its own space": lambda: fd.solve(form, [1], space=fd.LumpedMass()),
        "WeakForm keeps its mesh": lambda: fd.solve(form, [1], tolerance=1e-3),
        "keeps its mesh": lambda: fd.solve(form, [1], space_error=True),
    }
    for message, fault in faults.items():
        with pytest.raises(fd.InputError, match=message):
            fault()
