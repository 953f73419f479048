"""The coefficients (v, φⱼ) of data in the products of the axes' modes."""

import functools
import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np

from fracdolfinx.analysis.modes import Axis, legendre, transform
from fracdolfinx.analysis.portable import SCALE
from fracdolfinx.analysis.sampling import chunks
from fracdolfinx.arrays import Floats, Indices, Mask
from fracdolfinx.data import Points
from fracdolfinx.errors import collective
from fracdolfinx.linalg import total
from fracdolfinx.space.fields import Field
from fracdolfinx.space.pieces import Pieces
from fracdolfinx.space.quadrature import adapted_rule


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
        for rows in chunks(len(x), x.shape[1]):
            segments: list[Indices] = []
            tables = []
            for i, axis in enumerate(self.axes):
                segments.append(axis.segment(x[rows, :, i].mean(axis=1)))
                tables.append(
                    axis.basis(x[rows, :, i], segments[-1][:, None])[0].transpose(1, 0, 2)
                )
            leading = functools.reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1, x.shape[1]),
                tables[:-1],
                weights[rows, None],
            )
            sums = (leading @ tables[-1].mT).reshape(len(leading), -1)
            np.add.at(self.moments, np.ravel_multi_index(segments, self.counts), sums)

    def add_field(self, field: Field) -> None:
        rough = self._add_where_smooth(field)
        if not self.comm.allreduce(np.count_nonzero(rough)):
            return
        steps = np.eye(self.dim)[list(itertools.permutations(range(self.dim)))].cumsum(axis=1)
        paths = np.pad(steps, ((0, 0), (1, 0), (0, 0)))
        corners = (self._corners[rough] + paths[:, None] * self._sides[rough]) / SCALE
        corners = corners.reshape(-1, self.dim + 1, self.dim)
        pieces = Pieces(np.zeros(len(corners), dtype=int), corners)
        # In 3D the full degree would only buy moments that lie in the series' tail.
        for batch in adapted_rule(field, (8, 12, 6)[self.dim - 1], over=[pieces]):
            self.add_points(batch.points * SCALE, batch.weights * batch.values)

    def _add_where_smooth(self, field: Field) -> Mask:
        """Integrate by a tensor Lobatto rule, and return the boxes that are too rough for it."""
        dim, size, count = self.dim, self.degree + 1, len(self._mine)
        cell, lobatto = basix.CellType.interval, basix.QuadratureType.gll
        nodes, weights = basix.make_quadrature(cell, 2 * size + 3, lobatto)
        to_legendre = legendre(nodes[:, 0], size + 2)[0] * weights
        # Just inside, so that a jump along a box's side does not count.
        points = np.array(list(itertools.product(nodes[:, 0].clip(1e-9, 1 - 1e-9), repeat=dim)))
        coefficients, misfits = np.empty((count, size**dim)), np.empty(count)
        with collective(self.comm), np.errstate(all="ignore"):
            for rows in chunks(count, len(points)):
                x = self._corners[rows] + points * self._sides[rows]
                values = field(np.zeros(len(x), dtype=int), x / SCALE)
                found = transform(values.T.reshape(*[len(nodes)] * dim, -1), [to_legendre] * dim)
                coefficients[rows] = found[:, *[slice(size)] * dim].reshape(len(x), -1)
                found[:, *[slice(size + 1)] * dim] = 0
                misfits[rows] = np.abs(found).reshape(len(x), -1).max(axis=1)
        volumes = self._sides[:, 0].prod(axis=1)
        mean = total(self.comm, np.nan_to_num(np.abs(coefficients[:, 0]), posinf=0) @ volumes)
        smooth = misfits <= 1e-6 * mean
        self.moments[self._mine[smooth]] += coefficients[smooth] * np.sqrt(volumes[smooth, None])
        return ~smooth
