from dataclasses import replace

import numpy as np
import pymittagleffler
import pytest

import fracdolfinx as fd

PROBES = np.array([[0.1], [0.3], [0.5]])
TIMES = np.geomspace(0.005, 2, 16)


def series(alpha, scale, times=TIMES, reaction=0):
    """The readings for v = 1 on the unit interval, from its sine series."""
    waves = np.pi * np.arange(1, 400, 2)
    rates = np.outer(np.power(times, alpha), scale * waves**2 + reaction)
    decay = np.real(pymittagleffler.mittag_leffler(-rates.ravel(), alpha, 1)).reshape(rates.shape)
    return decay * (4 / waves) @ np.sin(np.outer(waves, PROBES))


@pytest.fixture
def problem(comm):
    return fd.Problem(fd.mesh.interval(comm, 200), 0.5, 1)


@pytest.mark.parametrize(
    ("alpha", "scale", "guess"), [(0.2, 30, 1), (0.5, 0.01, 0.05), (0.8, 1, 0.2), (0.95, 0.2, 0.1)]
)
def test_exact_data_give_the_truth_from_far_off(problem, alpha, scale, guess):
    result = fd.analysis.fit(replace(problem, alpha=guess), PROBES, TIMES, series(alpha, scale))
    assert result.alpha == pytest.approx(alpha, abs=1e-3)
    assert result.diffusivity_scale == pytest.approx(scale, rel=5e-3)
    assert result.residual < 1e-4


@pytest.mark.parametrize("method", [fd.Krylov(petsc_options={"pc_type": "gamg"}), fd.Spectral(3)])
@pytest.mark.parametrize("boundary", [fd.Dirichlet(lambda x: x[1], on=lambda x: x[0] == 0), []])
@pytest.mark.filterwarnings("ignore:u falls to")
def test_fitted_values_are_those_of_a_solve(comm, method, boundary):
    probes = [[0.3, 0.4], [0.8, 0.9]]
    guess = fd.Problem(
        fd.mesh.square(comm, 8),
        0.3,
        fd.Points([0.5, 0.5]),
        source=1,
        diffusivity=1e3,
        boundary=boundary,
    )
    solution = fd.solve(replace(guess, alpha=0.7, diffusivity=0.1), TIMES)
    values = np.array([fd.analysis.Probes(u.function_space, probes)(u) for u in solution])
    result = fd.analysis.fit(guess, probes, TIMES, values, method=method)
    assert (result.alpha, result.diffusivity_scale) == pytest.approx((0.7, 1e-4), rel=1e-6)
    np.testing.assert_allclose(result.fitted, values, atol=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(("alpha", "scale"), [(0.39, 0.13), (0.27, 0.04), (0.87, 0.02)])
def test_local_minima_of_a_pulse_are_left_behind(comm, alpha, scale):
    pulse = fd.Separable(lambda t: t < 0.2, fd.Points([0.3]))
    guess, times = fd.Problem(fd.mesh.interval(comm, 40), 0.95, 0, source=pulse), TIMES[5::2]
    solution = fd.solve(replace(guess, alpha=alpha, diffusivity=scale), times)
    values = [fd.analysis.Probes(u.function_space, [[0.6]])(u) for u in solution]
    result = fd.analysis.fit(guess, [[0.6]], times, values)
    assert (result.alpha, result.diffusivity_scale) == pytest.approx((alpha, scale), rel=1e-4)


def test_either_parameter_can_be_fixed(problem):
    result = fd.analysis.fit(problem, PROBES, TIMES, series(0.5, 3), fix="alpha")
    assert (result.alpha, result.standard_errors["alpha"]) == (0.5, 0)
    assert result.diffusivity_scale == pytest.approx(3, rel=1e-3)
    reacting = replace(problem, reaction=4)
    result = fd.analysis.fit(
        reacting, PROBES, TIMES, series(0.8, 1, reaction=4), fix="diffusivity_scale"
    )
    assert (result.alpha, result.diffusivity_scale) == (pytest.approx(0.8, abs=1e-4), 1)


@pytest.mark.parametrize(
    "method", [None, pytest.param(fd.L1(120, grading="optimal"), marks=pytest.mark.serial)]
)
def test_problems_off_the_fast_path_are_solved_again(comm, method):
    problem = fd.Problem(fd.mesh.interval(comm, 60), 0.8, 1, reaction=2)
    times = TIMES[-8:]
    result = fd.analysis.fit(problem, PROBES, times, series(0.4, 0.2, times, 2), method=method)
    assert (result.alpha, result.diffusivity_scale) == pytest.approx((0.4, 0.2), rel=5e-3)


def test_order_repeats_gaps_and_time_zero(problem):
    values = series(0.6, 2) * np.random.default_rng(0).normal(1, 0.02, (16, 3))
    clean = fd.analysis.fit(problem, PROBES, TIMES, values)
    first, second = values.copy(), values.copy()
    first[:, 0] = second[:, 1:] = np.nan
    times, untidy = [*TIMES[::-1], 0, *TIMES], [*first[::-1], [1, 1, 1], *second]
    result = fd.analysis.fit(problem, PROBES, times, untidy)
    assert result.alpha == pytest.approx(clean.alpha, rel=1e-6)
    assert result.standard_errors == pytest.approx(clean.standard_errors, rel=1e-4)


def test_weights_silence_a_faulty_probe(problem):
    result = fd.analysis.fit(problem, PROBES, TIMES, series(0.7, 1) * [1, 5, 1], weights=[1, 0, 2])
    assert result.alpha == pytest.approx(0.7, abs=1e-3)


def test_doubts_are_spoken(problem):
    with pytest.warns(UserWarning, match="cannot tell alpha from the diffusivity"):
        result = fd.analysis.fit(problem, PROBES, [50, 50], series(0.5, 1, [50, 50]))
    assert abs(result.correlation) > 0.999
    with pytest.warns(UserWarning, match="alpha ends on a bound"):
        result = fd.analysis.fit(problem, PROBES, TIMES, series(1, 1, TIMES**1.3))
    assert result.alpha == pytest.approx(1, abs=1e-3)
    with pytest.warns(UserWarning) as spoken:
        fd.analysis.fit(problem, PROBES, TIMES, 4 * series(0.5, 1))
    assert "misses the readings" in str(spoken[0].message)
    with pytest.warns(UserWarning, match="hardly determine"):
        fd.analysis.fit(problem, [[0.0]], TIMES, np.zeros(16))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.ones((16, 2))}, "one column for each"),
        ({"times": -TIMES}, "not negative"),
        ({"times": 0 * TIMES}, "too few"),
        ({"weights": [1, 1]}, "one for each probe"),
        ({"weights": [1, -1, 1]}, "not negative"),
        ({"fix": "alfa"}, "Did you mean 'alpha'"),
        ({"probes": [[0.1], [0.2], [3]]}, "outside the mesh"),
    ],
)
def test_bad_input_is_refused(problem, change, message):
    arguments = {"probes": PROBES, "times": TIMES, "values": np.ones((16, 3)), **change}
    with pytest.raises(fd.InputError, match=message):
        fd.analysis.fit(problem, **arguments)
