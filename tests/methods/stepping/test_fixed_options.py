"""Fixed steps on the whole equation, on given grids, and with breaks and poles in the data."""

import math

import numpy as np
import pytest

import fracdolfinx as fd

OBSERVE = [fd.Observation("mean", mean=True), fd.Observation("out", flux="xmin")]


def mode(comm, alpha, **terms):
    """A problem whose solution is flat in space, and solves 𝒟u + u = source."""
    mesh = fd.mesh.interval(comm, 2)
    return fd.Problem(mesh, alpha, **{"initial": 1, **terms}, reaction=1, boundary=fd.Neumann(0))


def values(problem, times, method):
    return fd.solve(problem, times, method=method, observe=OBSERVE[0]).observations["mean"]


@pytest.mark.parametrize(
    ("make", "order", "bound"),
    [
        pytest.param(lambda n: fd.L1(n, grading="optimal"), 1.2, 4e-3, id="l1"),
        pytest.param(lambda n: fd.BDF(3, n), 3, 3e-6, id="bdf3", marks=pytest.mark.ranks),
        pytest.param(lambda n: fd.Alikhanov(n, grading="optimal"), 1.7, 3e-4, id="alikhanov"),
    ],
)
def test_all_terms_of_the_equation_converge_to_krylovs_answer(comm, make, order, bound):
    problem = fd.Problem(
        fd.mesh.interval(comm, 8),
        lambda x: np.where(x[0] < 0.5, 0.8, 0.3),
        lambda x: x[0] < 0.3,
        diffusivity=0.3,
        storage=lambda x: 1 + x[0],
        velocity=1,
        drift=lambda x: -x[0],
        tempering=2,
        boundary=fd.Dirichlet(fd.Separable(np.cos, 1), on="xmin"),
    )
    right, coarse, fine = (
        fd.solve(problem, [0.777, 1], method=method, observe=OBSERVE).observations
        for method in (fd.Krylov(rtol=1e-9), make(80), make(160))
    )
    for name in ("mean", "out"):
        errors = [np.abs(run[name] / right[name] - 1).max() for run in (coarse, fine)]
        assert math.log2(errors[0] / errors[1]) > order - 0.15
        assert errors[1] < bound


@pytest.mark.serial
@pytest.mark.parametrize(("grading", "order"), [(1, 1), (1.5, 1.5), ("optimal", 2)])
def test_alikhanovs_scheme_has_its_order(comm, grading, order):
    methods = [fd.Alikhanov(steps, grading=grading) for steps in (400, 800)]
    errors = [values(mode(comm, 0.6), [1], m)[0] - fd.mittag_leffler(-1, 0.6) for m in methods]
    assert methods[0].convergence_order(0.6) == order
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert abs(errors[1]) < 0.3 / 800**order


@pytest.mark.serial
def test_a_single_run_shows_the_published_order_of_the_largest_error(comm):
    def largest_error(steps):
        method = fd.L1(steps, grading=2, single_run=True)
        times = method.step_times(1, 0.4)
        np.testing.assert_allclose(times, (np.arange(1, steps + 1) / steps) ** 2)
        exact = fd.mittag_leffler(-(times**0.4), 0.4)
        return np.abs(values(mode(comm, 0.4), times, method) - exact).max()

    assert math.log2(largest_error(128) / largest_error(256)) == pytest.approx(2 * 0.4, abs=0.04)


@pytest.mark.serial
def test_a_given_grid_is_the_one_that_is_stepped(comm):
    alpha, grid = 0.7, np.append(0, np.cumsum(10 ** np.random.default_rng(3).uniform(-4, -1, 90)))
    y = [1.0]
    for n in range(1, len(grid)):
        powers = (grid[n] - grid[: n + 1]) ** (1 - alpha) / math.gamma(2 - alpha)
        g = -np.diff(powers) / np.diff(grid[: n + 1])
        y.append((g[-1] * y[-1] - g[:-1] @ np.diff(y)) / (g[-1] + 1))
    times = [grid[1], (grid[50] + grid[51]) / 2, grid[80]]
    first, between, last = values(mode(comm, alpha), times, fd.L1(grid=grid))
    np.testing.assert_allclose([first, last], [y[1], y[80]], rtol=1e-10)
    assert y[51] < between < y[50]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "steps"),
        ({"grid": [0.2, 0.1]}, "0.1 follows 0.2"),
        ({"grid": "fine"}, "list of times"),
        ({"grid": [0.5, 1], "grading": 2}, "Leave out"),
        ({"grid": [0.25, 0.5]}, "ends at 0.5"),
    ],
)
def test_a_bad_grid_is_refused(comm, options, cause):
    with pytest.raises(fd.InputError, match=cause):
        fd.evolve(mode(comm, 0.5), [1], method=fd.L1(**options))


@pytest.mark.serial
def test_a_break_inside_a_step_gets_a_warning(comm):
    pulse = fd.Table([0, 0.25, 0.3125], [0, 1, 0], steps=True)
    problem = mode(comm, 0.5, source=fd.Separable(pulse, 1))
    values(problem, [1], fd.BDF(2, 32))
    values(problem, [1], fd.Alikhanov(grid=[0.25, 0.3125, 1]))
    with pytest.warns(UserWarning, match="inside a step, first at t = 0.3125"):
        values(problem, [1], fd.L1(20))


@pytest.mark.serial
@pytest.mark.parametrize("alpha", [0.1, 0.8])
@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (fd.L1(400), 1e-3),
        (fd.L1(400, grading="optimal"), 3e-3),
        (fd.L1(400, corrected=True), 3e-4),
        (fd.BDF(3, 400), 1e-6),
        (fd.Alikhanov(400, grading="optimal"), 3e-4),
    ],
)
def test_an_integrable_pole_in_the_source_works(comm, alpha, method, rtol):
    problem = mode(comm, alpha, initial=0, source=fd.Separable(lambda t: t**-0.5, 1))
    exact = math.gamma(0.5) * fd.mittag_leffler(-1, alpha, alpha + 0.5)
    assert values(problem, [1], method)[0] == pytest.approx(exact, rel=rtol)
