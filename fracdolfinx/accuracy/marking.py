"""From the cells' shares of some errors to a finer mesh."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.refinement.labels import SharedLabels
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.support.arrays import Floats, Mask

# The cells that are left alone hold at most such a share of an error (Dörfler, 1996): the first of
# these with which the mesh does not grow too much.
_LEFT = (0.03, 0.15, 0.3, 0.5)
# Once the tolerance is near, they may hold this share of the error that is allowed.
_LEFT_OF_ALLOWED = 0.25
# By dimension, the growth in one pass that is too much, unless the simplices stay few. Shares from
# a coarse mesh are rough, and cells that are split in vain stay for good.
_MOST_GROWTH, _FEW = {1: 4, 2: 4, 3: 2.5}, 1000
# A vertex is singular if one of its cells holds this share of an error, by dimension.
_SINGULAR = {1: 0.5, 2: 0.03, 3: 0.01}
# Halving the cells at a singular vertex gains little, so they are halved up to so often more; and
# twice as often where the error falls slowly.
_MOST_LEVELS = 3


class _Peak(NamedTuple):
    """A singular point, and how often more to halve the cells at it."""

    label: int
    x: tuple[float, ...]
    levels: int


def refined(
    halved: Simplices,
    cut: Simplices,
    errors: list[tuple[float, Floats]],
    most: float,
    *,
    is_slow: bool,
) -> Simplices:
    """Split those of the `halved` simplices that make most of each error. Collective.

    Args:
        cut: Their parts between the jumps of the data, on which the errors were found.
        errors: For each, its ratio to what is allowed, and the share of each of those parts in it.
        most: The number of simplices to stay below, by splitting fewer. That may fail.
        is_slow: Whether the last pass gained little.
    """
    comm, dim = halved.mesh.comm, halved.mesh.topology.dim
    most = min(most, max(_MOST_GROWTH[dim] * halved.count, _FEW))
    vertices, deepest = SharedLabels(comm, cut.labels), _MOST_LEVELS * (1 + is_slow)
    peaks = [peak for error in errors for peak in _peaks(cut, vertices, *error, deepest)]
    by_origin = [np.bincount(cut.origins, shares, len(halved)) for _, shares in errors]
    for least_left in _LEFT:
        lefts = (max(least_left, _LEFT_OF_ALLOWED / excess) for excess, _ in errors)
        marks = [_largest(comm, *pair) for pair in zip(by_origin, lefts, strict=True)]
        finer = halved.bisected(np.any(marks, axis=0))
        for level in range(max((peak.levels for peak in peaks), default=0)):
            finer = _towards(finer, [peak for peak in peaks if peak.levels > level])
        if finer.count <= most:
            break
    return finer


def _towards(simplices: Simplices, peaks: list[_Peak]) -> Simplices:
    """Halve the edges at each peak; or all edges around it, where only cuts make it a vertex."""
    labels = np.array([peak.label for peak in peaks], dtype=np.uint64)
    is_vertex = total(simplices.mesh.comm, np.isin(labels, simplices.labels) * 1.0) > 0
    others = np.array([peak.x for peak in peaks])[~is_vertex]
    at_vertices = np.isin(simplices.labels, labels)[:, simplices.edges].any(axis=2)
    return simplices.bisected(at_vertices | simplices.around(others)[:, None])


def _largest(comm: MPI.Comm, shares: Floats, left: float) -> Mask:
    """The largest shares, but for some that add up to `left` at most.

    They are sorted into classes a quarter of an octave wide, so that rounding decides nothing.
    """
    classes = (-4 * np.log2(shares.clip(2.0**-60, 1)) + 0.1).astype(int)
    sums = total(comm, np.bincount(classes, shares, minlength=242))
    return classes < np.count_nonzero(np.cumsum(sums[::-1]) > left)


def _peaks(
    simplices: Simplices, vertices: SharedLabels, excess: float, shares: Floats, deepest: int
) -> list[_Peak]:
    """The singular vertices on all ranks."""
    spread = np.broadcast_to(shares[:, None], simplices.labels.shape)
    least, most = -vertices.largest(-spread), vertices.largest(spread)
    # Of a cell's vertices, the singular one is that around which even the least share is large.
    is_outdone = vertices.largest(least < least.max(axis=1, keepdims=True))
    is_peak = ~is_outdone & (most > _SINGULAR[simplices.mesh.topology.dim])
    levels = np.log2(np.maximum(excess * most[is_peak], 1)).astype(int).clip(max=deepest)
    places = map(tuple, simplices.x[is_peak].tolist())
    found = set(map(_Peak, simplices.labels[is_peak].tolist(), places, levels.tolist()))
    return sorted(set().union(*simplices.mesh.comm.allgather(found)))
