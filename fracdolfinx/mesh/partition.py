"""How many cells the ranks can hold, and which rank gets which."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.cpp.graph import AdjacencyList_int32
from dolfinx.mesh import GhostMode, create_cell_partitioner

from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_CELLS_PER_RANK

# Graph partitioners can fail on graphs with only a few nodes for each part.
_FEW_CELLS_PER_RANK = 8


def check_size(comm: MPI.Comm, cells: float) -> None:
    """Refuse a number of cells that these ranks cannot hold."""
    if not cells <= MAX_CELLS_PER_RANK * comm.size:
        raise InputError(
            f"The mesh would have {cells:.3g} cells, and the limit is {MAX_CELLS_PER_RANK:,} a "
            "rank. Use fewer cells (`cells` counts those along one side), or more ranks."
        )


def partitioner(comm: MPI.Comm, cells: int, links: int | None = 2) -> Callable[..., Any] | None:
    """A partitioner for a mesh of `cells` cells, of which at most `links` meet in a facet."""
    if comm.size == 1:
        return None
    if cells >= _FEW_CELLS_PER_RANK * comm.size:
        return create_cell_partitioner(GhostMode.shared_facet, links)
    return create_cell_partitioner(_deal_in_order, GhostMode.shared_facet, links)


def _deal_in_order(comm: MPI.Comm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    """Each cell's owner, followed by the other owners of its neighbours."""
    counts = comm.allgather(neighbours.num_nodes)
    first, owners = sum(counts[: comm.rank]), np.arange(sum(counts)) * parts // sum(counts)
    ranks, offsets = [], [0]
    for cell in range(neighbours.num_nodes):
        owner = owners[first + cell]
        ranks += [owner, *sorted(set(owners[neighbours.links(cell)]) - {owner})]
        offsets.append(len(ranks))
    return AdjacencyList_int32(np.array(ranks, np.int32), np.array(offsets, np.int32))
