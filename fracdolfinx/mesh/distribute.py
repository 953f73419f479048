"""Make a distributed mesh from arrays of nodes and cells."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.cpp.graph import AdjacencyList_int32
from dolfinx.mesh import GhostMode, create_cell_partitioner

# Graph partitioners fail or stall on graphs with only a few nodes for each part.
_FEW_CELLS_PER_RANK = 8


def partitioner(comm: MPI.Comm, cells: int, links: int = 2) -> Callable[..., Any] | None:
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
