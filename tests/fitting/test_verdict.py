"""Seeded trials of the verdict: the whole search and ranking, on a slab's closed form.

Run as a script, it prints the manual's table.
"""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.fitting.fitter import Fitted, Fitter
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.rivals import verdict, with_rivals
from fracdolfinx.fitting.statistics.ranking import rank

pytestmark = pytest.mark.serial

TIMES = np.geomspace(1e-3, 100, 40)
TRUTHS = {
    "classical": {},
    "fractional, 0.5": {"order": 0.5},
    "fractional, 0.9": {"order": 0.9},
    "exchange": {"capacity": 0.5, "rate": 0.1},
}
# Weideman and Trefethen's parabola, on which the trapezoidal rule inverts a Laplace transform.
ANGLES = (np.arange(12) + 0.5) * np.pi / 12
NODES = 24 * (0.1309 - 0.1194 * ANGLES**2 + 0.25j * ANGLES)
WEIGHTS = 2 * np.exp(NODES) * (0.25j - 0.2388 * ANGLES) / NODES


def released(times, D=0.3, order=1, capacity=0, rate=1):
    s = NODES / times[:, None]
    root = np.sqrt(s**order * (1 + capacity * rate / (s + rate)) / D)
    return ((np.tanh(root) / root) @ WEIGHTS).imag


class ClosedForm:
    """Stands in for a model, and for the setup that a rival changes."""

    rtol, effort, is_costly, shortfalls = 1e-8, 1, False, ()

    def __init__(self, series, variant):
        self.series, self.variant = series, variant

    def trial(self, values, series):
        terms = self.variant(self, values) if self.variant else {"order": values["order"]}
        return released(series["u"].times, values["D"], **terms)

    def __call__(self, values):
        return self.trial(values, self.series)

    def classical(self, exchange=None):
        return exchange or {}

    def improve(self, *_):
        return False

    refine = improve


class ClosedFormFitter(Fitter):
    def __init__(self, readings):
        super().__init__([], readings, {}, SimpleNamespace(listener=lambda _: lambda *_: None))

    def model(self, values, variant=None):
        return ClosedForm(self.readings.series, variant)


def three_fits(truth, correlation, seed, times=TIMES):
    lags = np.abs(np.subtract.outer(*[np.arange(len(times))] * 2))
    noise = np.linalg.cholesky(correlation**lags) @ np.random.default_rng(seed).normal(
        size=len(times)
    )
    values = released(times, **truth) + 0.005 * noise
    fitter = ClosedFormFitter(Readings({"u": fd.Measurements(times, values)}))
    parameters = {"order": fd.Parameter(0.8, min=0.01, max=1), "D": fd.Parameter(1, min=0)}
    model, guess = fitter.model({}), {"order": 0.8, "D": 1}
    first = Fitted(model, fitter.optimise("fractional", model, parameters, [guess]))
    classical = fitter.model({}, lambda setup, _: setup.classical())
    fitted = with_rivals(fitter, first, classical, {"order": True}, "")
    return fitted, {name: each.fit.result({}) for name, each in fitted.items()}


def named(truth, correlation, trials):
    results = (three_fits(TRUTHS[truth], correlation, seed)[1] for seed in range(trials))
    return Counter(rank(each, 0).best for each in results)


def test_the_closed_form_is_the_slabs_series():
    rates = 0.3 * (np.pi * (np.arange(2000) + 0.5)) ** 2
    series = 1 - np.exp(-np.outer(TIMES, rates)) @ (0.6 / rates)
    np.testing.assert_allclose(released(TIMES), series, atol=1e-9)


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.parametrize("truth", ["classical", "fractional, 0.5", "exchange"])
def test_the_true_model_is_named(truth, correlation):
    assert named(truth, correlation, 5)[truth.partition(",")[0]] >= 5 - bool(correlation)


@pytest.mark.parametrize("seed", range(6))
def test_the_exchange_fit_is_as_good_as_the_truth(seed):
    capacity, rate = 10 ** np.random.default_rng(seed).uniform([-1, -2], [1.5, 1.5])
    truth = {"capacity": capacity, "rate": rate}
    fit = three_fits(truth, 0, seed)[0]["exchange"].fit
    assert fit.misfit <= fit.readings.misfit(released(TIMES, **truth))


def test_the_span_that_is_advised_does_tell_two_models_apart():
    fitted, results = three_fits({"order": 0.7}, 0, 3, np.geomspace(0.3, 1.5, 10))
    words = verdict(ranking := rank(results, 0), fitted, results, "h")
    assert {ranking.best, *ranking.ties} == {"fractional", "exchange"}
    start, _, end, unit = words.partition("about t = ")[2].split()[:4]
    times = np.geomspace(float(start), float(end), int(10 * np.log10(float(end) / float(start))))
    wider = rank(three_fits({"order": 0.7}, 0, 1, times)[1], 0)
    assert (unit, wider.best, wider.ties) == ("h", "fractional", [])


if __name__ == "__main__":
    for truth in TRUTHS:
        for correlation in (0, 0.8):
            print(truth, correlation, dict(named(truth, correlation, 100)), flush=True)
