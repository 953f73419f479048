"""Fields that are coupled one way, as in a decay chain, and so can be solved for in turn."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.support.arrays import Indices

_ROUNDING = 1e-13


class DiagonalBlock(NamedTuple):
    """The rows of one field, and whether its own square of the matrix is symmetric."""

    rows: PETSc.IS
    symmetric: bool


def index_set(matrix: PETSc.Mat, rows: Indices) -> PETSc.IS:
    """Some of this rank's rows, in rising order, as PETSc numbers them. Collective."""
    numbers = matrix.getOwnershipRange()[0] + rows
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), matrix.comm)


def triangular_order(matrix: PETSc.Mat, blocks: Sequence[Indices]) -> list[DiagonalBlock]:
    """The blocks, each after all that act on it; none if there is no such order. Collective.

    Args:
        blocks: This rank's rows of each.
    """
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    noise, sources, found = np.random.default_rng(comm.rank).normal(size=last - first), {}, []
    for index, block in enumerate(blocks):
        probe = np.zeros_like(noise)
        probe[block] = noise[block]
        image, transposed = multiply(matrix, probe), multiply(matrix, probe, transposed=True)
        sums = [np.abs(transposed[each]).sum() for each in blocks]
        *sums, skew = total(comm, np.array([*sums, np.abs(image - transposed)[block].sum()]))
        sources[index] = set(np.flatnonzero(sums).tolist()) - {index}
        found.append(DiagonalBlock(index_set(matrix, block), skew <= _ROUNDING * sums[index]))
    try:
        order = list(TopologicalSorter(sources).static_order())
    except CycleError:
        return []
    return [found[index] for index in order if found[index].rows.getSize()]
