"""Families of meshes of an interval, a rectangle and a box.

Each member is the same mesh on any number of ranks. On the unit box, with n cells a side:

- `uniform`: the grid, every box cut along the same diagonal. Symmetric, and a parallelogram mesh.
- `parallelogram`: another name for `uniform`.
- `symmetric`: every box is the mirror image of its neighbours. Symmetric, but from 2D on not a
  parallelogram mesh.
- `almost_symmetric`: `uniform`, moved by the smooth map s + sin(2πs)/4π on each axis.
- `perturbed`: `uniform`, each node moved at random by up to 0.3/(d n) on each axis.
- `alternating`: `uniform`, with columns of widths 1 and 2 in turn. Lumping loses an order here.
- `unstructured`: gmsh's mesh with edges of about 1/n; not in 1D.

Other bounds, and an expansion, stretch that mesh along each axis.
"""

import math
from collections.abc import Container, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import CellType, Mesh
from numpy.typing import ArrayLike

from fracdolfinx.mesh.geometry.cells import hashed
from fracdolfinx.mesh.geometry.kuhn import kuhn_simplices
from fracdolfinx.mesh.partition import check_size, partitioner
from fracdolfinx.mesh.shapes.axes import BoxAxis, PerAxis, box_axes, check_widths, onto_borders
from fracdolfinx.mesh.shapes.polytopes import polytope
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, suggest, whole_number

FAMILIES = (
    "uniform",
    "parallelogram",
    "symmetric",
    "almost_symmetric",
    "perturbed",
    "alternating",
    "unstructured",
)
_CELL_TYPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}


def interval(
    comm: MPI.Comm,
    cells: PerAxis[int],
    *,
    bounds: ArrayLike | None = None,
    expansion: PerAxis[float] = 1.0,
    family: str = "uniform",
    seed: int = 0,
) -> Mesh:
    """A mesh of an interval: of [0, 1], or of `bounds = (a, b)`. Arguments as for `square`."""
    return box(comm, box_axes(1, cells, bounds, expansion), family, seed)


def square(
    comm: MPI.Comm,
    cells: PerAxis[int],
    *,
    bounds: ArrayLike | None = None,
    expansion: PerAxis[float] = 1.0,
    family: str = "uniform",
    seed: int = 0,
    cell_type: str | CellType = "triangle",
) -> Mesh:
    """A mesh of the unit square, or of a rectangle. Its sides are named "xmin", "xmax", "ymin", ….

    Args:
        comm: The ranks that share the mesh.
        cells: The number of cells along each side, or one number for each axis.
        bounds: One pair (low, high) for each axis.
        expansion: The last cell's width over the first's, or one such number for each axis. The
            widths between them are in geometric progression.
        family: "uniform", "parallelogram", "symmetric", "almost_symmetric", "perturbed",
            "alternating" or "unstructured".
        seed: Picks one of the "perturbed" meshes.
        cell_type: "triangle" or "quadrilateral".
    """
    return box(comm, box_axes(2, cells, bounds, expansion), family, seed, cell_type)


def cube(
    comm: MPI.Comm,
    cells: PerAxis[int],
    *,
    bounds: ArrayLike | None = None,
    expansion: PerAxis[float] = 1.0,
    family: str = "uniform",
    seed: int = 0,
    cell_type: str | CellType = "tetrahedron",
) -> Mesh:
    """A mesh of the unit cube or a box, of "tetrahedron" or "hexahedron" cells. See `square`."""
    return box(comm, box_axes(3, cells, bounds, expansion), family, seed, cell_type)


def unit_box(comm: MPI.Comm, dim: int, cells: int, **options: Any) -> Mesh:
    """The unit interval, square or cube, by dimension."""
    return box(comm, box_axes(dim, cells, None, 1), **options)


def box(
    comm: MPI.Comm,
    axes: list[BoxAxis],
    family: str = "uniform",
    seed: int = 0,
    cell_type: str | CellType | None = None,
    *,
    borders: Sequence[Sequence[float]] = (),
    periodic: Container[str] = (),
) -> Mesh:
    """The member of a family on the box with these axes.

    Args:
        borders: For each axis, rising coordinates onto which the nearest planes of nodes are moved.
        periodic: The axes along which opposite sides are perturbed alike.
    """
    borders = borders or [()] * len(axes)
    axes = [a._replace(cells=max(a.cells, len(b) + 1)) for a, b in zip(axes, borders, strict=True)]
    dim, n = len(axes), np.array([axis.cells for axis in axes])
    families, shapes = FAMILIES[: None if dim > 1 else -1], _CELL_TYPES[dim]
    shape = shapes[0] if cell_type is None else getattr(cell_type, "name", cell_type)
    if family not in families:
        raise InputError(
            f"There is no family {family!r:.60} in {dim}D. {suggest(family, families)}"
        )
    if shape not in shapes:
        raise InputError(f"There is no cell_type {shape!r:.60} in {dim}D. {suggest(shape, shapes)}")
    seed = whole_number("seed", seed, 0, 2**53)
    simplices = shape == shapes[0]
    total = math.prod(n.tolist()) * (math.factorial(dim) if simplices else 1)
    check_size(comm, total)
    check_widths(axes)

    if family == "unstructured":
        if not simplices:
            raise InputError(f"Unstructured meshes have {shapes[0]} cells; leave cell_type out.")
        if any(axis.expansion != 1 for axis in axes):
            raise InputError("Unstructured meshes have cells of one size; leave expansion out.")
        corners = [(0, 0), (1, 0), (1, 1), (0, 1)] if dim == 2 else list(np.ndindex(2, 2, 2))
        cuts = [
            [(each - axis.low) / (axis.high - axis.low) * axis.cells / n.max() for each in along]
            for axis, along in zip(axes, borders, strict=True)
        ]
        mesh = polytope(comm, corners * n / n.max(), n.max(), cuts)
        mesh.geometry.x[:, :dim] /= n / n.max()
    elif family == "symmetric" and simplices and dim > 1:
        mesh = _mirrored(comm, n, total)
    else:
        options = {"partitioner": partitioner(comm, total)}
        if dim == 1:
            mesh = dolfinx_mesh.create_unit_interval(comm, *n, **options)
        elif dim == 2:
            mesh = dolfinx_mesh.create_unit_square(comm, *n, CellType[shape], **options)
        else:
            mesh = dolfinx_mesh.create_unit_cube(comm, *n, CellType[shape], **options)
    x = mesh.geometry.x[:, :dim]
    is_moved = family in ("almost_symmetric", "perturbed", "alternating")
    grid = np.rint(x * n).astype(np.int64) if is_moved or any(borders) else x[:0]
    if is_moved:
        x[:] = _moved(grid, axes, family, seed, [name in periodic for name in "xyz"[:dim]])
    for index, (s, axis) in enumerate(zip(x.T, axes, strict=True)):
        if axis != BoxAxis(axis.cells):
            s[:] = axis.place(np.where(s > 1 - 1e-15, 1, s))
        if borders[index] and family != "unstructured":
            planes = np.outer(np.arange(axis.cells + 1), np.arange(dim) == index)
            is_bent = is_moved and family != "perturbed"
            edges = axis.place((_moved(planes, axes, family) if is_bent else planes / n)[:, index])
            s[:] = onto_borders(s, grid[:, index], edges, borders[index])
    return mesh


def _moved(
    grid: Indices, axes: list[BoxAxis], family: str, seed: int = 0, periodic: ArrayLike = False
) -> Floats:
    """Where in the unit box the nodes with these grid indices lie. Nodes on a face stay on it."""
    n = np.array([axis.cells for axis in axes])
    x = grid / n
    inner = (grid > 0) & (grid < n)
    if family == "alternating":
        x[:, 0] = (grid[:, 0] + grid[:, 0] // 2) / (n[0] + n[0] // 2)
    elif family == "almost_symmetric":
        x += inner * np.sin(2 * np.pi * x) / (4 * np.pi)
    else:
        # Below 0.5/d of the narrower cell at a node, every Jacobian stays diagonally dominant.
        x += (
            inner
            * (2 * hashed(np.where(periodic, grid % n, grid), seed) - 1)
            * 0.3
            / (len(n) * n * [axis.growth for axis in axes])
        )
    return x


def _mirrored(comm: MPI.Comm, n: Indices, total: int) -> Mesh:
    """Cut each box into the d! paths along its edges from its even corner to its odd one."""

    def share(sides: Indices) -> Indices:
        first, last = (sides.prod() * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return np.column_stack(np.unravel_index(np.arange(first, last), tuple(sides)))

    dim, boxes, strides = len(n), share(n), np.cumprod([1, *(n + 1)[:0:-1]])[::-1]
    corners, steps = (boxes + boxes % 2) @ strides, (1 - 2 * (boxes % 2)) * strides
    cells = corners[:, None, None] + np.tensordot(steps, kuhn_simplices(dim), (1, 2))
    element = basix.ufl.element("Lagrange", _CELL_TYPES[dim][0], 1, shape=(dim,))
    return dolfinx_mesh.create_mesh(
        comm, cells.reshape(-1, dim + 1), element, share(n + 1) / n, partitioner(comm, total)
    )
