import mpmath
import numpy as np
import pytest
from scipy.special import erfcx, gamma

from fracdolfinx.fractional.relaxation import duhamel, relaxation, response
from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.errors import SolveError

pytestmark = pytest.mark.serial

EIGENVALUES = np.array([0, 0.3, 10, 1e4, 1e9])
TIMES = np.array([1e-6, 0.02, 0.5, 3])


def invert(transform, t):
    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, t))


def driven(orders, eigenvalues, times, function):
    return duhamel(orders, eigenvalues, times, Signal(function).convolution(times[-1]))


def test_several_orders_against_mpmath():
    orders = {1.0: 1.0, 0.4: 2.0}

    def p(s):
        return s + 2 * s ** mpmath.mpf(0.4)

    for row, t in enumerate(TIMES):
        free = [invert(lambda s, e=e: p(s) / s / (p(s) + e), t) for e in EIGENVALUES]
        forced = [invert(lambda s, e=e: 1 / s / (p(s) + e), t) for e in EIGENVALUES]
        np.testing.assert_allclose(relaxation(orders, EIGENVALUES, TIMES)[row], free, rtol=1e-10)
        np.testing.assert_allclose(response(orders, EIGENVALUES, TIMES)[row], forced, rtol=1e-11)


def test_growing_modes():
    eigenvalues = np.array([-5, -0.1, 2])
    expected = erfcx(np.outer(TIMES**0.5, eigenvalues))
    np.testing.assert_allclose(relaxation({0.5: 1}, eigenvalues, TIMES), expected, rtol=1e-11)
    with pytest.raises(SolveError, match="overflows"):
        relaxation({0.1: 1}, eigenvalues, TIMES)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95, 1])
def test_duhamel_gives_a_manufactured_mode(alpha):
    for power in (alpha, 1.3, 3):
        for eigenvalue in (-0.9, *EIGENVALUES):

            def amplitude(t, q=power, e=eigenvalue):
                return gamma(q + 1) / gamma(q + 1 - alpha) * t ** (q - alpha) + e * t**q

            values = driven({alpha: 1}, np.array([eigenvalue]), TIMES, amplitude)
            np.testing.assert_allclose(values[:, 0], TIMES**power, rtol=1e-10)


@pytest.mark.parametrize("alpha", [0.1, 0.8])
def test_duhamel_finds_a_short_pulse(alpha):
    start, stop = 1 / np.pi, 1 / np.pi + 1e-3
    times = np.array([0.1, start, stop, stop + 1e-4, 1])

    def step(delay):
        scale = np.maximum(times - delay, 0)[:, None] ** alpha
        return scale * mittag_leffler(-scale * EIGENVALUES, alpha, alpha + 1)

    values = driven({alpha: 1}, EIGENVALUES, times, lambda t: 1.0 * ((t > start) & (t < stop)))
    weight = 1 + EIGENVALUES
    np.testing.assert_allclose(values * weight, (step(start) - step(stop)) * weight, atol=1e-10)


def test_duhamel_follows_fast_oscillation():
    rate, omega = EIGENVALUES, 300
    t = TIMES[:, None]
    expected = rate * np.sin(omega * t) - omega * (np.cos(omega * t) - np.exp(-rate * t))
    values = driven({1: 1}, rate, TIMES, lambda t: np.sin(omega * t))
    np.testing.assert_allclose(values, expected / (rate**2 + omega**2), atol=1e-12)
