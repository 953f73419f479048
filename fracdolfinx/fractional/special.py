"""Mittag-Leffler functions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fractional.laplace import contour
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number

_BLOCK = 1024  # arguments at a time, so that the work stays in the processor's cache


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1) -> Floats:
    """E_{α,β}(z) = Σₖ zᵏ / Γ(αk + β) for real z, in the shape of z.

    The relative error is below 1e-11. For z ≤ 0 and α ≤ β ≤ α + 1 ≤ 2, a value takes a
    microsecond; elsewhere it is summed in multiple precision, which takes a millisecond.

    Args:
        z: Real numbers.
        alpha: α > 0.
        beta: β > 0.
    """
    alpha, beta = real_number("alpha", alpha), real_number("beta", beta)
    if alpha <= 0 or beta <= 0:
        raise InputError(f"alpha and beta must be positive, not {alpha:g} and {beta:g}.")
    if np.asarray(z).dtype.kind not in "biuf":
        raise InputError("z must be real numbers. For complex ones, try pymittagleffler.")
    z = np.asarray(z, dtype=float)
    values = np.full(z.shape, np.nan)
    negative = (z < 0) & (z > -np.inf) & (alpha <= 1 and alpha <= beta <= alpha + 1)
    if negative.any():
        blocks = np.array_split(-z[negative], negative.sum() // _BLOCK + 1)
        values[negative] = np.concatenate([_on_negative_axis(x, alpha, beta) for x in blocks])
    values[z == 0] = math.exp(-math.lgamma(beta))
    values[z == np.inf] = np.inf
    values[(z == -np.inf) & (alpha < 2 or (alpha == 2 and beta > 1))] = 0
    if (rest := np.isfinite(z) & (z != 0) & ~negative).any():
        from fracdolfinx.fractional.series import by_series

        values[rest] = by_series(z[rest].tolist(), alpha, beta)
    return values[()]


def _on_negative_axis(x: Floats, alpha: float, beta: float) -> Floats:
    """E_{α,β}(−x), the inverse Laplace transform of s^(α−β) / (sᵅ + x) at t = 1.

    Where the result is far smaller than the integrand, a neighbour with a known transform is
    subtracted by hand. That keeps the error relative, which library routines do not.
    """
    nodes, weights = contour()
    logs, weights = np.log(nodes), weights * np.exp(nodes)
    column = x[:, None]
    if alpha > 0.5 and beta in (1, alpha):  # the neighbour is 1 / (s + x)
        integrand = (column if beta == 1 else -nodes) / (nodes + column) / (nodes**alpha + column)
        return np.exp(-x) + (integrand @ (weights * np.expm1((alpha - 1) * logs))).real
    # The neighbour is s^(α−β) / (1 + x).
    gaps = -weights * nodes ** (alpha - beta) * np.expm1(alpha * logs)
    integral = (1 / (nodes**alpha + column) @ gaps).real
    return ((beta - alpha) / math.gamma(1 + beta - alpha) + integral) / (1 + x)
