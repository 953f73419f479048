"""The coefficients (v, φⱼ) of data in the products of the axes' modes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

from fracdolfinx.analysis.modes import Axis, legendre, transform
from fracdolfinx.analysis.sampling import chunks
from fracdolfinx.analysis.transfer import LocalCopy
from fracdolfinx.arrays import Floats, Indices, Mask
from fracdolfinx.data import Data, Points, is_ufl
from fracdolfinx.errors import collective
from fracdolfinx.linalg import total
from fracdolfinx.mesh.cells import owned_cells
from fracdolfinx.mesh.distribute import partitioner
from fracdolfinx.space.fields import Field
from fracdolfinx.space.pieces import whole_cells
from fracdolfinx.space.quadrature import adapted_rule


def is_portable(data: Data) -> bool:
    """Whether the data can be evaluated away from the problem's own mesh."""
    if is_ufl(data) and not isinstance(data, fem.Function):
        terminals = ufl.corealg.traversal.traverse_unique_terminals(data)
        bound = ufl.classes.Coefficient | ufl.classes.GeometricQuantity
        return all(
            isinstance(t, ufl.SpatialCoordinate) or not isinstance(t, bound) for t in terminals
        )
    return isinstance(data, Points | int | float | np.number) or callable(data)


def amplitudes(comm: MPI.Comm, axes: Sequence[Axis], terms: Sequence[Data], name: str) -> Floats:
    """(v, φⱼ) on every rank, for the sum v of the portable `terms`."""
    size, counts = axes[0].degree + 1, [len(axis.widths) for axis in axes]
    moments = np.zeros((math.prod(counts), size ** len(axes)))
    grid = functools.cache(lambda: _grid(comm, axes))
    for term in terms:
        if isinstance(term, Points):
            _add_masses(moments, axes, term, slice(comm.rank, None, comm.size))
        else:
            _add_field(moments, axes, Field(grid(), _moved(term, grid()), name))
    split = total(comm, moments).reshape(*counts, *[size] * len(axes))
    paired = split.transpose(np.arange(split.ndim).reshape(2, -1).T.ravel())
    return transform(paired.reshape([n * size for n in counts]), [axis.modes.T for axis in axes])


def _add_masses(moments: Floats, axes: Sequence[Axis], masses: Points, mine: slice) -> None:
    tables = [axis.basis(masses.points[mine, i]) for i, axis in enumerate(axes)]
    boxes = np.ravel_multi_index([table[0] for table in tables], [len(a.widths) for a in axes])
    if len(boxes):
        sums = _weighted_sums(masses.weights[mine, None], [t[1].T[:, None] for t in tables])
        np.add.at(moments, boxes, sums)


def _add_field(moments: Floats, axes: Sequence[Axis], field: Field) -> None:
    grid, dim, degree = field.mesh, len(axes), axes[0].degree
    boxes = grid.topology.original_cell_index[: owned_cells(grid)]
    roots = np.sqrt(functools.reduce(np.multiply.outer, [axis.widths for axis in axes]).ravel())
    smooth_moments, rough = _lobatto_moments(field, degree)
    moments[boxes[~rough]] += (smooth_moments * roots[boxes, None])[~rough]
    if not grid.comm.allreduce(np.count_nonzero(rough)):
        return
    # In 3D the full degree would cost a thousand points a piece, for moments that lie in the tail.
    pieces = [part[rough] for part in whole_cells(grid)]
    for batch in adapted_rule(field, degree if dim < 3 else 1, over=pieces):
        weights = batch.weights * batch.values / roots[boxes[batch.cells], None]
        for rows in chunks(len(weights), weights.shape[1]):
            points = batch.points if batch.points.ndim == 2 else batch.points[rows]
            tables = [np.moveaxis(legendre(points[..., i], degree)[0], 0, -1) for i in range(dim)]
            np.add.at(moments, boxes[batch.cells[rows]], _weighted_sums(weights[rows], tables))


def _lobatto_moments(field: Field, degree: int) -> tuple[Floats, Mask]:
    """Each own box's Legendre coefficients by a tensor rule, and where the data are too rough."""
    grid, dim = field.mesh, field.mesh.topology.dim
    nodes, weights = basix.make_quadrature(
        basix.CellType.interval, 2 * degree + 5, basix.QuadratureType.gll
    )
    analysis = legendre(nodes[:, 0], degree + 3)[0] * weights
    # Just inside, so that a jump along a box's side does not count.
    points = np.array(list(itertools.product(nodes[:, 0].clip(1e-9, 1 - 1e-9), repeat=dim)))
    cells, size = np.arange(owned_cells(grid)), degree + 1
    moments, (misfits, sizes) = np.empty((len(cells), size**dim)), np.empty((2, len(cells)))
    with collective(grid.comm), np.errstate(all="ignore"):
        for rows in chunks(len(cells), len(points)):
            values = field(cells[rows], points)
            found = transform(values.T.reshape(*[len(nodes)] * dim, -1), [analysis] * dim)
            moments[rows] = found[:, *[slice(size)] * dim].reshape(len(values), -1)
            found[:, *[slice(size + 1)] * dim] = 0
            misfits[rows] = np.abs(found).reshape(len(values), -1).max(axis=1)
            sizes[rows] = np.abs(moments[rows, 0])
    scale = total(grid.comm, np.nan_to_num(sizes, posinf=0).sum()) / grid.comm.allreduce(len(cells))
    return moments, ~(misfits <= 1e-6 * scale)


def _weighted_sums(weights: Floats, tables: Sequence[Floats]) -> Floats:
    """Σ over q of weights (n, q) times each product of the ([n,] q, size) tables' columns."""

    def outer(a: Floats, b: Floats) -> Floats:
        return (a[..., None] * b[..., None, :]).reshape(*b.shape[:-1], -1)

    if tables[0].ndim == 2:
        return weights @ functools.reduce(outer, tables)
    leading = functools.reduce(outer, tables[:-1], weights[..., None])
    return (leading.mT @ tables[-1]).reshape(len(weights), -1)


def _grid(comm: MPI.Comm, axes: Sequence[Axis]) -> Mesh:
    """The boxes as a mesh, numbered in C order, each with its reference axes along x, y and z."""
    dim, counts = len(axes), np.array([len(axis.widths) for axis in axes])

    def share(shape: Indices) -> Indices:
        first, last = (shape.prod() * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return np.array(np.unravel_index(np.arange(first, last), shape))

    corners = np.arange(2**dim) >> np.arange(dim)[:, None] & 1
    cells = np.ravel_multi_index(tuple(share(counts)[..., None] + corners[:, None]), counts + 1)
    x = np.column_stack([a.breaks[i] for a, i in zip(axes, share(counts + 1), strict=True)])
    cell = ("interval", "quadrilateral", "hexahedron")[dim - 1]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    return create_mesh(comm, cells, element, x, partitioner(comm, int(counts.prod())))


def _moved(data: Data, grid: Mesh) -> Data:
    """The same data, on the grid."""
    if isinstance(data, fem.Function):
        return _as_callable(data, grid)
    if not is_ufl(data):
        return data
    replacements = {
        t: ufl.SpatialCoordinate(grid) if is_x else fem.Constant(grid, t.value)
        for t in ufl.corealg.traversal.traverse_unique_terminals(data)
        if (is_x := isinstance(t, ufl.SpatialCoordinate)) or isinstance(t, fem.Constant)
    }
    return ufl.replace(data, replacements)


def _as_callable(u: fem.Function, grid: Mesh) -> Callable[[Floats], Floats]:
    dim = grid.geometry.dim
    copy = LocalCopy(u, grid.geometry.x[:, :dim])
    return lambda x: copy(x[:dim, :, None])[0][:, 0]
