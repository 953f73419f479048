"""Every stepping method against Krylov and manufactured solutions: its order and its error."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import fracdolfinx as fd

pytestmark = pytest.mark.serial

# With the error that the finer of the two runs must stay below.
METHODS = [
    (fd.L1(400), 3e-2),
    (fd.L1(200, grading="optimal"), 6e-3),
    (fd.L1(400, corrected=True), 2e-3),
    (fd.BDF(1, 80), 3e-2),
    (fd.BDF(2, 80), 4e-4),
    (fd.BDF(3, 80), 2e-5),
    (fd.BDF(4, 100), 1e-6),
]
IDS = ["l1", "graded", "corrected", "bdf1", "bdf2", "bdf3", "bdf4"]


def jump(x):
    return x[0] < 0.5


def interval(cells=16):
    return fd.mesh.interval(MPI.COMM_WORLD, cells)


def errors(solution, exact):
    pairs = zip(solution, exact, strict=True)
    return np.array([np.linalg.norm(u.x.array - v) / np.linalg.norm(v) for u, v in pairs])


def values(solution):
    return [u.x.array for u in solution]


def measure(problem, times, method, exact, space=None):
    """The observed order and the error, at each time, from the method's steps and twice as many."""
    methods = method, replace(method, steps=2 * method.steps)
    coarse, fine = (errors(fd.solve(problem, times, method=m, space=space), exact) for m in methods)
    return np.log2(coarse / fine), fine


@pytest.mark.parametrize(("method", "bound"), METHODS, ids=IDS)
@pytest.mark.parametrize("alpha", [0.5, 0.8, {1: 1, 0.5: 2}, {0.7: 1, 0.2: 3}], ids=str)
def test_every_method_has_its_declared_order_on_rough_data(method, bound, alpha):
    source = fd.Separable(lambda t: np.exp(t) + t, lambda x: x[0])
    problem = fd.Problem(interval(), alpha, jump, source=source)
    times = [0.0777, 0.7345, 1.0]  # between steps, and in the first tenth of them
    exact = values(fd.solve(problem, times, method=fd.Krylov(rtol=1e-12)))
    order, error = measure(problem, times, method, exact)
    np.testing.assert_allclose(order, method.convergence_order(alpha), atol=0.1)
    assert error.max() < bound


def test_declared_orders():
    orders = [method.convergence_order(0.3) for method, _ in METHODS]
    assert orders == pytest.approx([1, 1.7, 1.7, 1, 2, 3, 4])
    assert fd.L1(10, grading=1.25).convergence_order(0.3) == 1.25


@pytest.mark.parametrize(("method", "bound"), METHODS[::2], ids=IDS[::2])
@pytest.mark.parametrize("kind", ["boundary", "coefficients", "nonlinear"])
def test_orders_with_data_that_change_in_time(method, bound, kind):
    """u = (1 + t⁵)(1 + x) lies in the finite element space, so only the time error is left."""
    mesh, alpha = interval(4), 0.6
    t, x = fd.Time(mesh), ufl.SpatialCoordinate(mesh)[0]
    u = (1 + t**5) * (1 + x)
    source = 120 / math.gamma(6 - alpha) * t ** (5 - alpha) * (1 + x)
    options = {"source": source}
    if kind == "coefficients":
        k, c = 1 + t * x, ufl.sin(t)
        options = {"diffusivity": k, "reaction": c, "source": source - (k * u.dx(0)).dx(0) + c * u}
    if kind == "nonlinear":
        options = {"source": [source + u**3, fd.Nonlinear(lambda w, x, t: -(w**3))]}
    problem = fd.Problem(mesh, alpha, lambda x: 1 + x[0], boundary=fd.Dirichlet(u), **options)
    nodes = fd.solve(problem, [0])[0].function_space.tabulate_dof_coordinates()[:, 0]
    method = replace(method, steps=min(method.steps, 100))
    (order,), (error,) = measure(problem, [1.0], method, [2 * (1 + nodes)])
    # This solution is smooth, so L1 has its full order without help.
    expected = 2 - alpha if isinstance(method, fd.L1) else method.order
    assert order == pytest.approx(expected, abs=0.1)
    assert error < bound / 4


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"boundary": fd.Dirichlet(lambda x, t: x[0] * np.exp(t) + np.sin(3 * t))},
        {"diffusivity": lambda x, t: 1 + t + x[0] * np.sin(2 * t)},
    ],
    ids=["boundary", "diffusivity"],
)
def test_bdf_corrects_for_the_slopes_of_boundary_values_and_coefficients(order, options):
    problem = fd.Problem(interval(), 0.5, jump, **options)
    u = [fd.solve(problem, [0.3], method=fd.BDF(order, n))[0].x.array for n in (40, 80, 160)]
    changes = np.linalg.norm(np.diff(u, axis=0), axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("alpha", [0.001, 0.02, 0.1])
@pytest.mark.parametrize("given", [False, True])
def test_grading_that_would_underflow(alpha, given):
    problem = fd.Problem(interval(), alpha, jump)
    method = fd.L1(400, grading=(2 - alpha) / alpha if given else "optimal")
    exact = values(fd.solve(problem, [1e-4, 1], method=fd.Krylov(rtol=1e-13)))
    order, error = measure(problem, [1e-4, 1], method, exact)
    assert error.max() < 3e-5
    # As α → 0, the error N^(α−2) (1 − N^−α)/α tends to N⁻² ln N, whose slope here is 1.84.
    np.testing.assert_allclose(order, 2 - alpha, atol=0.35 if given else 0.2)


@pytest.mark.parametrize(
    ("grading", "times"), [(30, [1.0]), (2, [0.5, np.nextafter(0.5, 1), 0.5 + 1e-13, 1.0])]
)
def test_the_factors_of_a_tiny_step_do_not_freeze_the_solution(grading, times):
    problem = fd.Problem(interval(), 0.9, jump)
    exact = values(fd.solve(problem, times))
    assert errors(fd.solve(problem, times, method=fd.L1(2000, grading=grading)), exact).max() < 0.01


@pytest.mark.parametrize(("method", "bound"), METHODS[1:], ids=IDS[1:])
def test_outputs_many_decades_apart(method, bound):
    problem = fd.Problem(interval(64), 0.9, fd.Points([[0.3]]))
    times = [1e-12, 1e-6, 1e-3, 10.0, 1e6]
    exact = values(fd.solve(problem, times, method=fd.Krylov(rtol=1e-10)))
    assert errors(fd.solve(problem, times, method=method), exact).max() < 5 * bound


@pytest.mark.parametrize(("method", "bound"), METHODS, ids=IDS)
def test_estimated_error_is_the_true_one(method, bound):
    problem, times = fd.Problem(interval(), 0.5, jump), [0.0, 0.3456, 1.0]
    solution = fd.solve(problem, times, method=replace(method, estimate_error=True))
    plain = fd.solve(problem, times, method=method)
    true = errors(solution, values(fd.solve(problem, times, method=fd.Krylov(rtol=1e-13))))
    np.testing.assert_allclose(solution.report.error_estimates[1:], true[1:], rtol=0.15)
    assert errors(solution, values(plain)).max() == 0
    assert plain.report.error_estimates == [0, None, None]


def test_nonlinear_sources_against_ordinary_equations():
    """A constant start stays constant, and solves u′ = u(1 − u), or ∂ᵅu = u² in a series."""
    insulated = {"boundary": fd.Neumann(0)}
    logistic = fd.Nonlinear(lambda u, x, t: u * (1 - u))
    problem = fd.Problem(interval(4), 1, 0.1, source=logistic, **insulated)
    (order,), (error,) = measure(problem, [3], fd.BDF(2, 300), [np.full(5, 1 / (1 + 9 / np.e**3))])
    assert order == pytest.approx(2, abs=0.1) and error < 1e-5

    alpha, terms = 0.5, [0.1]
    for n in range(60):
        ratio = math.gamma(n * alpha + 1) / math.gamma(n * alpha + alpha + 1)
        terms.append(ratio * np.dot(terms, terms[::-1]))
    problem = replace(problem, alpha=alpha, source=fd.Nonlinear(lambda u, x, t: u * u))
    (order,), (error,) = measure(problem, [1], fd.L1(100, grading=3), [np.full(5, sum(terms))])
    assert order == pytest.approx(1.5, abs=0.1) and error < 1e-4
