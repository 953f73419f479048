"""Seeded simulations of fits, each linearised about the truth."""

from types import SimpleNamespace

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import fracdolfinx as fd
from fracdolfinx.fitting.optimisation.coordinates import Coordinates
from fracdolfinx.fitting.optimisation.descent import Descent, Optimum
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.statistics.assessment import Assessment
from fracdolfinx.fitting.statistics.ranking import p_value

pytestmark = pytest.mark.serial

TIMES = np.geomspace(0.03, 5, 30)
TRIALS = 200
# The correlation between neighbours, the power of the reading that the noise follows, and its
# size in the second series against the first.
NOISES = {
    "white": (0, 0, 1),
    "relative": (0, 1, 1),
    "unequal": (0, 0, 5),
    "correlated": (0.8, 0, 1),
}


def relaxation(alpha, rate):
    return np.real(mittag_leffler(-rate * np.outer([1, 0.3], TIMES**alpha).ravel(), alpha, 1))


def trials(alpha, noise):
    """The readings of two series with noise, the truth, and the Jacobian there."""
    correlation, power, ratio = NOISES[noise]
    clean, rng = relaxation(alpha, 1), np.random.default_rng(7)
    jacobian = (
        np.c_[clean - relaxation(alpha - 1e-6, 1), relaxation(alpha, 1 + 1e-6) - clean] / 1e-6
    )
    lags = np.abs(np.subtract.outer(*[np.arange(len(TIMES))] * 2))
    for _ in range(TRIALS):
        errors = rng.standard_normal((2, len(TIMES))) @ np.linalg.cholesky(correlation**lags).T
        values = clean + 0.005 * clean**power * (errors * [[1], [ratio]]).ravel()
        parts = zip("ab", values.reshape(2, -1), strict=True)
        yield Readings({n: fd.Measurements(TIMES, part) for n, part in parts}), clean, jacobian


def linear_fit(readings, clean, jacobian):
    """Its parameters are 1 at the truth."""
    shift = np.linalg.lstsq(jacobian, readings.values - clean)[0]
    coordinates = Coordinates({name: fd.Parameter(1) for name in "ak"[-len(shift) :]})
    descent = Descent(SimpleNamespace(rtol=0), coordinates, readings, None)
    return Assessment(descent, Optimum(shift, clean + jacobian @ shift, jacobian))


@pytest.mark.parametrize("noise", NOISES)
def test_intervals_cover_the_truth(noise):
    found = [e for t in trials(0.7, noise) for e in linear_fit(*t).result({}).parameters.values()]
    assert np.mean([e.interval[0] < 1 < e.interval[1] for e in found]) == pytest.approx(
        0.95, abs=0.03
    )
    plain = np.mean([abs(e.value - 1) < 2 * e.plain_standard_error for e in found])
    assert plain < 0.7 if noise == "correlated" else plain > 0.7


@pytest.mark.parametrize("noise", ["white", "correlated"])
@pytest.mark.parametrize(("below", "least", "most"), [(0, 0, 0.05), (0.04, 0.9, 1)])
def test_the_verdict_is_rarely_wrong(noise, below, least, most):
    verdicts = []
    for index, (readings, clean, jacobian) in enumerate(trials(1, noise)):
        if below and index == 30:
            break
        readings.values -= below * jacobian[:, 0]
        fractional = linear_fit(readings, clean, jacobian)
        classical = linear_fit(readings, clean, jacobian[:, 1:])
        is_below_one = fractional.optimum.point[0] < 0
        verdicts.append(is_below_one and p_value(fractional, classical, 0) < 0.05)
    assert least <= np.mean(verdicts) <= most


def test_plain_errors_are_the_textbook_ones():
    readings, clean, jacobian = next(trials(0.7, "white"))
    result = linear_fit(readings, clean, jacobian).result({})
    covariance = np.linalg.inv(jacobian.T @ jacobian) * result.rms**2 * 60 / 58
    errors = [each.plain_standard_error for each in result.parameters.values()]
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()))
