"""Adaptive cubature for thin layers and narrow peaks, on boxes that are divided axis by axis.

Boxes are first divided until no exponent of the formula changes much within one, so that a Gauss
rule sees every feature; then until the Legendre coefficients of the data decay along each axis.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.boxes import CellBoxes, gauss
from fracdolfinx.space.quadrature.features import SATURATED, Features
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.support.errors import collective

_TOLERANCE = 3e-7  # relative, in each box, so that a load has six digits
# The most that an exponent may change along an axis of a box.
_SPREAD = 10.0
# By dimension: the most boxes to make, or so many for each piece that may hold a layer.
_MOST_BOXES, _MOST_PARTS = (0, 100_000, 400_000, 400_000), 40
_MOST_LEVELS = 100
# A box this thin, relative to its cell, is at the limit of rounding.
_THINNEST = 1e-12
# From three values along an axis to the Bernstein coefficients, which enclose their parabola.
_ENDS = np.array([1e-6, 0.5, 1 - 1e-6])
_TO_BERNSTEIN = np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])
_GRAZING = 1e-4  # a kink that cuts off a smaller share of a box only touches it


@dataclass(frozen=True)
class Batch:
    """∫ data·g ≈ Σ weights·values·g(points), over some pieces of `cells`.

    Attributes:
        points: Reference points, (n, q, tdim) or, where all cells share them, (q, tdim).
        weights: (n, q).
        values: The data, (n, q, *shape).
    """

    cells: Indices
    points: Floats
    weights: Floats
    values: Floats


class LayerRule:
    """The rule for `field` at time t, times a polynomial of `degree`, on the layers. Collective.

    Attributes:
        magnitude: Roughly ∫|data| over the boxes, in reference coordinates.
        error: After `batches`, an estimate of this rank's error, in the same measure. It is
            infinite if a feature may have been missed.
        at_pole: The part of `error` that comes from boxes that cannot be divided further.
        worst: The largest error of one box, and that box.
    """

    def __init__(self, field: Field, degree: int, t: float, features: Features, dim: int) -> None:
        boxes = features.layers
        self._field, self._t, self._dim, self._comm = field, t, dim, field.mesh.comm
        across = 8 + degree // 2
        # Along a layer few points will mostly do, so they are tried first.
        self._counts = [across, *[4 + degree // 2] * (dim - 1)], [across] * dim
        self.magnitude = self.error = self.at_pole = 0.0
        self.worst: tuple[float, CellBoxes | None] = 0.0, None
        self._count = total(self._comm, sum(map(len, boxes)))
        self._left = max(_MOST_BOXES[dim], _MOST_PARTS * features.count)
        self._boxes = self._resolve_exponents(boxes) if self._count else []
        if self._count:
            self._count = total(self._comm, sum(map(len, self._boxes)))
            with collective(self._comm):
                parts = (self._sample(block, [2] * dim) for block in _blocks(self._boxes, 2**dim))
                magnitude = sum(
                    np.sum(weights * np.abs(values).T.sum(0).T) for weights, values in parts
                )
            self.magnitude = total(self._comm, magnitude)

    def batches(self, *, physical: bool, floor: float) -> Iterator[Batch]:
        """The rule. Errors below `floor`, in all, are not worth a division."""
        queues: tuple[list[CellBoxes], list[CellBoxes]] = self._boxes, []
        count = self._count
        floor /= max(count, 1)
        for level in itertools.count():
            if not count:
                return
            last = level == _MOST_LEVELS or self._left < 0
            later: tuple[list[CellBoxes], list[CellBoxes]] = [], []
            with collective(self._comm):
                for kind, counts in enumerate(self._counts):
                    for boxes in _blocks(queues[kind], int(np.prod(counts))):
                        weights, values = self._sample(boxes, counts)
                        errors, sizes = _errors(weights, values, counts)
                        failing = errors.sum(axis=0) > _TOLERANCE * sizes + floor
                        axes = errors.argmax(axis=0)
                        stuck = _lengths(boxes, axes) < _THINNEST
                        self._note(boxes, errors.sum(axis=0) * (failing & (last | stuck)), stuck)
                        again = failing & ~stuck & (not last)
                        richer = again & (axes > 0) & (kind == 0)
                        later[1].append(boxes[richer])
                        later[kind].append(boxes[again & ~richer].divided(axes[again & ~richer]))
                        if not again.all():
                            yield self._batch(boxes[~again], counts, values[~again], physical)
            queues = later
            count = total(self._comm, sum(map(len, later[0] + later[1])))
            self._left -= count + 2 * total(self._comm, sum(map(len, later[1])))

    def _resolve_exponents(self, boxes: list[CellBoxes]) -> list[CellBoxes]:
        """Divide the boxes until no feature can lie between the points of a Gauss rule."""
        found: list[CellBoxes] = []
        for level in itertools.count():
            last, parts = level == _MOST_LEVELS or self._left < 0, []
            with collective(self._comm):
                for block in _blocks(boxes, 3**self._dim):
                    steep, axes, shares = self._steep(block)
                    if last:
                        self._note(block, np.where(steep, np.inf, 0), np.zeros_like(steep))
                    steep &= (_lengths(block, axes) > _THINNEST) & (not last)
                    found.append(block[~steep])
                    parts.append(block[steep].divided(axes[steep], shares[steep]))
            if not (count := total(self._comm, sum(map(len, boxes := parts)))):
                break
            self._left -= count / 2
        return found

    def _steep(self, boxes: CellBoxes) -> tuple[Mask, Indices, Floats]:
        """Which boxes an exponent is too steep in, and along which axis and where to divide."""
        dim, count, rows = self._dim, len(boxes), np.arange(len(boxes))
        found = self._field.arguments(boxes.cells, boxes.at([_ENDS] * dim), self._t, boxes.facet)
        # Across a kink no parabola encloses the exponent, so its whole spread is the margin.
        kinked = np.zeros(count, dtype=bool)
        for values in found.switches:
            low, high = values.reshape(count, -1).min(axis=1), values.reshape(count, -1).max(axis=1)
            kinked |= np.minimum(high, -low) > _GRAZING * (high - low)
        worst, axes, shares = np.ones(count), np.zeros(count, dtype=int), np.full(count, 0.5)
        to_hull = functools.reduce(np.kron, [_TO_BERNSTEIN] * dim)
        for pair in zip(found.exponents, found.totals, strict=True):
            both = np.nan_to_num(np.reshape(pair, (2, count, -1)).mT).clip(-1e100, 1e100)
            values, hull = both[0], to_hull @ both
            low, high = hull.min(axis=1), hull.max(axis=1)
            low, high = low - kinked * (high - low), high + kinked * (high - low)
            distance = np.maximum(np.maximum(low[0], -high.min(axis=0)), 0)
            lines = np.array([_along(values, axis, [3] * dim) for axis in range(dim)])
            spreads = np.ptp(lines, axis=1).max(axis=1)
            axis = spreads.argmax(axis=0)
            excess = (distance < SATURATED) * spreads[axis, rows] / (_SPREAD + distance / 2)
            # Most of a box is spared by a division near the end at which the layer lies.
            first, middle, end = np.abs(lines[axis, :, :, rows]).min(axis=2).T
            share = np.sqrt(2 * SATURATED / np.maximum(np.maximum(first, end), 8 * SATURATED))
            at_end = (np.minimum(first, end) < 2 * SATURATED) & (middle > 2 * SATURATED)
            share = np.where(at_end, np.where(first < end, share, 1 - share), 0.5)
            wins = excess > worst
            worst[wins], axes[wins], shares[wins] = excess[wins], axis[wins], share[wins]
        return worst > 1, axes, shares

    def _sample(self, boxes: CellBoxes, counts: list[int]) -> tuple[Floats, Floats]:
        """The reference weights (n, q) of a Gauss rule, and the data (n, q, components)."""
        grid, weights = _tensor_rule(counts)
        values = self._field(boxes.cells, points := boxes.at(grid), self._t, boxes.facet)
        self._field.check_finite(values, boxes.cells, points, self._t)
        return weights * boxes.volumes(grid, None), values.reshape(*values.shape[:2], -1)

    def _batch(self, boxes: CellBoxes, counts: list[int], values: Floats, physical: bool) -> Batch:
        grid, weights = _tensor_rule(counts)
        weights = weights * boxes.volumes(grid, self._field.cell_map if physical else None)
        values = values.reshape(weights.shape + self._field.shape)
        return Batch(boxes.cells, boxes.at(grid), weights, values)

    def _note(self, boxes: CellBoxes, errors: Floats, stuck: Mask) -> None:
        self.error += errors.sum()
        self.at_pole += errors[stuck].sum()
        if errors[row := int(errors.argmax())] > self.worst[0]:
            self.worst = errors[row], boxes[row : row + 1]


def _errors(weights: Floats, values: Floats, counts: list[int]) -> tuple[Floats, Floats]:
    """For each axis and box an estimate of the rule's error, and for each box ∫|data|."""
    errors, columns = [], values.transpose(1, 0, 2)
    for axis, count in enumerate(counts):
        points, own = gauss(count)
        legendre = np.polynomial.legendre.legvander(2 * points - 1, count - 1).T * own
        highest = (legendre * np.sqrt(2 * np.arange(count) + 1)[:, None])[-4:]
        sizes = np.abs(np.tensordot(highest, _along(columns, axis, counts), 1)).sum(axis=-1)
        sizes = (sizes * _along(weights.T, axis, counts).sum(axis=0)).sum(axis=1)
        before, tail = sizes[0] + sizes[1], sizes[2] + sizes[3]
        # The rule is exact far beyond the degrees that it sees; their decay is taken to go on.
        errors.append(tail * (tail / np.maximum(before, tail + 1e-300)) ** ((count - 2) // 2))
    return np.array(errors), np.sum(weights * np.abs(values).sum(axis=-1), axis=1)


def _along(values: Floats, axis: int, counts: list[int]) -> Floats:
    """Values (q, ...) on a grid, as (points of one axis, lines along it, ...)."""
    lines = np.moveaxis(values.reshape(*counts, *values.shape[1:]), axis, 0)
    return lines.reshape(counts[axis], -1, *values.shape[1:])


def _lengths(boxes: CellBoxes, axes: Indices) -> Floats:
    """Each box's extent along one of its axes."""
    ends = np.arange(2**boxes.dim) ^ 2 ** (boxes.dim - 1 - axes[:, None])
    opposite = boxes.corners[np.arange(len(boxes))[:, None], ends]
    return np.abs(opposite - boxes.corners).max(axis=(1, 2))


def _tensor_rule(counts: list[int]) -> tuple[list[Floats], Floats]:
    grid, weights = zip(*map(gauss, counts), strict=True)
    return list(grid), functools.reduce(np.kron, weights)


def _blocks(groups: list[CellBoxes], points: int) -> Iterator[CellBoxes]:
    for facet in dict.fromkeys(boxes.facet for boxes in groups):
        cells, corners = zip(
            *((b.cells, b.corners) for b in groups if b.facet == facet), strict=True
        )
        yield from CellBoxes(np.concatenate(cells), np.concatenate(corners), facet).blocks(points)
