import math

import mpmath
import numpy as np
import pytest

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.stepping.exponentials import Exponentials
from fracdolfinx.methods.stepping.fixed.alikhanov import AlikhanovWeights
from fracdolfinx.methods.stepping.fixed.bdf import BDFWeights
from fracdolfinx.methods.stepping.fixed.grids import make_grid
from fracdolfinx.methods.stepping.fixed.history import History
from fracdolfinx.methods.stepping.fixed.l1 import L1Weights

pytestmark = pytest.mark.serial


def derivatives(history, increments):
    rows = []
    for increment in increments:
        rows.append(history.next_step().at(history.value + increment))
        history.append(history.value + increment)
    return np.array(rows)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-12])
def test_sum_of_exponentials_meets_its_tolerance(rtol):
    random = np.random.default_rng(1)
    for alpha in [1e-6, 0.01, 0.999999, *random.random(20)]:
        shortest, longest = np.sort(10 ** random.uniform(-12, 8, 2))
        rule = Exponentials.covering(shortest, longest, rtol)
        t = np.geomspace(shortest, longest, 500)
        kernel = np.exp(-np.outer(t, rule.rates)) @ rule.weights(alpha)
        assert np.abs(kernel * t**alpha * math.gamma(1 - alpha) - 1).max() < rtol


@pytest.mark.parametrize("grading", [1, 3, 20])
def test_l1_weights_do_not_cancel(grading):
    grid, alpha = make_grid(np.array([2.0]), 200, grading), 0.3
    (weights,) = L1Weights(Memory({alpha: 1.0})).weights(grid.sizes(np.arange(1, 201)), 1)
    with mpmath.workdps(80):
        t = [2 * (mpmath.mpf(n) / 200) ** grading for n in range(201)]
        power = [(2 - time) ** (1 - mpmath.mpf(alpha)) / mpmath.gamma(2 - alpha) for time in t]
        exact = [float((power[j] - power[j + 1]) / (t[j + 1] - t[j])) for j in range(200)]
    np.testing.assert_allclose(weights, exact, rtol=1e-12)


@pytest.mark.parametrize("tempering", [0, 0.3, 20])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_bdf_weights_are_the_taylor_coefficients_of_the_symbol(order, tempering):
    zeta = 0.97 * np.exp(2j * np.pi * np.arange(2048) / 2048)
    s = sum((1 - zeta) ** power / power for power in range(1, order + 1)) / 0.1
    symbol = (2 * s + 3 * (s + tempering) ** 0.4 - 3 * tempering**0.4) / (1 - zeta)
    exact = np.fft.fft(symbol).real[:150] / 2048 / 0.97 ** np.arange(150)
    memory = Memory({1.0: 2.0, 0.4: 3.0}, tempering)
    (weights,) = BDFWeights(memory, order).weights(np.full(150, 0.1), 1)
    np.testing.assert_allclose(weights[::-1], exact, rtol=1e-10, atol=1e-12)


def test_alikhanovs_weights_are_the_published_ones():
    alpha, sigma, n = 0.6, 0.7, np.arange(30)
    ends = np.append(0, n + sigma)
    a = np.diff(ends ** (1 - alpha))
    b = np.diff(ends ** (2 - alpha)) / (2 - alpha) - ends[1:] ** (1 - alpha) + a / 2
    b[0] = 0
    exact = (a + np.append(b[1:], 0) - b) / math.gamma(2 - alpha)
    (weights,) = AlikhanovWeights(Memory({alpha: 1.0}), offset=alpha / 2).weights(np.ones(30), 1)
    np.testing.assert_allclose(weights[::-1], exact, rtol=1e-11)


SCHEMES = {
    "l1": L1Weights,
    "alikhanov": lambda memory: AlikhanovWeights(memory, offset=0.3),
    **{order: lambda memory, order=order: BDFWeights(memory, order) for order in (1, 2, 3, 4)},
}
MEMORIES = [{0.02: 1.0}, {0.95: 1.0}, {1.0: 1.0}, {1.0: 2.0, 0.4: 0.5}]
MEMORIES = [*map(Memory, MEMORIES), Memory({0.5: 1.0}, 2.0), Memory({0.5: 1.0}, 150.0)]


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize(
    ("scheme", "grading"),
    [("l1", 1), ("l1", 3), ("l1", 200), ("alikhanov", 3), (1, 1), (2, 1), (3, 1), (4, 1)],
)
def test_exponentials_agree_with_the_full_history(memory, scheme, grading):
    kernel = SCHEMES[scheme](memory)
    grid = make_grid(np.array([0.7, 0.7 + 1e-9, 2.1, 3.0]), 240, grading)
    # A single increment shows a whole column of the weights, each to its own relative error.
    increments = np.eye(grid.steps)[:, [0, 1, 15, 16, 100, 133]]
    full, short = (
        derivatives(History(kernel, grid, np.zeros(6), r), increments) for r in (None, 1e-12)
    )
    is_short = 1.0 in memory.orders or memory.tempering > 0
    np.testing.assert_allclose(short, full, rtol=2e-12, atol=1e-14 * is_short * full.max())


@pytest.mark.parametrize(("order", "grading"), [(0, 1), (0, 3), (0, 20), (4, 1)])
def test_memory_hardly_grows_with_the_steps(order, grading):
    def most_vectors(steps):
        kernel = BDFWeights(Memory({0.5: 1.0}), order) if order else L1Weights(Memory({0.5: 1.0}))
        history = History(kernel, make_grid(np.array([1.0]), steps, grading), np.zeros(1), 1e-12)
        counts = []
        for _ in range(steps // 500):
            derivatives(history, np.ones((496, 1)))
            counts.append(len(history.state()[1]))
        return max(counts)

    assert most_vectors(1000) * 1.2 >= most_vectors(10_000) < 130
