"""Find the cells that hold points: on the one rank that owns each, or in a copy of some cells."""

import contextlib

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import CellType, Mesh
from numpy.typing import ArrayLike

from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import blocks, bounds, owned_cells, show
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

_NOWHERE = np.iinfo(np.int64).max
_NEAR_MISS = 2**60


def locate(
    mesh: Mesh, points: ArrayLike, name: str = "point", *, skip_outside: bool = False
) -> tuple[Indices, Indices, Floats]:
    """Give each point to exactly one rank. Collective.

    A point on a border between cells goes to the cell that came first in the mesh's input, so the
    choice does not depend on the partition.

    Args:
        mesh: Any mesh.
        points: One row for each point, the same on every rank. Coordinates beyond the mesh's own
            must be zero.
        name: What the points are, for messages.
        skip_outside: Give the points outside the mesh to no rank, and do not refuse them.

    Returns:
        The rows of `points` that this rank owns, in order; their cells, which it owns too; and
        their coordinates on the reference cell.

    Raises:
        InputError: On every rank, if a point lies outside by more than 1e-9 of the mesh's extent.
    """
    comm, gdim, x = mesh.comm, mesh.geometry.dim, mesh.geometry.x
    given = _as_rows(points, gdim, name)
    padded = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
    low, high = bounds(mesh)
    rounding = 32 * np.finfo(x.dtype).eps * np.abs([low, high]).max()
    slack = rounding + 1e-9 * (high - low).max()

    # Fetched once, since DOLFINx copies it each time.
    nodes = mesh.geometry.dofmaps[0][: owned_cells(mesh)]
    order, claims = input_order(mesh), np.full(len(given), _NOWHERE)
    best = claims.copy()
    cells = np.zeros(len(given), dtype=np.int32)
    reference = np.zeros((len(given), mesh.topology.dim))
    for margin in _margins(mesh, slack):
        missing = np.flatnonzero(best == _NOWHERE)
        rows, near = _candidates(mesh, nodes, padded[missing], margin)
        for block in blocks(len(rows)):
            row, cell = missing[rows[block]], near[block]
            inside, distance = _pull_back(mesh, x[nodes[cell]] - padded[row, None])
            claim = order[cell] + _NEAR_MISS * (distance > rounding)
            claim[~(distance <= slack)] = _NOWHERE
            np.minimum.at(claims, row, claim)
            wins = claim == claims[row]
            cells[row[wins]], reference[row[wins]] = cell[wins], inside[wins]
        comm.Allreduce(claims, best, op=MPI.MIN)

    if (outside := np.flatnonzero(best == _NOWHERE)).size and not skip_outside:
        others = f", and so do {outside.size - 1} more" if outside.size > 1 else ""
        flat = f" Give {gdim} coordinates only." if given[outside[0], gdim:].any() else ""
        raise InputError(
            f"The {name} at {show(given[outside[0]])} lies outside the mesh{others}. Move it into "
            f"the domain, which lies between {show(low[:gdim])} and {show(high[:gdim])}.{flat}"
        )
    owners = np.where(claims == best, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    mine = np.flatnonzero((owners == comm.rank) & (best != _NOWHERE))
    return mine, cells[mine], reference[mine]


def _as_rows(points: ArrayLike, gdim: int, name: str) -> Floats:
    example = f"Give one row of {gdim} for each, as in {[[0.5] * gdim]}."
    try:
        rows = np.array(points, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The coordinates of a {name} must be numbers. {example}") from None
    if not rows.size:
        return np.empty((0, gdim))
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if gdim == 1 else (1, -1))
    if rows.ndim > 2 or not gdim <= rows.shape[1] <= 3:
        raise InputError(
            f"A {name} has {rows.shape[-1]} coordinates, but the mesh has {gdim}. {example}"
        )
    if not np.isfinite(rows).all():
        raise InputError(f"A {name} has a coordinate that is NaN or infinite. {example}")
    return rows


def _margins(mesh: Mesh, slack: float) -> list[float]:
    """How far beyond the box of a cell's nodes to look, in turn. Curved cells bulge out of it."""
    if mesh.geometry.cmaps[0].degree == 1:
        return [slack]
    sizes = mesh.h(mesh.topology.dim, np.arange(owned_cells(mesh), dtype=np.int32))
    return [slack, mesh.comm.allreduce(sizes.max(initial=0), op=MPI.MAX) / 2]


def _candidates(
    mesh: Mesh, nodes: Indices, points: Floats, margin: float
) -> tuple[Indices, Indices]:
    """The pairs of a point and an owned cell whose box, widened by `margin`, holds it."""
    cells = np.arange(len(nodes), dtype=np.int32)
    # A tree of all cells costs far more than this sieve: on each axis, some point must fall
    # between the cell's lowest node and its highest.
    for axis in range(mesh.geometry.dim):
        marks, x = np.sort(points[:, axis]), mesh.geometry.x[:, axis]
        before = np.searchsorted(marks, x - margin).astype(np.int32)
        until = np.searchsorted(marks, x + margin, side="right").astype(np.int32)
        keep = np.empty(len(cells), dtype=bool)
        for block in blocks(len(cells)):
            columns = nodes[block].T.astype(np.intp, order="C")
            keep[block] = before[columns].min(axis=0) < until[columns].max(axis=0)
        cells, nodes = cells[keep], nodes[keep]
    if not len(cells):
        return cells, cells
    if len(cells) == 1:
        # DOLFINx 0.11 reads outside a tree of one box, and may crash, when a point misses the box.
        corners = mesh.geometry.x[nodes[0]]
        held = (corners.min(axis=0) - margin <= points) & (points <= corners.max(axis=0) + margin)
        rows = np.flatnonzero(held.all(axis=1))
        return rows, cells.repeat(len(rows))
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=margin, entities=cells)
    hits = geometry.compute_collisions_points(tree, points.astype(mesh.geometry.x.dtype))
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array.copy()


def _pull_back(mesh: Mesh, nodes: Floats) -> tuple[Floats, Floats]:
    """The reference point of each cell that maps next to the point, and the distance left.

    The cells' `nodes` are relative to the point, so that a distant origin costs no digits.
    """
    cell_map, cells = CellMap(mesh).with_nodes(nodes), np.arange(len(nodes))
    reference = cell_map.pull_back(cells, np.zeros((3, len(cells), 1)), 0.2).clip(0, 1)
    if mesh.topology.cell_type in (CellType.triangle, CellType.tetrahedron):
        reference /= np.maximum(1, reference.sum(axis=2, keepdims=True))
    gap = np.abs(cell_map.points(cells, reference)[: cell_map.gdim, :, 0]).max(axis=0)
    return reference[:, 0], np.maximum(gap, np.abs(nodes[:, 0, cell_map.gdim :]).sum(axis=1))


class NearestCells:
    """Finds millions of points among cells like the mesh's, whose `nodes` are (cells, nodes, 3).

    It does not communicate, and gives a point just outside to the cell that it comes nearest to.
    """

    def __init__(self, mesh: Mesh, nodes: Floats) -> None:
        from scipy.spatial import KDTree

        self.cell_map, self._corners = (
            CellMap(mesh).with_nodes(nodes),
            basix.geometry(mesh.basix_cell()),
        )
        centres = nodes.mean(axis=1)
        self._radius = np.linalg.norm(nodes - centres[:, None], axis=2).max(initial=0)
        self._tree = KDTree(centres, balanced_tree=False)

    def find(self, x: Floats) -> tuple[Indices, Floats]:
        """For x (3, n), the cells and the reference points."""
        count = x.shape[1]
        cells, depths = np.zeros(count, dtype=int), np.full(count, -np.inf)
        reference = np.full((count, self._corners.shape[1]), -1.0)
        missing, tried = np.arange(count), 0
        while missing.size and tried < self._tree.n:
            ranks = range(tried + 1, min(4 * tried + 2, self._tree.n) + 1)
            distances, nearest = self._tree.query(x[:, missing].T, k=ranks)
            for candidates in nearest.T:
                rows = np.flatnonzero(depths[missing] < -1e-12)
                inside = self.cell_map.pull_back(candidates[rows], x[:, missing[rows], None], 1)
                depth = self.depth(inside[:, 0])
                better = depth > depths[missing[rows]]
                won = missing[rows[better]]
                cells[won], depths[won] = candidates[rows[better]], depth[better]
                reference[won] = inside[better, 0]
            missing = missing[(depths[missing] < -1e-12) & (distances[:, -1] < 1.5 * self._radius)]
            tried = ranks[-1]
        return cells, reference

    def depth(self, reference: Floats) -> Floats:
        """How far (..., tdim) points lie inside the reference cell; negative if outside."""
        parts = list(np.moveaxis(reference, -1, 0))
        is_simplex = len(self._corners) == len(parts) + 1
        farthest = sum(parts) if is_simplex else np.maximum.reduce(parts)
        return np.minimum(np.minimum.reduce(parts), 1 - farthest)


def input_order(mesh: Mesh) -> Indices:
    """Each cell's place in the mesh's input. A submesh has none, so its global numbers serve."""
    with contextlib.suppress(RuntimeError):
        if len(original := mesh.topology.original_cell_index):
            return original
    cells = mesh.topology.index_map(mesh.topology.dim)
    return np.concatenate([np.arange(*cells.local_range), cells.ghosts])
