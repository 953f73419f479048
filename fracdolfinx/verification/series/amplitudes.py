"""The coefficients (v, φⱼ) of data in the products of the axes' modes."""

import functools
import math
from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import blocks
from fracdolfinx.mesh.geometry.kuhn import kuhn_simplices
from fracdolfinx.problem.data import Points
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.support.errors import collective
from fracdolfinx.verification.series.cut_boxes import cut_rule
from fracdolfinx.verification.series.modes import Axis, legendre, transform
from fracdolfinx.verification.series.portable import SCALE

# Data are smooth in a box where a polynomial misses them by this much of their mean size.
_SMOOTH = 1e-6


def amplitudes(comm: MPI.Comm, axes: Sequence[Axis], terms: Sequence[Points | Field]) -> Floats:
    """(v, φⱼ) on every rank, for the sum v of Dirac masses and of `portable_field`s."""
    boxes = _Boxes(comm, axes)
    for term in terms:
        if isinstance(term, Points):
            mine = slice(comm.rank, None, comm.size)
            boxes.add_points(term.points[mine, None], term.weights[mine, None])
        else:
            boxes.add_field(term)
    counts, size = boxes.counts, boxes.degree + 1
    split = total(comm, boxes.moments).reshape(*counts, *[size] * len(axes))
    paired = split.transpose(np.arange(split.ndim).reshape(2, -1).T.ravel())
    return transform(paired.reshape([n * size for n in counts]), [axis.modes.T for axis in axes])


class _Boxes:
    """The products of the axes' segments, with this rank's share of their Legendre moments."""

    def __init__(self, comm: MPI.Comm, axes: Sequence[Axis]) -> None:
        self.comm, self.axes, self.dim, self.degree = comm, axes, len(axes), axes[0].degree
        self.counts = [len(axis.widths) for axis in axes]
        self.moments = np.zeros((math.prod(self.counts), (self.degree + 1) ** self.dim))
        self._mine = np.arange(comm.rank, len(self.moments), comm.size)
        pairs = list(zip(axes, np.unravel_index(self._mine, self.counts), strict=True))
        self._corners = np.column_stack([axis.breaks[i] for axis, i in pairs])[:, None]
        self._sides = np.column_stack([axis.widths[i] for axis, i in pairs])[:, None]

    def add_points(self, x: Floats, weights: Floats) -> None:
        """Add weights (n, q) at x (n, q, dim), each row of which lies in one box."""
        for rows in blocks(len(x), x.shape[1]):
            segments: list[Indices] = []
            tables = []
            for i, axis in enumerate(self.axes):
                segments.append(axis.segment(x[rows, :, i].mean(axis=1)))
                tables.append(axis.basis(x[rows, :, i], segments[-1][:, None]).mT)
            leading = functools.reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1, x.shape[1]),
                tables[:-1],
                weights[rows, None],
            )
            sums = (leading @ tables[-1].mT).reshape(len(leading), -1)
            np.add.at(self.moments, np.ravel_multi_index(segments, self.counts), sums)

    def add_field(self, field: Field) -> None:
        """Give each box the first rule that suits it: for smooth data, for a jump, for anything."""
        rough, coefficients, mean = self._add_where_smooth(field)
        rough[rough] = ~self._add_where_cut(field, rough, coefficients[rough], mean)
        if not self.comm.allreduce(np.count_nonzero(rough)):
            return
        paths = kuhn_simplices(self.dim)
        corners = (self._corners[rough] + paths[:, None] * self._sides[rough]) / SCALE
        corners = corners.reshape(-1, self.dim + 1, self.dim)
        pieces = Pieces(np.zeros(len(corners), dtype=int), corners)
        # In 3D the full degree would only buy moments that lie in the series' tail.
        for batch in adapted_rule(field, (8, 12, 6)[self.dim - 1], over=[pieces]):
            self.add_points(batch.points * SCALE, batch.weights * batch.values)

    def _add_where_cut(self, field: Field, boxes: Mask, coefficients: Floats, mean: float) -> Mask:
        """Returns which of the boxes were done. Their linear `coefficients` point across a jump."""
        slopes = coefficients[:, (self.degree + 1) ** np.arange(self.dim)[::-1]]
        order = np.argsort(np.round(np.abs(slopes) / (mean or 1), 8), axis=1, kind="stable")
        corners, edges = self._corners[boxes, 0], np.eye(self.dim)[order] * self._sides[boxes]
        done = np.zeros(len(corners), dtype=bool)
        with collective(self.comm):
            for rows in blocks(len(corners), 10 ** (self.dim - 1)):
                x, weighted, done[rows] = cut_rule(field, corners[rows], edges[rows], mean)
                self.add_points(x, weighted)
        return done

    def _add_where_smooth(self, field: Field) -> tuple[Mask, Floats, float]:
        """By ever richer tensor rules. Returns the boxes left, all coefficients, and their size."""
        size, volumes = self.degree + 1, self._sides[:, 0].prod(axis=1)
        found, misfits = self._legendre_coefficients(field, np.arange(len(volumes)), size + 3)
        mean = total(self.comm, np.nan_to_num(np.abs(found).max(axis=1), posinf=0) @ volumes)
        hopeful = np.ones(len(volumes), dtype=bool)
        for nodes in (3 * size - 2, 5 * size):
            boxes = np.flatnonzero(hopeful & (misfits > _SMOOTH * mean))
            before = misfits[boxes]
            found[boxes], misfits[boxes] = self._legendre_coefficients(field, boxes, nodes)
            hopeful[boxes] = misfits[boxes] < before / 20  # at a jump they fall far more slowly
        smooth = misfits <= _SMOOTH * mean
        self.moments[self._mine[smooth]] += found[smooth] * np.sqrt(volumes[smooth, None])
        return ~smooth, found, mean

    def _legendre_coefficients(
        self, field: Field, boxes: Indices, count: int
    ) -> tuple[Floats, Floats]:
        """By `count` Lobatto points a side; and the size of the two highest degrees they see."""
        dim, size = self.dim, self.degree + 1
        cell, lobatto = basix.CellType.interval, basix.QuadratureType.gll
        nodes, weights = basix.make_quadrature(cell, 2 * count - 3, lobatto)
        to_legendre = legendre(nodes[:, 0], count - 1).T * weights
        # Just inside, so that a jump along a box's side does not count.
        points = nodes[:, 0].clip(1e-9, 1 - 1e-9)[np.indices([count] * dim).reshape(dim, -1).T]
        coefficients, misfits = np.empty((len(boxes), size**dim)), np.empty(len(boxes))
        with collective(self.comm), np.errstate(all="ignore"):
            for rows in blocks(len(boxes), len(points)):
                x = self._corners[boxes[rows]] + points * self._sides[boxes[rows]]
                values = field(np.zeros(len(x), dtype=int), x / SCALE)
                found = transform(values.T.reshape(*[count] * dim, -1), [to_legendre] * dim)
                coefficients[rows] = found[:, *[slice(size)] * dim].reshape(len(x), -1)
                found[:, *[slice(count - 2)] * dim] = 0
                misfits[rows] = np.abs(found).reshape(len(x), -1).max(axis=1)
        return coefficients, misfits
