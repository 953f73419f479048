"""The eigenfunctions of −d²/dx² on (0, 1).

E_α(−x) falls only like 1/x, so a sine series of rough data needs millions of terms on each axis.
Here the modes are those of continuous piecewise polynomials of high degree. The low ones are the
sines, to rounding. The high ones live in the short segments, and stand for all further sines
just where a jump, a layer or a Dirac mass needs them.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy import polynomial

from fracdolfinx.support.arrays import Floats, Indices


def legendre(s: Floats, degree: int) -> Floats:
    """The orthonormal polynomials on (0, 1), with the degree as the last axis."""
    return polynomial.legendre.legvander(2 * s - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def _legendre_in_powers(degree: int) -> Floats:
    """Their coefficients of 1, z, z², … with z = 2s − 1, one polynomial in each column."""
    z = np.cos(np.linspace(0, np.pi, degree + 1))
    return np.linalg.solve(np.vander(z, increasing=True), legendre((z + 1) / 2, degree))


class Axis:
    """Segments of (0, 1), with the basis of Legendre polynomials that is orthonormal on each.

    Attributes:
        eigenvalues: Of −d²/dx², with u = 0 at both ends, or u′ = 0 if `neumann`.
        modes: The orthonormal eigenfunctions' coefficients in that basis, one in each column.
    """

    def __init__(self, breaks: Floats, degree: int, neumann: bool) -> None:
        self.breaks, self.widths = breaks, np.diff(breaks)
        self.degree, self.neumann = degree, neumann
        self.eigenvalues, self.modes = _eigenpairs(tuple(breaks), degree, neumann)

    def halved(self, segments: Indices) -> "Axis":
        middles = self.breaks[segments] + self.widths[segments] / 2
        return Axis(np.union1d(self.breaks, middles), self.degree, self.neumann)

    def segment(self, x: Floats) -> Indices:
        return np.searchsorted(self.breaks[1:-1], x, side="right")

    def basis(self, x: Floats, segments: Indices) -> Floats:
        """The segments' basis at x, with the degree as the last axis."""
        widths = self.widths[segments]
        values = legendre((x - self.breaks[segments]) / widths, self.degree)
        return values / np.sqrt(widths)[..., None]

    def powers(self, x: Floats, segments: Indices) -> Floats:
        """1, z, z², … and their derivatives in x, (2, degree + 1, n); z spans (−1, 1) in each."""
        stretch = 2 / self.widths[segments]
        z, table = (x - self.breaks[segments]) * stretch - 1, np.empty((2, self.degree + 1, len(x)))
        table[0, 0], table[1, 0] = 1, 0
        for k in range(self.degree):
            np.multiply(table[0, k], z, out=table[0, k + 1])
            np.multiply(table[0, k], (k + 1) * stretch, out=table[1, k + 1])
        return table

    def modes_in_powers(self) -> Floats:
        blocks = self.modes.reshape(len(self.widths), self.degree + 1, -1)
        scaled = _legendre_in_powers(self.degree) / np.sqrt(self.widths)[:, None, None]
        return (scaled @ blocks).reshape(self.modes.shape)


@functools.lru_cache(maxsize=3)
def _eigenpairs(breaks: tuple[float, ...], degree: int, neumann: bool) -> tuple[Floats, Floats]:
    widths, size = np.diff(breaks), degree + 1
    count = len(widths)
    left, right = legendre(np.array([0.0, 1.0]), degree)
    jumps = np.zeros((count + 1, count, size))
    jumps[range(count), range(count)] = left / np.sqrt(widths)[:, None]
    jumps[range(1, count + 1), range(count)] = -right / np.sqrt(widths)[:, None]
    jumps = jumps[1:-1] if neumann else jumps
    continuous = np.linalg.qr(jumps.reshape(len(jumps), -1).T, "complete").Q[:, len(jumps) :]

    roots = np.sqrt(2 * np.arange(size) + 1)
    slopes = np.pad(polynomial.legendre.legder(np.diag(roots), scl=2), ((0, 1), (0, 0)))
    derivative = slopes / roots[:, None] / widths[:, None, None]

    def differentiate(columns: Floats) -> Floats:
        return (derivative @ columns.reshape(count, size, -1)).reshape(columns.shape)

    # Singular vectors of d/dx: squaring it first would lose the low modes to the short segments.
    modes = continuous @ np.linalg.svd(differentiate(continuous), full_matrices=False).Vh[::-1].T
    return np.sum(differentiate(modes) ** 2, axis=0), modes


def transform(tensor: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply one matrix along each axis."""
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, axes=(0, 1))
    return tensor
