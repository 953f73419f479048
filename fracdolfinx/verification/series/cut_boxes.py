"""Quadrature of high order in boxes that a smooth jump cuts.

A reference must be far more accurate than the planar cuts that suffice for a load vector. So the
integral is nested axis by axis, the one most nearly normal to the jump innermost. Each level's
integrand is smooth between the places where the jump crosses the edges of what remains of the box.
"""

import itertools

import numpy as np

from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.roughness import find_jumps
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.verification.series.portable import SCALE

# By dimension: Gauss points a level, and how far a rule of three fewer may differ, as a share of
# the data's mean size.
_POINTS = {1: 12, 2: 11, 3: 7}
_AGREEMENT = {1: 1e-9, 2: 1e-7, 3: 2e-5}
_HALVINGS = 4


def cut_rule(
    field: Field, corners: Floats, edges: Floats, size: float
) -> tuple[Floats, Floats, Mask]:
    """Integrate over the boxes where the data are smooth but for a jump.

    Args:
        field: A `portable_field`.
        corners: Each box's lowest corner, (n, dim).
        edges: Its edges (n, dim, dim), one a row, the outermost first.
        size: The typical size of the data.

    Returns:
        Points (m, q, dim), the weights times the data (m, q), and which boxes they cover.
    """
    count, dim = corners.shape
    allowed = _AGREEMENT[dim] * size * np.abs(np.linalg.det(edges))
    parents, done, batches = np.arange(count), np.ones(count, dtype=bool), []
    halves = np.array(list(itertools.product((0, 0.5), repeat=dim)))
    for level in range(_HALVINGS + 1):
        boxes, x, weighted, jumps = _nested(field, corners, edges, size, _POINTS[dim])
        check_boxes, _, check, _ = _nested(field, corners, edges, size, _POINTS[dim] - 3)
        with np.errstate(invalid="ignore"):
            gap = np.bincount(boxes, weighted.sum(axis=1), len(corners))
            gap -= np.bincount(check_boxes, check.sum(axis=1), len(corners))
        right = np.abs(gap) <= allowed[parents] / 2**level
        batches.append((parents[boxes][right[boxes]], x[right[boxes]], weighted[right[boxes]]))
        if level == 0:
            done &= jumps
        # Halving helps where the jump turns within a box, and then most parts come right at once.
        done &= np.bincount(parents[~right], minlength=count) <= (
            2**dim if level < _HALVINGS else 0
        )
        if not (again := ~right & done[parents]).any():
            break
        corners = (corners[again, None] + halves @ edges[again]).reshape(-1, dim)
        edges, parents = edges[again].repeat(2**dim, axis=0) / 2, parents[again].repeat(2**dim)
    owners, x, weighted = map(np.concatenate, zip(*batches, strict=True))
    return x[done[owners]], weighted[done[owners]], done


def _nested(
    field: Field, corners: Floats, edges: Floats, size: float, count: int
) -> tuple[Indices, Floats, Floats, Mask]:
    """Each innermost line's box, points and weighted data; and the boxes in which data jump."""

    def sample(cells: Indices, points: Floats) -> Floats:
        return field(cells, points)[..., None]

    dim = corners.shape[1]
    nodes, gauss = np.polynomial.legendre.leggauss(count)
    boxes, jumps = np.arange(len(corners)), np.zeros(len(corners), dtype=bool)
    x, weights = corners[:, None], np.abs(np.linalg.det(edges))[:, None]
    for level in range(dim):
        boxes, x, weights = boxes.repeat(x.shape[1]), x.reshape(-1, 1, dim), weights.ravel()
        along = edges[boxes, level, None]
        # Just inside, so that a jump along a box's side does not count.
        sides = np.array(list(itertools.product((1e-9, 1 - 1e-9), repeat=dim - level - 1)))
        starts = x + sides @ edges[boxes, level + 1 :]
        ends = np.stack([starts, starts + along], axis=2).reshape(-1, 2, dim)
        lines = Pieces(np.zeros(len(ends), dtype=int), ends / SCALE)
        crossings = find_jumps(sample, lines, np.full(len(ends), 1e-7 * size))
        crossings = crossings.reshape(len(boxes), -1)
        jumps[boxes[~np.isnan(crossings).all(axis=1)]] = True

        breaks = np.sort(np.pad(np.nan_to_num(crossings), ((0, 0), (1, 1)), constant_values=(0, 1)))
        rows, parts = np.nonzero(np.diff(breaks) > 1e-13)
        low, length = breaks[rows, parts, None], np.diff(breaks)[rows, parts, None]
        x = x[rows] + (low + length * (nodes + 1) / 2)[..., None] * along[rows]
        boxes, weights = boxes[rows], weights[rows, None] * length * gauss / 2
    return boxes, x, weights * field(np.zeros(len(x), dtype=int), x / SCALE), jumps
