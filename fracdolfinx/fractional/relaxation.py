"""How one mode evolves: Σ bᵢ ∂ₜ^αᵢ y + λy = g(t), for arrays of times and of λ.

With p(s) = Σ bᵢ s^αᵢ, the Laplace transform of y is (y(0) p(s)/s + ĝ(s)) / (p(s) + λ). The
orders above 1, whose sum is q(s), add y′(0) q(s)/s² to the numerator.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fracdolfinx.fractional.convolution import Convolution, unit_lag
from fracdolfinx.fractional.laplace import WIDEST, clear_angle, contour, hyperbola
from fracdolfinx.fractional.memory import Memory, Orders, rising_root
from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

_MOST_FOLDS = 300  # of growth by e, after which squares would overflow


def relaxation(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 1 and g = 0, by time and eigenvalue. For one order it is E_α(−λtᵅ)."""
    values = np.empty((len(times), len(eigenvalues)))
    closed = (eigenvalues >= 0) & (len(orders) == 1 and max(orders) <= 1)
    alpha, weight = next(iter(orders.items()))
    values[:, closed] = mittag_leffler(-np.outer(times**alpha / weight, eigenvalues[closed]), alpha)
    values[:, ~closed] = _invert(orders, eigenvalues[~closed], times, lambda s, t, p: p)
    values[times == 0] = 1
    return values


def rate_response(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 0, y′(0) = 1 and g = 0. For one order above 1 it is t E_{α,2}(−λtᵅ)."""
    waves = {order: weight for order, weight in orders.items() if order > 1}
    return _invert(orders, eigenvalues, times, lambda s, t, p: _symbol(waves, s, t) * t / s)


def response(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 0 and g = 1, by time and eigenvalue. For one order it is tᵅE_{α,α+1}(−λtᵅ)."""
    return _invert(orders, eigenvalues, times, lambda s, t, p: 1)


def duhamel(orders: Orders, eigenvalues: Floats, times: Floats, signal: Convolution) -> Floats:
    """y for y(0) = 0 and a signal g, by time and eigenvalue."""
    values, later = np.zeros((len(times), len(eigenvalues))), np.flatnonzero(times > 0)
    if not values[later].size:
        return values
    nodes, weights = hyperbola(angle := clear_angle(max(orders)))
    growths = _growth_rates(orders, eigenvalues, times.max())
    for pieces in signal.pieces(times[later]):
        h = unit_lag(pieces.level)
        for growth in np.unique(growths):
            shifted, columns = nodes / h + growth, np.flatnonzero(growths == growth)
            factors = pieces.integrals(shifted, math.ceil(WIDEST / angle) + int(growth * h))
            factors *= weights / h
            symbols = Memory(orders).symbol(shifted)[:, None]
            for block in np.array_split(columns, len(columns) // 4096 + 1):
                kernels = 1 / (symbols + eigenvalues[block])
                values[np.ix_(later[pieces.rows], block)] += (factors @ kernels).real
    return values


def check_growth(rate: float, end: float) -> None:
    """Refuse a solution that grows like exp(`rate` t), if it overflows by the time `end`."""
    if rate * end > _MOST_FOLDS:
        raise SolveError(
            f"The solution grows like exp({rate:.3g} t) and overflows by t = {end:g}. "
            "Ask for earlier times, or make the reaction less negative."
        )


def _invert(
    orders: Orders, eigenvalues: Floats, times: Floats, numerator: Callable[[Any, Any, Any], Any]
) -> Floats:
    """The inverse of `numerator`(zt, t, p(z)) / (z (p(z) + λ)), with 0 at t = 0."""
    values = np.zeros((len(times), len(eigenvalues)))
    if not values.size:
        return values
    growth = _growth_rates(orders, eigenvalues, times.max())
    growth = growth if growth.any() else growth[:1]
    t = np.where(times > 0, times, 1.0)[:, None]
    rule = contour() if max(orders) <= 1 else hyperbola(clear_angle(max(orders)))
    for node, weight in zip(*rule, strict=True):
        s = node + growth * t
        p = _symbol(orders, s, t)
        values += (weight * np.exp(s) / s * numerator(s, t, p) / (p + eigenvalues)).real
    values[times == 0] = 0
    return values


def _symbol(orders: Orders, s: Any, t: Any) -> Any:
    """p(s / t), where the quotient itself might overflow."""
    return sum(weight * s**order * t**-order for order, weight in orders.items())


def _growth_rates(orders: Orders, eigenvalues: Floats, end: float) -> Floats:
    """For λ < 0, the root of p(s) + λ: a pole that contours must pass on the right. Else zero."""
    rates, symbol = np.zeros(len(eigenvalues)), Memory(orders).symbol
    for column in np.flatnonzero(eigenvalues < 0):
        rates[column] = rising_root(lambda s, at=column: symbol(s) + eigenvalues[at])  # type: ignore[misc]
    check_growth(rates.max(), end)
    return rates
