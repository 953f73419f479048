"""Exchange with an immobile store, and orders above 1, on systems made by hand."""

import numpy as np
import pytest
import scipy.linalg

import fracdolfinx as fd
from fracdolfinx.fractional.memory import Memory

from .handmade import Dense, errors, interval, run

TIMES = [0.01, 0.2, 3]
MASS, STIFFNESS, X = interval(16)
METHODS = [(fd.Krylov(), 1), (fd.Krylov(), 2), (fd.Spectral(), 2), (fd.Adaptive(), 1)]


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
