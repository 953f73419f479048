"""From the cells' shares of some errors to a finer mesh."""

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
# A vertex is singular if each of its cells holds this share of an error, by dimension.
_SINGULAR = {1: 0.3, 2: 0.01, 3: 0.001}
# Halving the cells at a singular vertex gains little, so they are halved up to so often more.
_MOST_LEVELS = 3


def refined(simplices: Simplices, errors: list[tuple[float, Floats]], most: float) -> Simplices:
    """Split the simplices that make most of each error. Collective.

    Args:
        errors: For each, its ratio to what is allowed, and each simplex's share of it.
        most: The number of simplices to stay below, by splitting fewer. That may fail.
    """
    comm, dim = simplices.mesh.comm, simplices.mesh.topology.dim
    most = min(most, max(_MOST_GROWTH[dim] * simplices.count, _FEW))
    vertices = SharedLabels(comm, simplices.labels)
    levels: dict[int, int] = {}
    for excess, shares in errors:
        for label, share in _singular_vertices(simplices, vertices, shares):
            wanted = min(int(np.log2(max(excess * share, 1))), _MOST_LEVELS)
            levels[label] = max(levels.get(label, 0), wanted)
    for least_left in _LEFT:
        lefts = ((shares, max(least_left, _LEFT_OF_ALLOWED / excess)) for excess, shares in errors)
        finer = simplices.bisected(np.any([_largest(comm, *pair) for pair in lefts], axis=0))
        for level in range(max(levels.values(), default=0)):
            labels = np.array([label for label in levels if levels[label] > level], dtype=np.uint64)
            finer = finer.bisected(np.isin(finer.labels, labels)[:, finer.edges].any(axis=2))
        if finer.count <= most:
            break
    return finer


def _largest(comm: MPI.Comm, shares: Floats, left: float) -> Mask:
    """The largest shares, but for some that add up to `left` at most.

    They are sorted into classes a quarter of an octave wide, so that rounding decides nothing.
    """
    classes = (-4 * np.log2(shares.clip(2.0**-60, 1)) + 0.1).astype(int)
    sums = total(comm, np.bincount(classes, shares, minlength=242))
    return classes < np.count_nonzero(np.cumsum(sums[::-1]) > left)


def _singular_vertices(
    simplices: Simplices, vertices: SharedLabels, shares: Floats
) -> list[tuple[int, float]]:
    """The labels of those on all ranks, each with the largest share of a cell at it."""
    labels, rows = simplices.labels, np.arange(len(simplices))
    spread = np.broadcast_to(shares[:, None], labels.shape)
    least, most = -vertices.largest(-spread), vertices.largest(spread)
    best = least.argmax(axis=1)
    # A vertex that is the best in each of its cells is the centre of a peak.
    is_centre = ~vertices.largest(least < least[rows, best, None])
    is_singular = is_centre & (least > _SINGULAR[labels.shape[1] - 1])
    found = dict(zip(labels[is_singular].tolist(), most[is_singular].tolist(), strict=True))
    return [pair for some in simplices.mesh.comm.allgather(found) for pair in some.items()]
