"""The eigenfunctions of −d²/dx² on (0, 1).

E_α(−x) falls only like 1/x, so a sine series of rough data needs millions of terms on each axis.
Here the modes are those of continuous piecewise polynomials of high degree. The low ones are the
sines, to rounding. The high ones live in the short segments, and stand for all further sines
just where a jump, a layer or a Dirac mass needs them.
"""

import functools
from collections.abc import Sequence

import numpy as np

from fracdolfinx.arrays import Floats, Indices


def legendre(s: Floats, degree: int) -> tuple[Floats, Floats]:
    """The orthonormal polynomials on (0, 1) and their derivatives, (degree + 1, *s.shape)."""
    values, slopes = np.empty((2, degree + 1, *s.shape))
    z = 2 * s - 1
    values[0], values[1], slopes[0], slopes[1] = 1, z, 0, 2
    for n in range(1, degree):
        values[n + 1] = (2 * n + 1) / (n + 1) * z * values[n] - n / (n + 1) * values[n - 1]
        slopes[n + 1] = slopes[n - 1] + (4 * n + 2) * values[n]
    scale = np.sqrt(2 * np.arange(degree + 1) + 1).reshape(-1, *[1] * s.ndim)
    return values * scale, slopes * scale


class Axis:
    """Segments of (0, 1), with the basis of Legendre polynomials that is orthonormal on each.

    Attributes:
        eigenvalues: Of −d²/dx², with u = 0 at both ends, or u′ = 0 if `sealed`.
        modes: The orthonormal eigenfunctions' coefficients in that basis, one in each column.
    """

    def __init__(self, breaks: Floats, degree: int, sealed: bool) -> None:
        self.breaks, self.widths = breaks, np.diff(breaks)
        self.degree, self.sealed = degree, sealed
        self.eigenvalues, self.modes = _eigenpairs(tuple(breaks), degree, sealed)

    def halved(self, segments: Indices) -> "Axis":
        middles = self.breaks[segments] + self.widths[segments] / 2
        return Axis(np.union1d(self.breaks, middles), self.degree, self.sealed)

    def segment(self, x: Floats) -> Indices:
        return np.searchsorted(self.breaks[1:-1], x, side="right")

    def basis(self, x: Floats, segments: Indices) -> tuple[Floats, Floats]:
        """The segments' basis and its derivative at x, (degree + 1, *x.shape)."""
        widths = self.widths[segments]
        values, slopes = legendre((x - self.breaks[segments]) / widths, self.degree)
        scale = 1 / np.sqrt(widths)
        return values * scale, slopes * (scale / widths)


@functools.lru_cache(maxsize=3)
def _eigenpairs(breaks: tuple[float, ...], degree: int, sealed: bool) -> tuple[Floats, Floats]:
    widths, size = np.diff(breaks), degree + 1
    count = len(widths)
    left, right = legendre(np.array([0.0, 1.0]), degree)[0].T
    jumps = np.zeros((count + 1, count, size))
    jumps[range(count), range(count)] = left / np.sqrt(widths)[:, None]
    jumps[range(1, count + 1), range(count)] = -right / np.sqrt(widths)[:, None]
    jumps = jumps[1:-1] if sealed else jumps
    continuous = np.linalg.qr(jumps.reshape(len(jumps), -1).T, "complete").Q[:, len(jumps) :]

    nodes, weights = np.polynomial.legendre.leggauss(size)
    values, slopes = legendre((nodes + 1) / 2, degree)
    derivative = (values * weights / 2) @ slopes.T / widths[:, None, None]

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
