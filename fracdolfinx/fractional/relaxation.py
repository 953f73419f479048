"""How one mode evolves: Σ bᵢ ∂ₜ^αᵢ y + λy = g(t), for arrays of times and of λ.

With p(s) = Σ bᵢ s^αᵢ, the Laplace transform of y is (y(0) p(s)/s + ĝ(s)) / (p(s) + λ).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx.fractional.laplace import Complexes, contour
from fracdolfinx.fractional.memory import Orders
from fracdolfinx.fractional.panels import gauss_rule, smooth_panels
from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

# Duhamel's integral is cut into lags t/5ᵏ⁺¹ ≤ s ≤ t/5ᵏ, each with its own contour.
_SPAN = 5.0
_LAGS = _SPAN ** -np.arange(21)


def symbol(orders: Orders, s: Any) -> Any:
    """p(s) = Σ bᵢ s^αᵢ."""
    return sum(weight * s**order for order, weight in orders.items())


def relaxation(orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
    """y for y(0) = 1 and g = 0, by time and eigenvalue. For one order it is E_α(−λtᵅ)."""
    values = np.empty((len(times), len(eigenvalues)))
    closed = (eigenvalues >= 0) & (len(orders) == 1)
    alpha, weight = next(iter(orders.items()))
    values[:, closed] = mittag_leffler(-np.outer(times**alpha / weight, eigenvalues[closed]), alpha)
    values[:, ~closed] = _invert(orders, eigenvalues[~closed], times, free=True)
    return values


def response(
    orders: Orders,
    eigenvalues: Floats,
    times: Floats,
    amplitude: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """y for y(0) = 0, by time and eigenvalue. For one order and g = 1 it is tᵅE_{α,α+1}(−λtᵅ)."""
    if amplitude is None:
        return _invert(orders, eigenvalues, times, free=False)
    return Duhamel(amplitude, times.max())(orders, eigenvalues, times)


class _Past(NamedTuple):
    """What Duhamel's formula needs of g up to a time t.

    Attributes:
        latest: g(t), from the left, should it jump there.
        moments: For each contour node z, its weight times ∫ e^(zs) (g(t − s) − g(t)) ds.
    """

    latest: float
    peak: float
    nodes: Complexes
    moments: Complexes


class Duhamel:
    """y(t) = ∫₀ᵗ k(s) g(t − s) ds, where the kernel k has the transform 1 / (p(s) + λ).

    The step response times g(t) takes the kernel's singularity. In the rest, k is a sum of
    exponentials whose rates depend on neither λ nor the orders, so g is integrated only once.
    """

    def __init__(self, amplitude: Callable[[Floats], Floats], end: float) -> None:
        self._amplitude, self._breaks = amplitude, smooth_panels(amplitude, end)
        self._past = lru_cache(maxsize=1024)(self._integrate)

    def __call__(self, orders: Orders, eigenvalues: Floats, times: Floats) -> Floats:
        values = response(orders, eigenvalues, times)
        decaying = np.flatnonzero(eigenvalues >= 0)
        for row, t in zip(values, times, strict=True):
            row *= self._past(t).latest
            row[decaying] += _pole_sum(orders, eigenvalues[decaying], self._past(t))
        for column in np.flatnonzero(eigenvalues < 0):
            growth = _growth_rate(orders, eigenvalues[column])
            for row, t in zip(values, times, strict=True):
                row[[column]] += _pole_sum(
                    orders, eigenvalues[[column]], self._integrate(t, growth)
                )
        return values

    def peaks(self, times: Floats) -> Floats:
        """The largest |g| up to each time. Rounding errors are relative to that g's response."""
        return np.array([self._past(t).peak for t in times])

    def _integrate(self, t: float, growth: float = 0.0) -> _Past:
        even, before = np.linspace(0, 1, int(growth * t / 8) + 2), t * (1 - _LAGS[-1])
        edges = np.unique([*self._breaks, *t * np.concatenate([even, _LAGS, 1 - _LAGS])])
        past, weights = gauss_rule(edges[edges <= before])
        values = self._amplitude(np.append(past, before))
        weights *= values[:-1].reshape(past.shape) - values[-1]
        lags = t - past
        ring = np.searchsorted(-_LAGS[1:-1], -lags.mean(axis=1) / t)
        nodes, node_weights = contour(_SPAN)
        scales = t * _LAGS[:-1, None]
        rates = nodes / scales + growth
        moments = np.zeros_like(rates)
        exponentials = np.exp(lags[:, :, None] * rates[ring, None, :])
        np.add.at(moments, ring, np.einsum("pq,pqz->pz", weights, exponentials))
        moments *= node_weights / scales
        return _Past(values[-1], np.abs(values).max(), rates.ravel(), moments.ravel())


def _pole_sum(orders: Orders, eigenvalues: Floats, past: _Past) -> Floats:
    poles = symbol(orders, past.nodes)
    blocks = np.array_split(eigenvalues, len(eigenvalues) // 256 + 1)
    return np.concatenate(
        [((1 / (block[:, None] + poles)) @ past.moments).real for block in blocks]
    )


def _invert(orders: Orders, eigenvalues: Floats, times: Floats, *, free: bool) -> Floats:
    """The transform's inverse for y(0) = 1 if `free`, otherwise for g = 1."""
    values = np.zeros((len(times), len(eigenvalues)))
    if not values.size:
        return values
    # A growing mode has a pole on the positive axis, which the contour must pass on the right.
    growth = np.zeros(len(eigenvalues) if (eigenvalues < 0).any() else 1)
    for column in np.flatnonzero(eigenvalues < 0):
        growth[column] = _growth_rate(orders, eigenvalues[column])
    t = np.where(times > 0, times, 1.0)[:, None]
    if growth.max() * times.max() > 300:
        raise SolveError(
            f"The solution grows like exp({growth.max():.3g} t) and overflows by "
            f"t = {times.max():g}. Ask for earlier times, or make the reaction less negative."
        )
    for node, weight in zip(*contour(), strict=True):
        s = node + growth * t
        p = sum(b * s**order * t**-order for order, b in orders.items())
        values += (weight * np.exp(s) / s * (p if free else 1) / (p + eigenvalues)).real
    values[times == 0] = free
    return values


def _growth_rate(orders: Orders, eigenvalue: float) -> float:
    """The root of p(s) + λ, for λ < 0."""
    from scipy.optimize import brentq

    def excess(log_s: float) -> float:
        return float(np.clip(symbol(orders, np.exp(log_s)) + eigenvalue, None, -eigenvalue))

    low, high = -600.0, 600.0
    if excess(low) >= 0 or excess(high) <= 0:
        return 0.0 if excess(low) >= 0 else float(np.exp(high))
    return float(np.exp(brentq(excess, low, high, maxiter=500)))
