"""Notice a diffusivity that varies so much inside a cell that the mesh misses a barrier.

Across a layer the diffusivity acts through the mean of 1/k, but an element sees the mean of k.
"""

import warnings
from collections.abc import Iterable, Iterator

from mpi4py import MPI

import basix
import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cell_map import spanned_volume
from fracdolfinx.mesh.geometry.cells import local_cells, show
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.rule import Batch

# A cell hides a barrier if mean(k)·mean(1/k) exceeds this, as when k jumps 40-fold in its middle.
# A smooth k that falls to zero at a wall stays below it.
_CONTRAST = 10
_MISSED = 0.02  # the share of the domain's resistance that such cells may miss without a warning


def watched_for_barriers(batches: Iterable[Batch], field: Field) -> Iterator[Batch]:
    """Pass on the batches of a diffusivity, and then warn if the mesh misses a barrier."""
    mesh = field.mesh
    sums = np.zeros((4, local_cells(mesh)))  # of 1, k, 1/k and 1/k²
    for batch in batches:
        k = np.diagonal(batch.values, axis1=2, axis2=3).min(axis=2) if field.shape else batch.values
        with np.errstate(all="ignore"):
            for row, values in zip(sums, (1, k, 1 / k, 1 / k**2), strict=True):
                np.add.at(row, batch.cells, (batch.weights * values).sum(axis=1))
        yield batch
    cells = np.flatnonzero(sums[0])
    mean, resistance, squares = sums[1:, cells] / sums[0, cells]
    hides = mean * resistance > _CONTRAST
    if not mesh.comm.allreduce(int(hides.sum())):
        return
    corners = basix.geometry(mesh.basix_cell())
    volumes = spanned_volume(field.cell_map.jacobians(cells, corners.mean(axis=0)[None]))[:, 0]
    lost = hides * volumes * (resistance - 1 / mean)
    missed, whole = total(mesh.comm, [lost.sum(), volumes @ resistance])
    worst: tuple[float, list[float], float, float] = 0.0, [], 0.0, 0.0
    if hides.any():
        at = lost.argmax()
        x = field.cell_map.points(cells[[at]], corners)[: mesh.geometry.dim, 0]
        share = resistance[at] ** 2 / squares[at]  # of the cell that the barrier takes up
        factor = mean[at] * resistance[at] / (share * (1 - share))
        worst = lost[at], x.mean(axis=1).round(9).tolist(), factor, share * np.ptp(x, axis=1).max()
    _, place, factor, width = mesh.comm.allreduce(worst, op=MPI.MAX)
    if missed > _MISSED * whole:
        warnings.warn(
            f"The diffusivity jumps by a factor of about {factor:.0e} inside the cell at x = "
            f"{show(place)}, so the mesh misses about {missed / whole:.0%} of the resistance, and "
            "lets too much through. Put nodes on the jumps, as [regions] does; or use cells "
            f"narrower than {width:.1g} there; or state a thin barrier as an [[interface]].",
            stacklevel=1,
        )
