"""Lags, and readings that are means over an interval."""

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.fitting.models.sampling import Sampling

TIMES = np.linspace(0.2, 3, 15)


def sampled(function, series, lag=0, breaks=()):
    sampling = Sampling(series, lag, np.array(breaks))
    return sampling.readings(function(sampling.times)[:, None], np.zeros(len(series), int))


def test_an_interval_starts_at_the_reading_before_even_if_that_is_lost():
    series = fd.Measurements([3, 1, 2.5, 0, 3], [1, 1, np.nan, 1, 2], interval=True)
    assert series.intervals.tolist() == [0, 1, 0.5, 0.5]
    with pytest.raises(fd.InputError, match="negative"):
        fd.Measurements([1], [1], interval=-1)


@pytest.mark.parametrize("power", [-0.5, -0.2, 0.3, 1])
@pytest.mark.parametrize("seed", range(3))
def test_means_of_the_powers_that_follow_a_break(power, seed):
    rng = np.random.default_rng(seed)
    times, (lag, jump, length) = np.sort(rng.uniform(0, 4, 9)), rng.uniform(0.1, 1, 3)
    series = fd.Measurements(times, times, interval=length if seed else True)

    def after(t, power):
        return sum(np.where(s > 0, np.abs(s + (s == 0)) ** power, 0) for s in (t, t - jump))

    ends = after(times - lag, power + 1), after(times - lag - series.intervals, power + 1)
    exact = (ends[0] - ends[1]) / (power + 1) / series.intervals
    found = sampled(lambda t: after(t, power), series, lag, [jump])
    np.testing.assert_allclose(found, exact, atol=1e-4 * exact.max())


@pytest.mark.ranks
def test_a_lag_is_fitted_from_collected_fractions(comm):
    def model(rate, lag):
        problem = fd.Problem(mesh, 1, 1, reaction=rate, boundary=fd.Neumann(0))
        return problem, fd.Observation("u", mean=True, lag=lag)

    def integral(t):
        return np.where(t > 0, (1 - np.exp(-2 * t)) / 2, t)

    mesh, means = fd.mesh.interval(comm, 3), np.diff(integral(np.r_[0, TIMES] - 0.33)) / 0.2
    data = {"u": fd.Measurements(TIMES, means, interval=True)}
    result = fd.fit(model, {"rate": fd.Parameter(1, min=0), "lag": fd.Parameter(0)}, data)
    assert result.values == pytest.approx({"rate": 2, "lag": 0.33}, rel=1e-5)
    assert (result.best, result.verdict, result.exchange) == (None, "", None)
