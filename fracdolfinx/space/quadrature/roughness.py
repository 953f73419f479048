"""Find where data are smooth, and where they jump."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import basix
import numpy as np

from fracdolfinx.space.quadrature.pieces import Pieces, edges
from fracdolfinx.support.arrays import Floats, Indices, Mask

type Sampler = Callable[[Indices, Floats], Floats]
"""The data at reference points of cells, (n, q, components)."""

# Data are probed this far inside a piece, so that a jump along its border does not count.
INSET = 1e-8
_BISECTIONS = 38  # these place a jump to 4e-12 of its edge


@cache
def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points and positive weights, exact to `degree` on the unit simplex."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]
    tabulated = dim > 1 and degree <= 15
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell, max(degree, 1), kind)
    return np.column_stack([1 - points.sum(axis=1), points]), weights


@cache
def probes(dim: int, density: int = 1) -> Floats:
    """Barycentric points just inside the border, `density` steps to an edge; then the centre."""
    lattice, centre = _lattice(dim, density), np.full(dim + 1, 1 / (dim + 1))
    border = lattice[(lattice == 0).any(axis=1) | (dim == 1)]
    return np.vstack([(1 - INSET) * border + INSET * centre, centre])


@dataclass(frozen=True)
class SmoothnessTest:
    """A quadrature rule, and the part of the data that it cannot be trusted with.

    Attributes:
        residual: Maps values at the probes and then the rule's points to what is left of them
            after fitting a polynomial. A jump leaves a part of its height, smooth data next to
            nothing; and the rule's own error is about the square of what they leave.
    """

    points: Floats
    weights: Floats
    residual: Floats

    def misfit(self, probed: Floats, values: Floats) -> Floats:
        """The largest residual of each piece; NaN where a value is not finite."""
        both = np.concatenate([probed, values], axis=1)
        with np.errstate(invalid="ignore"):
            left = np.tensordot(self.residual, both, axes=(1, 1))
        return np.abs(left).max(axis=(0, 2))


@cache
def smoothness_test(dim: int, degree: int, fit: int, density: int) -> SmoothnessTest:
    """The rule of `degree`, with the test whether a polynomial of degree `fit` matches the data."""
    points, weights = simplex_rule(dim, degree)
    monomials = _monomials(np.vstack([probes(dim, density), points]), fit)
    orthogonal = np.linalg.qr(monomials, mode="complete").Q
    return SmoothnessTest(points, weights, orthogonal[:, monomials.shape[1] :].T.copy())


@lru_cache(maxsize=4)
def lattice_fit(dim: int, steps: int, fit: int) -> tuple[Floats, Floats]:
    """A barycentric lattice, and a basis of the polynomials of degree `fit`, orthonormal on it."""
    points = (1 - INSET) * _lattice(dim, steps) + INSET / (dim + 1)
    return points, np.linalg.qr(_monomials(points, fit)).Q


def _lattice(dim: int, steps: int) -> Floats:
    grid = np.indices([steps + 1] * dim).reshape(dim, -1).T
    grid = grid[grid.sum(axis=1) <= steps]
    return np.column_stack([steps - grid.sum(axis=1), grid]) / steps


def _monomials(barycentric: Floats, degree: int) -> Floats:
    sites = barycentric[:, 1:] - 1 / barycentric.shape[1]
    powers = [p for p in np.ndindex(*[degree + 1] * sites.shape[1]) if sum(p) <= degree]
    return np.prod(sites[:, None] ** np.array(powers), axis=-1)


def row_maxima(values: Floats) -> Floats:
    """The maximum over all axes but the first. NumPy's own is slow along short, inner axes."""
    return np.ascontiguousarray(values.T).max(axis=tuple(range(values.ndim - 1)))


def find_jumps(sample: Sampler, pieces: Pieces, least: Floats) -> Floats:
    """Where the data jump by more than `least` along each piece's `edges`, from 0 to 1, or NaN."""
    pairs = np.array(edges(pieces.dim))
    inset = np.array([[1 - INSET, INSET], [INSET, 1 - INSET]]) @ np.eye(pieces.dim + 1)[pairs]
    values = sample(pieces.cells, pieces.at(inset.reshape(-1, pieces.dim + 1)))
    values = values.reshape(len(pieces), len(pairs), 2, -1)
    piece, edge = np.nonzero(_differ(values[:, :, 0], values[:, :, 1], least[:, None]))
    crossings = np.full((len(pieces), len(pairs)), np.nan)
    if not len(piece):
        return crossings

    cells, least = pieces.cells[piece], least[piece]
    origins, ends = (pieces.own_corners[piece, corner].T.copy() for corner in pairs[edge].T)
    left, right = values[piece, edge, 0], values[piece, edge, 1]
    start, width = np.full(len(piece), INSET), 1 - 2 * INSET
    for step in range(_BISECTIONS):
        if step == _BISECTIONS - 8:  # a steep slope's gap goes on shrinking, and a jump's does not
            least = np.fmax(least, np.nan_to_num(_distance(left, right), posinf=0) / 8)
        width /= 2
        middle = sample(cells, (origins + (start + width) * (ends - origins)).T[:, None])[:, 0]
        onward = ~_differ(left, middle, _distance(middle, right))
        start += width * onward
        left = np.where(onward[:, None], middle, left)
        right = np.where(onward[:, None], right, middle)
        if not _differ(left, right, least).any():
            break
    crossings[piece, edge] = np.where(_differ(left, right, least), start + width / 2, np.nan)
    return crossings


def _distance(first: Floats, second: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        gaps = np.abs(first - second)
    return gaps[..., 0] if gaps.shape[-1] == 1 else gaps.max(axis=-1)


def _differ(first: Floats, second: Floats, least: Floats) -> Mask:
    return _distance(first, second) > least
