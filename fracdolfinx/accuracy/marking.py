"""From the cells' shares of some errors to a finer mesh."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.refinement.labels import SharedLabels
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.support.arrays import Floats, Mask

# The cells that are left alone hold at most this share of an error (Dörfler, 1996); or, once the
# tolerance is near, the second share of what is allowed.
_LEFT, _LEFT_OF_ALLOWED = 0.03, 0.25
# A vertex is singular if each of its cells holds this share of an error, by dimension.
_SINGULAR = {1: 0.3, 2: 0.01, 3: 0.001}
# Halving the cells at a singular vertex gains little, so they are halved up to so often more.
_MOST_LEVELS = 3


def refined(simplices: Simplices, errors: Iterable[tuple[float, Floats]]) -> Simplices:
    """Split the simplices that make most of each error. Collective.

    Args:
        errors: For each, its ratio to what is allowed, and each simplex's share of it.
    """
    comm, marked = simplices.mesh.comm, np.zeros(len(simplices), dtype=bool)
    vertices = SharedLabels(comm, simplices.labels)
    levels: dict[int, int] = {}
    for excess, shares in errors:
        marked |= _largest(comm, shares, max(_LEFT, _LEFT_OF_ALLOWED / excess))
        for label, share in _singular_vertices(simplices, vertices, shares):
            wanted = min(int(np.log2(max(excess * share, 1))), _MOST_LEVELS)
            levels[label] = max(levels.get(label, 0), wanted)
    simplices = simplices.bisected(marked)
    for level in range(max(levels.values(), default=0)):
        labels = np.array([label for label in levels if levels[label] > level], dtype=np.uint64)
        simplices = simplices.bisected(
            np.isin(simplices.labels, labels)[:, simplices.edges].any(axis=2)
        )
    return simplices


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
