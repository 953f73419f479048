"""How one mode evolves: Σ bᵢ ∂ₜ^αᵢ y + λy = g(t), for arrays of times and of λ.

With p(s) = Σ bᵢ s^αᵢ, the Laplace transform of y is (y(0) p(s)/s + ĝ(s)) / (p(s) + λ).
"""

import numpy as np

from fracdolfinx.fractional.convolution import Convolution, unit_lag
from fracdolfinx.fractional.laplace import WIDEST, contour, hyperbola
from fracdolfinx.fractional.memory import Memory, Orders, rising_root
from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError


def relaxation(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 1 and g = 0, by time and eigenvalue. For one order it is E_α(−λtᵅ)."""
    values = np.empty((len(times), len(eigenvalues)))
    closed = (eigenvalues >= 0) & (len(orders) == 1)
    alpha, weight = next(iter(orders.items()))
    values[:, closed] = mittag_leffler(-np.outer(times**alpha / weight, eigenvalues[closed]), alpha)
    values[:, ~closed] = _invert(orders, eigenvalues[~closed], times, free=True)
    return values


def response(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 0 and g = 1, by time and eigenvalue. For one order it is tᵅE_{α,α+1}(−λtᵅ)."""
    return _invert(orders, eigenvalues, times, free=False)


def duhamel(orders: Orders, eigenvalues: Floats, times: Floats, signal: Convolution) -> Floats:
    """y for y(0) = 0 and a signal g, by time and eigenvalue."""
    values, later = np.zeros((len(times), len(eigenvalues))), np.flatnonzero(times > 0)
    if not values[later].size:
        return values
    nodes, weights = hyperbola(WIDEST)
    growths = _growth_rates(orders, eigenvalues, times.max())
    for pieces in signal.pieces(times[later]):
        h = unit_lag(pieces.level)
        for growth in np.unique(growths):
            shifted, columns = nodes / h + growth, np.flatnonzero(growths == growth)
            factors = pieces.integrals(shifted, 1 + int(growth * h)) * weights / h
            symbols = Memory(orders).symbol(shifted)[:, None]
            for block in np.array_split(columns, len(columns) // 4096 + 1):
                kernels = 1 / (symbols + eigenvalues[block])
                values[np.ix_(later[pieces.rows], block)] += (factors @ kernels).real
    return values


def check_growth(rate: float, end: float) -> None:
    """Refuse a solution that grows like exp(`rate` t), if it overflows by the time `end`."""
    if rate * end > 300:
        raise SolveError(
            f"The solution grows like exp({rate:.3g} t) and overflows by t = {end:g}. "
            "Ask for earlier times, or make the reaction less negative."
        )


def _invert(orders: Orders, eigenvalues: Floats, times: Floats, *, free: bool) -> Floats:
    """The transform's inverse for y(0) = 1 if `free`, otherwise for g = 1."""
    values = np.zeros((len(times), len(eigenvalues)))
    if not values.size:
        return values
    growth = _growth_rates(orders, eigenvalues, times.max())
    growth = growth if growth.any() else growth[:1]
    t = np.where(times > 0, times, 1.0)[:, None]
    for node, weight in zip(*contour(), strict=True):
        s = node + growth * t
        p = sum(b * s**order * t**-order for order, b in orders.items())
        values += (weight * np.exp(s) / s * (p if free else 1) / (p + eigenvalues)).real
    values[times == 0] = free
    return values


def _growth_rates(orders: Orders, eigenvalues: Floats, end: float) -> Floats:
    """For λ < 0, the root of p(s) + λ: a pole that contours must pass on the right. Else zero."""
    rates, symbol = np.zeros(len(eigenvalues)), Memory(orders).symbol
    for column in np.flatnonzero(eigenvalues < 0):
        rates[column] = rising_root(lambda s, at=column: symbol(s) + eigenvalues[at])  # type: ignore[misc]
    check_growth(rates.max(), end)
    return rates
