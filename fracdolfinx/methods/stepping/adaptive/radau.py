"""Polynomials on a step 0 < θ ≤ 1, and their exact integrals against exp(−xθ)."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.support.arrays import Floats

_LARGE = 60.0  # for a larger x, exp(−x) is nothing and a moment is a polynomial in 1/x


class Integrals(NamedTuple):
    """What a step does with the modes z(θ) = ∫ exp(−x(θ − σ)) dw(σ), and their weighted sum.

    Attributes:
        matrix: From the increments of w at the nodes to the projection of that sum.
        readout: From each mode's z(0) to the same.
        gains: From the increments to each mode's z(1).
        means: From w at the nodes to each mode's ∫ exp(−x(1 − σ)) w dσ.
        decay: exp(−x).
    """

    matrix: Floats
    readout: Floats
    gains: Floats
    means: Floats
    decay: Floats


class RadauBasis:
    """The Lagrange polynomials ℓᵢ of the right Radau points, the last of which is θ = 1.

    Attributes:
        nodes: The points.
        weights: The bᵢ of their quadrature rule, which has degree 2·count − 2.
        to_legendre: The matrix from values at the nodes to orthonormal Legendre coefficients.
        derivative: The matrix from w − w⁻ at the nodes to the projection of dw/dθ, which holds
            the jump from the w⁻ of the step before.
    """

    def __init__(self, count: int) -> None:
        self.count, degree = count, 2 * count - 2
        self.nodes = (1 + legendre.legroots([0] * (count - 1) + [-1, 1]).real) / 2
        self.nodes[-1] = 1.0
        self._series = np.linalg.inv(_legendre(self.nodes, count - 1))
        self.weights = self._series[0]
        self.to_legendre = self._series / np.sqrt(2 * np.arange(count) + 1)[:, None]
        (self.at_start,) = self.at(np.zeros(1))
        jump = np.outer(self.at_start / self.weights, self.at_start)
        self.derivative = self._slopes(self.nodes) + jump

        points, weights = legendre.leggauss(48)
        self._points, weights = (1 + points) / 2, weights / 2
        self._rule = weights[:, None] * _legendre(self._points, degree)
        # Integration by parts gives ∫₀^∞ Pₘ(θ) exp(−xθ) dθ = Σₖ Pₘ⁽ᵏ⁾(0)/x^(k+1).
        orders = range(degree + 1)
        self._derivatives = np.array(
            [
                [(-1.0) ** (m + k) * math.comb(m, k) * math.perm(m + k, k) for m in orders]
                for k in orders
            ]
        )
        project = (self._rule * (2 * np.arange(degree + 1) + 1)).T
        self._tests = project @ self.at(self._points) / self.weights
        self._means = project @ self.at(1 - self._points)
        self._gains = project @ self._slopes(1 - self._points)
        # ∫ ℓᵢ(θ) dℓₖ(θ − η) over η ≤ θ ≤ 1, with the jump at the start, is a polynomial in η.
        spans = np.outer(1 - self._points, self._points)
        tests, slopes = self.at(self._points[:, None] + spans), self._slopes(spans)
        overlaps = np.einsum("e,q,eqi,eqk->eik", 1 - self._points, weights, tests, slopes)
        overlaps += self.at(self._points)[:, :, None] * self.at_start
        self._overlaps = np.tensordot(project, overlaps / self.weights[:, None], 1)

    def at(self, points: Floats) -> Floats:
        """ℓᵢ(θ), with i along a new last axis."""
        return _legendre(points, self.count - 1) @ self._series

    def integrals(self, x: Floats, weights: Floats) -> Integrals:
        """Those for the kernel Σ weights·exp(−xθ)."""
        is_large = x > _LARGE
        moments = np.empty((len(x), len(self._derivatives)))
        moments[~is_large] = np.exp(-np.outer(x[~is_large], self._points)) @ self._rule
        powers = np.vander(1 / x[is_large], len(self._derivatives) + 1, increasing=True)
        moments[is_large] = powers[:, 1:] @ self._derivatives
        decay = np.exp(-x)
        return Integrals(
            matrix=np.tensordot(weights @ moments, self._overlaps, 1),
            readout=(moments @ self._tests).T * weights,
            gains=moments @ self._gains + np.outer(decay, self.at_start),
            means=moments @ self._means,
            decay=decay,
        )

    def _slopes(self, points: Floats) -> Floats:
        return _legendre(points, self.count - 2) @ legendre.legder(self._series, scl=2)


radau_basis = cache(RadauBasis)


def _legendre(points: Floats, degree: int) -> Floats:
    return legendre.legvander(2 * points - 1, degree)
