"""Exchange with an immobile store, and orders above 1, on systems made by hand."""

import numpy as np
import pytest
import scipy.linalg

import fracdolfinx as fd
from fracdolfinx.fractional.memory import Memory
from fracdolfinx.fractional.relaxation import rate_response, relaxation, response

from .handmade import Dense, errors, interval, run

TIMES = [0.01, 0.2, 3]
MASS, STIFFNESS, X = interval(16)
METHODS = [
    (fd.Krylov(), 1),
    (fd.Krylov(), 2),
    (fd.Spectral(), 2),
    pytest.param(fd.Adaptive(), 1, marks=pytest.mark.serial),
]


@pytest.mark.parametrize(("method", "dim"), METHODS)
@pytest.mark.parametrize("rate", [0.3, 1e4])
def test_exchange_is_a_second_store(method, dim, rate):
    capacity, unit, start = 4.0, np.eye(len(X)), 1.0 * (X < 0.4)
    dense = Dense([(Memory({1.0: 1.0}, 0.0, (capacity, rate)), MASS)], STIFFNESS, start)
    swap = rate * np.hstack([unit, -unit])
    losses = np.hstack([np.linalg.solve(MASS, STIFFNESS), 0 * unit]) + capacity * swap
    generator = np.vstack([-losses, swap])
    right = [(scipy.linalg.expm(t * generator) @ np.tile(start, 2))[: len(X)] for t in TIMES[:2]]
    assert errors(run(method, dense.system(dim), TIMES[:2])[0], right).max() < 2 * method.rtol


@pytest.mark.parametrize(("method", "dim"), METHODS)
def test_exchange_beside_a_tempered_order(method, dim):
    dense = Dense([(Memory({0.4: 2.0}, 0.5, (20.0, 3.0)), MASS)], STIFFNESS, X, MASS @ X**2)
    values = run(method, dense.system(dim), TIMES)[0]
    assert errors(values, dense.solution(TIMES)).max() < 2 * method.rtol


def test_fixed_schemes_refuse_exchange():
    dense = Dense([(Memory({1.0: 1.0}, 0.0, (1.0, 1.0)), MASS)], STIFFNESS, X)
    with pytest.raises(fd.InputError, match="L1 cannot treat exchange"):
        run(fd.L1(10), dense.system(), TIMES)


WAVES = [{1.1: 1.0}, {1.5: 1.0}, {1.85: 1.0}, {1.6: 0.2, 0.8: 1.0}]


@pytest.mark.parametrize(("method", "dim"), METHODS)
@pytest.mark.parametrize("orders", WAVES, ids=str)
def test_orders_above_one(method, dim, orders):
    """At 1.85 the last time lies three periods on."""
    times, start = [0.05, 0.7, 5.5], np.sin(np.pi * X) * (1 + X)
    dense = Dense([(Memory(orders), MASS)], STIFFNESS, start, MASS @ X, rate=4 * X * (1 - X))
    values, estimates, *_ = run(method, dense.system(dim), times)
    found = errors(values, dense.solution(times, terms=250))
    assert (found < np.maximum(2 * method.rtol, 5 * estimates)).all()
    assert estimates.max() < 10 * method.rtol


@pytest.mark.serial
@pytest.mark.parametrize("alpha", [1.05, 1.5, 1.9])
def test_one_mode_follows_the_mittag_leffler_functions(alpha):
    rates, times = np.array([-1.0, 0, 3, 400, 1e7]), np.array([0, 0.02, 1, 6])
    z, t = -np.outer(times**alpha, rates), times[:, None]
    pairs = [
        (relaxation, fd.mittag_leffler(z, alpha)),
        (rate_response, t * fd.mittag_leffler(z, alpha, 2)),
        (response, t**alpha * fd.mittag_leffler(z, alpha, alpha + 1)),
    ]
    for function, right in pairs:
        assert function({alpha: 1.0}, rates, times) == pytest.approx(right, rel=1e-9, abs=1e-12)


def test_what_cannot_follow_a_wave_says_so():
    dense = Dense([(Memory({1.5: 1.0}), MASS)], STIFFNESS, X)
    with pytest.raises(fd.InputError, match="BDF cannot treat an order above 1"):
        run(fd.BDF(2, 10), dense.system(), TIMES)
    with pytest.raises(fd.InputError, match="cannot be tempered"):
        Memory({1.5: 1.0}, 2.0)
