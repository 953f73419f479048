"""Integrals of squared errors, with cells subdivided wherever the integrand has finer features.

An error needs three digits in all, where a load needs six in each cell. So the pieces compete for
one tolerance here, and most of them get a far cheaper rule than `adapted_rule` would give.
"""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import blocks, hashed, owned_cells
from fracdolfinx.mesh.geometry.location import input_order
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.quadrature.pieces import Pieces, whole_cells
from fracdolfinx.space.quadrature.roughness import simplex_rule
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import collective

type Integrand = Callable[[Samples, Floats], Sequence[Floats]]
"""Takes points, and for each a step (q,) in reference coordinates that stays inside its piece.
Returns one field (components, n, q), or several with their gradients after them."""

# By dimension: the share of an integral that may lie beyond the fitted polynomials; and the most
# points to spend beyond the first pass, or as many as that pass's. The rule's own error is
# about that share at a kink, and far smaller on the smooth data that fill a large mesh.
_TOLERANCE = {1: 1e-8, 2: 2e-6, 3: 2e-5}
_BUDGET = {1: 3e5, 2: 5e6, 3: 2e7}
# From so many pieces on, a cheaper rule and a looser tolerance still give three digits.
_LARGE, _LARGE_TOLERANCE = 400_000, 2e-4
_MAX_LEVELS = 28  # pieces are then 4e-9 of their cell, near the rounding of their gradients
_CORNER_WEIGHT = 3e-3  # enough to show a layer in a corner, and too little to alarm on smooth data
# Later levels, which close in on a singularity, must find some of the budget left.
_LEVEL_BUDGET = 0.6
_CORNER_INSET = 1e-6  # a corner is sampled so far inside its piece, since data may jump right there
_STEP = 1e-3  # of the differences that give a gradient, as a share of the piece
_FLOOR_SHARE = 1e-4  # of an integral's floor: an error below it needs no subdivision


class _Rule:
    """A Gauss rule on simplices that also measures what a polynomial fit leaves over.

    It looks into the corners too, with no weight, or a thin layer could pass between its points.
    """

    def __init__(self, dim: int, degree: int, exactness: int) -> None:
        inner, weights = simplex_rule(dim, exactness)
        self.points = np.vstack(
            [inner, np.eye(dim + 1) * (1 - _CORNER_INSET) + _CORNER_INSET / (dim + 1)]
        )
        self.weights = np.pad(weights, (0, dim + 1))
        self.steps = np.minimum(_STEP, self.points.min(axis=1) / 3)
        cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
        kind, sites = basix.PolynomialType.legendre, self.points[:, 1:].copy()
        basis = basix.tabulate_polynomials(kind, cell, degree, sites)
        residual = np.eye(len(self.points)) - (basis * self.weights).T @ basis
        watch = np.pad(weights, (0, dim + 1), constant_values=_CORNER_WEIGHT * weights.sum())
        # Gradients are not watched in the corners, where differences have lost their digits.
        self._residuals = residual * np.sqrt(watch), residual * np.sqrt(self.weights)

    def apply(self, fields: Sequence[Floats], volume: Floats) -> Floats:
        """For each field and piece: its integral, and the residual's. Shape (2, fields, n)."""
        found = np.empty((2, len(fields), len(volume)))
        for k, field in enumerate(fields):
            field = np.broadcast_to(field, (*field.shape[:2], len(self.points)))
            rest = field @ self._residuals[2 * k >= len(fields)]
            found[0, k] = (np.einsum("cnq,cnq->nq", field, field) * volume) @ self.weights
            found[1, k] = np.einsum("cnq,cnq->n", rest, rest) * volume.mean(axis=1)
        return found


def integrate_squares(
    mesh: Mesh,
    integrand: Integrand,
    degree: int,
    floors: Floats,
    coordinates: str,
    *,
    budget: float = np.inf,
    known: tuple[Floats, Floats] | None = None,
    peaks: Callable[[Floats], Mask] | None = None,
) -> tuple[Floats, Floats]:
    """∫|f|² for each field f of the integrand. Every choice is the same on any partition.

    Args:
        integrand: Gives the fields at points of cells.
        degree: The fields are close to polynomials of this degree on most cells.
        floors: For each field, the size of an integral that is only rounding.
        coordinates: Cartesian, cylindrical or spherical, which decides the volume element.
        budget: The most points to spend on subdivision, if fewer than usual.
        known: This rank's share of the integrals so far, and a weight for what each cell adds.
        peaks: Takes the points (3, n, q) of pieces, and says which to cut whatever they show.

    Returns:
        The integrals, and the share of each that was left unresolved.
    """
    comm, dim, cell_map = mesh.comm, mesh.topology.dim, CellMap(mesh)
    groups, done = whole_cells(mesh), np.zeros((2, len(floors)))
    count = comm.allreduce(sum(map(len, groups)))
    rule, tolerance = _Rule(dim, degree + 1, 2 * degree + 4), _TOLERANCE[dim]
    if dim > 1 and (count >= _LARGE or count * len(rule.points) > budget):
        rule, tolerance = _Rule(dim, degree, 2 * degree + 1), _LARGE_TOLERANCE
    allowed = min(budget, max(_BUDGET[dim], count * len(rule.points))) / len(rule.points)
    if known:
        done[0], groups = total(comm, known[0]), [pieces[known[1] > 0] for pieces in groups]

    def measure(pieces: Pieces, level: int) -> tuple[Floats, Mask]:
        found, forced = np.empty((2, len(floors), len(pieces))), np.zeros(len(pieces), dtype=bool)
        for rows in blocks(len(pieces), len(rule.points) * (1 + len(floors) // 8)):
            part = pieces[rows]
            at = Samples(cell_map, part.cells, part.at(rule.points))
            fields = integrand(at, rule.steps * 0.5**level)
            weights = 0.5 ** (dim * level) * (known[1][part.cells, None] if known else 1)
            found[..., rows] = rule.apply(fields, at.volumes(coordinates) * weights)
            if half := len(fields) // 2:
                # A layer that only the corners see holds a gradient of at least its height / size.
                stretch = np.sum(at.inverse**2, axis=(0, 1)).mean(axis=1) * 4**level
                found[1, half:, rows] += stretch * found[1, :half, rows]
            forced[rows] = peaks(at.x) if peaks else False
        return found, forced

    for level in range(_MAX_LEVELS):
        with collective(comm):
            results = [measure(pieces, level) for pieces in groups]
        found, forced = (np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True))
        sizes = (
            done[0] + total(comm, found[0].sum(axis=1)) + floors * _FLOOR_SHARE / tolerance + 1e-290
        )
        shares = np.where(forced, 1.0, np.max(found[1] / sizes[:, None], axis=0))
        most = _LEVEL_BUDGET * allowed / 2**dim * (level + 1 < _MAX_LEVELS)
        cut = _worst(mesh, shares, tolerance, most)
        done += total(comm, found[..., ~cut].sum(axis=2))
        if not (more := comm.allreduce(np.count_nonzero(cut)) * 2**dim):
            break
        marks = np.split(cut, np.cumsum([len(pieces) for pieces in groups])[:-1])
        groups = [pieces[mark].subdivided() for pieces, mark in zip(groups, marks, strict=True)]
        allowed -= more
    return done[0], done[1] / sizes


def _worst(mesh: Mesh, shares: Floats, tolerance: float, most: float) -> Mask:
    """The pieces to cut: as few as leave the others within the tolerance, and at most `most`."""
    grades = np.clip(np.log2(np.maximum(shares, 1e-30)) + 64.5, 0, 64).astype(int)
    sums, counts = total(mesh.comm, [np.bincount(grades, w, 65) for w in (shares, None)])
    tolerable = np.cumsum(sums) <= tolerance
    unaffordable = np.cumsum(counts[::-1])[::-1] > most
    return grades >= np.count_nonzero(tolerable | unaffordable)


def random_by_cell(mesh: Mesh) -> Floats:
    """For each own cell a number that is as good as random in [0, 1), on any partition."""
    return hashed(input_order(mesh)[: owned_cells(mesh), None], 0)[:, 0]


def estimate_squares(
    mesh: Mesh, integrand: Integrand, degree: int, count: int, coordinates: str, *, most: int = 0
) -> Floats:
    """The `count` integrals by one plain rule, exact to `degree`.

    Args:
        most: If given, about so many cells stand for all.
    """
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    cell_map, cells, sums = CellMap(mesh), np.arange(owned_cells(mesh)), np.zeros(count)
    share = min(most / mesh.comm.allreduce(len(cells)), 1) or 1
    if share < 1:
        cells = cells[random_by_cell(mesh) < share]
    with collective(mesh.comm):
        for rows in blocks(len(cells), len(points) * (1 + count // 8)):
            at = Samples(cell_map, cells[rows], points)
            for k, field in enumerate(integrand(at, np.full(len(points), _STEP))):
                sums[k] += np.sum(field**2 * (at.volumes(coordinates) * weights))
    return total(mesh.comm, sums) / share
