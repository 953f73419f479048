"""Quadrature that follows rough data.

Where data are smooth, a piece of a cell gets a Gauss rule. Where they jump, it is cut along the
plane through the jumps on its edges, which is exact for a flat jump. Where that does not help,
at a curved jump, a corner or a singularity, the piece is subdivided and tried again. Every
decision rests on one cell's data and on global sums, so none depends on the partition.
"""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.cells import local_cells
from fracdolfinx.space.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces, joined, whole_cells
from fracdolfinx.space.quadrature.roughness import probes, simplex_rule
from fracdolfinx.space.quadrature.sorting import Settled, Sorter, Unsettled
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, collective

# By dimension: a coarse mesh is first subdivided into so many pieces that details are seen, and
# subdivision ends with the level that has more pieces than the second number.
_FEWEST_PIECES = (0, 1024, 4096, 6000)
_MOST_PIECES = (0, 4000, 4000, 10_000)
_MOST_LEVELS = 30
# The fewer the pieces, the more closely each is probed for a corner or a bulge that just enters it.
_MOST_PROBES = 400_000
_MOST_DENSITY = (1, 32, 32, 8)
# By dimension, how much the last level may still change the integrals before the user is told.
_DOUBTFUL = (0, 1e-4, 1e-3, 3e-2)


@dataclass(frozen=True)
class Batch:
    """∫ data·g ≈ Σ weights·values·g(points), over some pieces of `cells`.

    Attributes:
        points: Reference points, (n, q, tdim) or, where all cells share them, (q, tdim).
        weights: (n, q).
        values: The data, (n, q, *shape).
    """

    cells: Indices
    points: Floats
    weights: Floats
    values: Floats


def adapted_rule(
    field: Field,
    degree: int,
    t: float = 0.0,
    *,
    over: list[Pieces] | None = None,
    coefficient: bool = False,
) -> Iterator[Batch]:
    """Batches that integrate `field` times any polynomial of `degree` on this rank's cells.

    Collective. Ranks get different numbers of batches, so do not communicate between them.

    Args:
        over: Where to integrate, if not over the cells.
        coefficient: Treat the field as a coefficient of the operator: its small values matter as
            much as its large ones, and weights stay positive. Over cells, they then measure the
            reference cell.
    """
    whole = whole_cells(field.mesh) if over is None else over
    for group, factor in _adapt(Sorter(field, degree, t), whole, coefficient):
        if pieces := group.pieces:
            points, measure = pieces.at(group.points), pieces.reference_volumes
            if over is not None or not coefficient:
                measure = pieces.volumes(field.cell_map, points)
            weights = np.broadcast_to(measure * (factor * group.weights), group.values.shape[:2])
            values = group.values.reshape(weights.shape + field.shape)
            yield Batch(pieces.cells, points, weights, values)


def jumps_inside(field: Field) -> bool:
    """Whether the data jump within some cell. Collective."""
    sorter, whole, found = Sorter(field, 1, 0.0), whole_cells(field.mesh), False
    finer = _oversampled(field, whole)
    sorter.floor = 5 * _measure(sorter, finer)[0]
    with collective(field.mesh.comm):
        # A jump may lie between the finer pieces, or miss the edges of the whole ones.
        for block in _blocks(whole if finer is whole else whole + finer):
            _, rough, sizes = sorter.sort(block, 2)
            if len(rough) and not found:
                found = not np.isnan(sorter.crossings(block[rough], sizes)).all()
    return field.mesh.comm.allreduce(found, op=MPI.LOR)


def _adapt(
    sorter: Sorter, whole: list[Pieces], coefficient: bool
) -> Iterator[tuple[Settled, float]]:
    """Groups of pieces that tile `whole`, each with a factor on its weights."""
    field, dim = sorter.field, whole[0].dim
    comm = field.mesh.comm
    if field.cellwise or dim == 0:
        with collective(comm):
            for block in _blocks(whole):
                yield sorter.constant(block, sorter.sample(block, simplex_rule(dim, 0)[0])), 1
        return

    pieces = _oversampled(field, whole)
    mean, mass = _measure(sorter, pieces)
    if not coefficient:
        sorter.floor = mean
    sorter.negligible = (1e-15 if coefficient else 1e-12) * mass
    # Data that change are integrated at every time step, so they get one subdivision only.
    most = 0 if field.changes else _MOST_PIECES[dim]
    change = np.zeros(local_cells(field.mesh))
    rough: list[Unsettled] = []
    of_cut: list[Pieces] = []
    for level in itertools.count():
        if not (count := total(comm, sum(map(len, pieces + of_cut)))):
            return
        last = level > 0 and (count > most or level == _MOST_LEVELS)
        density = max(1 if field.changes else _density(dim, count), 2 if level else 1)
        # Cuts miss a curved jump by O(h²), so those of the last two levels are extrapolated.
        excess = 1 / 3 if last and not coefficient else 0
        earlier, rough = rough if last else [], []
        with collective(comm):
            for family, factor in ((pieces, 1), (of_cut, 1 + excess)):
                for block in _blocks(family):
                    groups, unsettled = sorter.resolve(block, density)
                    rough.append(unsettled)
                    if last:
                        groups += sorter.regardless(unsettled)
                        _add_integrals(change, groups, 1)
                    yield from ((group, factor) for group in groups)
            for parts, uncut in map(sorter.regardless, earlier):
                _add_integrals(change, [parts, uncut], -1)
                if excess:
                    yield parts, -excess
        if last:
            _judge(sorter, rough, np.abs(change).sum(), mean, mass, dim)
            return
        pieces = [part.subdivided() for part in joined([each.uncut for each in rough])]
        of_cut = [part.subdivided() for part in joined([each.cut for each in rough])]


def _add_integrals(by_cell: Floats, groups: list[Settled], sign: int) -> None:
    for group in groups:
        np.add.at(by_cell, group.pieces.cells, sign * group.integrals())


def _blocks(pieces: Iterable[Pieces]) -> Iterator[Pieces]:
    return (block for part in pieces for block in part.blocks())


def _density(dim: int, count: int) -> int:
    density = _MOST_DENSITY[dim]
    while density > 1 and count * len(probes(dim, density)) > _MOST_PROBES:
        density //= 2
    return density


def _oversampled(field: Field, whole: list[Pieces]) -> list[Pieces]:
    count, dim = total(field.mesh.comm, sum(map(len, whole))), whole[0].dim
    if field.changes or not 0 < count < _FEWEST_PIECES[dim]:
        return whole
    levels = int(np.ceil(np.log2(_FEWEST_PIECES[dim] / count) / dim))
    return [part.subdivided(levels) for part in whole]


def _measure(sorter: Sorter, pieces: list[Pieces]) -> tuple[float, float]:
    """The mean of |data| and its integral, roughly, in reference coordinates."""
    sums, comm = np.zeros(2), sorter.field.mesh.comm
    with collective(comm):
        for block in _blocks(pieces):
            centre, (volume,) = simplex_rule(block.dim, 0)
            sizes = np.abs(sorter.sample(block, centre)).max(axis=(1, 2))
            volumes = np.broadcast_to(volume * block.reference_volumes[:, 0], len(block))
            sums += np.where(np.isfinite(sizes), sizes, 0) @ volumes, volumes.sum()
    mass, volume = total(comm, sums)
    return mass / (volume or 1), mass


def _judge(
    sorter: Sorter, rough: list[Unsettled], change: float, mean: float, mass: float, dim: int
) -> None:
    """Refuse data that cannot be integrated, and warn of those that were not resolved."""
    field, comm = sorter.field, sorter.field.mesh.comm
    with collective(comm):
        groups = [group for each in rough for group in sorter.regardless(each) if group.pieces]
        share = sum(group.integrals(absolute=True).sum() for group in groups)
        peak = max((sorter.peak(group.pieces) for group in groups), default=(0.0, ""))
    change, share = total(comm, [change, share])
    highest, place = max(comm.allgather(peak))
    if share > 0.02 * mass and highest > 1e6 * mean > 0:
        raise InputError(
            f"The {field.name} goes to infinity at {place}, too fast to be integrated. "
            "Make it finite there, or use point masses."
        )
    # Data that change in time were given one subdivision only, so they are held to less.
    if change > (doubtful := max(_DOUBTFUL) if field.changes else _DOUBTFUL[dim]) * (mass + share):
        warnings.warn(
            f"The {field.name} has details finer than the mesh; its integrals may be off by more "
            f"than {doubtful:g} of their size. Refine the mesh where it is rough.",
            stacklevel=1,
        )
