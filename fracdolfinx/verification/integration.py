"""Integrals of squares, with cells cut into pieces wherever the integrand has finer features."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.cells import owned_cells
from fracdolfinx.space.quadrature.pieces import Pieces, whole_cells
from fracdolfinx.space.quadrature.roughness import simplex_rule
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import collective
from fracdolfinx.verification.sampling import Piecewise, Sample, chunks

type Integrand = Callable[[Sample, Floats], Sequence[Floats]]
"""Takes points, and for each a step (q,) in reference coordinates that stays inside its piece.
Returns a field (components, n, q), and perhaps its gradient; each is squared and integrated."""

# By dimension: the share of an integral that may lie beyond the fitted polynomials; and the most
# points to spend beyond the first pass, or as many as that pass's. The rule's own error is
# about that share at a kink, and far smaller on the smooth data that fill a large mesh.
_TOLERANCE = {1: 1e-8, 2: 2e-6, 3: 2e-5}
_BUDGET = {1: 3e5, 2: 5e6, 3: 2e7}
_LARGE, _LARGE_TOLERANCE = 400_000, 2e-4
_MAX_LEVELS = 28


class _Rule:
    """A Gauss rule on simplices that also measures what a polynomial fit leaves over.

    It looks into the corners too, with no weight, or a thin layer could pass between its points.
    """

    def __init__(self, dim: int, degree: int, exactness: int) -> None:
        inner, weights = simplex_rule(dim, exactness)
        self.points = np.vstack([inner, np.eye(dim + 1) * (1 - 1e-6) + 1e-6 / (dim + 1)])
        self.weights = np.pad(weights, (0, dim + 1))
        self.steps = np.minimum(1e-3, self.points.min(axis=1) / 3)
        cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
        kind, sites = basix.PolynomialType.legendre, self.points[:, 1:].copy()
        basis = basix.tabulate_polynomials(kind, cell, degree, sites)
        leftover = np.eye(len(self.points)) - (basis * self.weights).T @ basis
        watch = np.pad(weights, (0, dim + 1), constant_values=3e-3 * weights.sum())
        # Only the first field is watched in the corners, where differences have lost their digits.
        self._leftovers = leftover * np.sqrt(watch), leftover * np.sqrt(self.weights)

    def apply(self, fields: Sequence[Floats], volume: Floats) -> Floats:
        """For each field and piece: its integral, and the leftover's. Shape (2, fields, n)."""
        found = np.empty((2, len(fields), len(volume)))
        for k, field in enumerate(fields):
            field = np.broadcast_to(field, (*field.shape[:2], len(self.points)))
            rest = field @ self._leftovers[k > 0]
            found[0, k] = (np.einsum("cnq,cnq->nq", field, field) * volume) @ self.weights
            found[1, k] = np.einsum("cnq,cnq->n", rest, rest) * volume.mean(axis=1)
        return found


def integrate_squares(
    mesh: Mesh,
    integrand: Integrand,
    degree: int,
    floors: Floats,
    *,
    budget: float = np.inf,
    peaks: Callable[[Floats], Mask] | None = None,
) -> tuple[Floats, Floats]:
    """∫|f|² for each field f of the integrand. Every choice is the same on any partition.

    Args:
        mesh: Any mesh.
        integrand: See `Integrand`.
        degree: The fields are close to polynomials of this degree on most cells.
        floors: For each field, the size of an integral that is only rounding.
        budget: The most points to spend, if fewer than usual.
        peaks: Takes the points (gdim, n, q) of pieces, and says which to cut whatever they show.

    Returns:
        The integrals, and the share of each that was left unresolved.
    """
    comm, dim, geometry = mesh.comm, mesh.topology.dim, Piecewise.geometry(mesh)
    groups = whole_cells(mesh)
    count = comm.allreduce(sum(map(len, groups)))
    if count < _LARGE or dim == 1:
        rule, tolerance = _Rule(dim, degree + 1, 2 * degree + 4), _TOLERANCE[dim]
    else:
        rule, tolerance = _Rule(dim, degree, 2 * degree + 1), _LARGE_TOLERANCE
    allowed = max(min(budget, _BUDGET[dim]) / len(rule.points), count)

    def measure(pieces: Pieces, level: int) -> tuple[Floats, Mask]:
        found, forced = np.empty((2, len(floors), len(pieces))), np.zeros(len(pieces), dtype=bool)
        for rows in chunks(len(pieces), len(rule.points)):
            part = pieces[rows]
            sample = Sample(geometry, part.cells, part.at(rule.points))
            fields = integrand(sample, rule.steps * 0.5**level)
            found[..., rows] = rule.apply(fields, sample.volume * 0.5 ** (dim * level))
            if len(fields) == 2:
                # A layer that only the corners see holds a gradient of at least its height / size.
                stretch = np.sum(sample.inverse**2, axis=(0, 1)).mean(axis=1) * 4**level
                found[1, 1, rows] += stretch * found[1, 0, rows]
            forced[rows] = peaks(sample.x) if peaks else False
        return found, forced

    done = np.zeros((2, len(floors)))
    for level in range(_MAX_LEVELS):
        with collective(comm):
            results = [measure(pieces, level) for pieces in groups]
        found, forced = (np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True))
        sizes = done[0] + total(comm, found[0].sum(axis=1)) + floors * 1e-4 / tolerance + 1e-290
        shares = np.where(forced, 1.0, np.max(found[1] / sizes[:, None], axis=0))
        # Later levels, which close in on a singularity, must find some of the budget left.
        cut = _worst(mesh, shares, tolerance, 0.6 * allowed / 2**dim * (level + 1 < _MAX_LEVELS))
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


def estimate_squares(mesh: Mesh, integrand: Integrand, degree: int) -> Floats:
    """The same integrals by one plain rule, exact to `degree`. A second that is absent is 0."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    geometry, cells = Piecewise.geometry(mesh), np.arange(owned_cells(mesh))
    sums = np.zeros(2)
    with collective(mesh.comm):
        for rows in chunks(len(cells), len(points)):
            sample = Sample(geometry, cells[rows], points)
            for k, field in enumerate(integrand(sample, np.full(len(points), 1e-3))):
                sums[k] += np.sum(field**2 * sample.volume * weights)
    return total(mesh.comm, sums)
