"""Small tools for arrays of many cells."""

from collections.abc import Iterable, Iterator

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.support.arrays import Floats, Indices

# Work on this many cells at a time, so that the arrays stay in the processor's cache.
_BLOCK = 16_384


def blocks(count: int, points: int = 1) -> Iterator[slice]:
    """Slices that cover range(count); shorter ones if each cell has many `points`."""
    size = min(_BLOCK, 3 * _BLOCK // points + 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def owned_cells(mesh: Mesh) -> int:
    """The number of this rank's own cells, which come before its ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def bounds(mesh: Mesh) -> tuple[Floats, Floats]:
    """The lowest and the highest corner of the box around all nodes. Collective."""
    axes = mesh.geometry.x.T
    lows = mesh.comm.allgather([axis.min(initial=np.inf) for axis in axes])
    highs = mesh.comm.allgather([axis.max(initial=-np.inf) for axis in axes])
    return np.min(lows, axis=0), np.max(highs, axis=0)


def local_cells(mesh: Mesh) -> int:
    """The number of this rank's cells, ghosts included."""
    return owned_cells(mesh) + mesh.topology.index_map(mesh.topology.dim).num_ghosts


def is_simplicial(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra with straight sides."""
    return mesh.geometry.cmaps[0].dim == mesh.topology.dim + 1


def expand_ranges(starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """All the numbers in some ranges, each after the index of its range."""
    counts = np.maximum(ends - starts, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (starts + counts - np.cumsum(counts))[rows]


def number_rows(rows: Floats | Indices) -> tuple[Indices, Indices]:
    """The first occurrence of each distinct row, and for every row which of those it equals."""
    order = np.lexsort(rows.T)  # several times faster than np.unique along an axis
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def hashed(grid: Indices, seed: int) -> Floats:
    """A number in [0, 1) for each entry of rows of integers, so that no rank needs another's."""
    state = _mix(np.full(len(grid), seed, dtype=np.uint64))
    for index in grid.T.astype(np.uint64):
        state = _mix(state ^ index)
    bits = _mix(state[:, None] ^ np.arange(grid.shape[1], dtype=np.uint64))
    return (bits >> 11) / 2.0**53


def _mix(state: Indices) -> Indices:
    """One step of the SplitMix64 generator."""
    state = state + 0x9E3779B97F4A7C15
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9
    state = (state ^ state >> 27) * 0x94D049BB133111EB
    return state ^ state >> 31


def show(point: Iterable[float]) -> str:
    """A point as messages name it."""
    return f"({', '.join(f'{coordinate:.10g}' for coordinate in point)})"


def show_bounds(mesh: Mesh) -> str:
    """The corners of the bounding box, as descriptions name them. Collective."""
    corners = (np.round(corner[: mesh.geometry.dim], 12) + 0 for corner in bounds(mesh))
    return " to ".join(map(show, corners))
