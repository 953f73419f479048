import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.support.errors import InputError

pytestmark = pytest.mark.serial


def reference(x, alpha, beta):
    """E(−x) by mpmath: the asymptotic series far out, and Talbot's inversion before that."""
    with mpmath.workdps(60):
        a, b = mpmath.mpf(alpha), mpmath.mpf(beta)
        if x > 1e3:
            terms = ((-1 / mpmath.mpf(x)) ** k * mpmath.rgamma(b - a * k) for k in range(1, 20))
            return float(-mpmath.fsum(terms))
        return float(mpmath.invertlaplace(lambda s: s ** (a - b) / (s**a + x), 1, degree=90))


@pytest.mark.parametrize("alpha", [1e-3, 0.1, 0.5, 0.51, 0.75, 0.95, 0.999, 1 - 1e-9])
def test_agrees_with_mpmath_on_the_negative_axis(alpha):
    rng = np.random.default_rng(7)
    x = np.concatenate([[1e-12, 1e14], 10 ** rng.uniform(-2, 2, 4), 10 ** rng.uniform(3, 14, 4)])
    for beta in (1, alpha, alpha + 1):
        expected = [reference(value, alpha, beta) for value in x]
        np.testing.assert_allclose(mittag_leffler(-x, alpha, beta), expected, rtol=1e-11)


def power_series(z, alpha, beta):
    with mpmath.workdps(40 + int(abs(z) ** (1 / alpha))):
        count = int((100 + 4 * abs(z) ** (1 / alpha)) / alpha)
        a, z = mpmath.mpf(alpha), mpmath.mpf(z)
        return float(mpmath.fsum(z**k * mpmath.rgamma(a * k + beta) for k in range(count)))


@pytest.mark.parametrize("seed", range(1, 11))
def test_agrees_with_the_power_series_for_any_orders(seed):
    rng = np.random.default_rng(seed)
    alpha = rng.choice([1, 2, 3, *rng.uniform(0.4, 1, 3), *rng.uniform(1, 5, 2)])
    beta = rng.choice([1, 2, alpha, *rng.uniform(0, 2, 2), rng.uniform(2, 15)])
    sizes = np.array([1e-15, rng.uniform(0, 3), rng.uniform(3, 100), 101 + 3 * beta]) ** alpha
    z = np.append(sizes, -sizes)
    expected = [power_series(each, alpha, beta) for each in z]
    np.testing.assert_allclose(mittag_leffler(z, alpha, beta), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((1, 3, 1), 1.168058),
        ((1e-17, 1, 2), 1),
        ((1e-12, 1, 2), 1),
        ((1e-3, 1, 20), 8.221046e-18),
        ((712, 1, 3), np.exp(712 - 2 * np.log(712))),
        ((-1e30, 2, 1), float(mpmath.cos(mpmath.sqrt(mpmath.mpf(1e30), prec=200)))),
        ((-1e300, 0.01, 0.005), 1e-300 / float(mpmath.gamma(-0.005))),
        ((5, 1, 1e6), 0),
    ],
)
def test_values_far_from_the_solvers_range(arguments, expected):
    assert mittag_leffler(*arguments) == pytest.approx(expected, rel=1e-6, abs=0)


def test_closed_forms():
    x = np.geomspace(1e-10, 1e14, 400)
    np.testing.assert_allclose(mittag_leffler(-x, 0.5), erfcx(x), rtol=1e-12)
    np.testing.assert_allclose(mittag_leffler(-x, 1), np.exp(-x), rtol=1e-14)
    np.testing.assert_allclose(mittag_leffler(-x, 1, 2), -np.expm1(-x) / x, rtol=1e-11)
    z = np.linspace(0, 5, 20)
    np.testing.assert_allclose(mittag_leffler(z, 0.5), erfcx(-z), rtol=1e-11)
    np.testing.assert_allclose(mittag_leffler(-(z**2), 2), np.cos(z), atol=1e-12)


def test_recurrence_in_beta():
    rng = np.random.default_rng(1)
    for alpha, beta in rng.uniform(0.1, 1, (20, 2)):
        z = -rng.uniform(0, 30, 10)
        raised = z * mittag_leffler(z, alpha, alpha + beta) + 1 / float(mpmath.gamma(beta))
        np.testing.assert_allclose(mittag_leffler(z, alpha, beta), raised, atol=1e-11)


def test_shapes_and_limits():
    assert mittag_leffler(np.zeros((2, 3)), 0.3).tolist() == [[1] * 3] * 2
    assert isinstance(mittag_leffler(-1, 0.3), float)
    assert mittag_leffler([], 0.3).shape == (0,)
    limits = mittag_leffler([-np.inf, np.inf, 1e6, np.nan], 0.5)
    np.testing.assert_array_equal(limits, [0, np.inf, np.inf, np.nan])


@pytest.mark.parametrize("arguments", [(1, 0), (1, 0.5, -1), (1j, 0.5), ("1", 0.5), (1, np.nan)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        mittag_leffler(*arguments)
