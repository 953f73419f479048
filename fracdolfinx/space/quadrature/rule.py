"""Quadrature that follows rough data.

Where data are smooth, a piece of a cell gets a Gauss rule. Where they jump, it is cut along the
plane through the jumps on its edges, which is exact for a flat jump. Where that does not help,
at a curved jump, a corner or a singularity, the piece is subdivided and tried again. Thin layers
and narrow peaks are found beforehand, from the formula, and get a rule of their own. Every
decision rests on one cell's data and on global sums, so none depends on the partition.
"""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import local_cells
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.features import find_features
from fracdolfinx.space.quadrature.layers import Batch, LayerRule
from fracdolfinx.space.quadrature.pieces import Pieces, in_blocks, joined, whole_cells
from fracdolfinx.space.quadrature.roughness import probes, row_maxima, simplex_rule
from fracdolfinx.space.quadrature.selection import Resolved, RuleSelector, Unresolved
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, collective

# By dimension: a coarse mesh is first subdivided into so many pieces that details are seen, and
# subdivision ends with the level that has more pieces than the second number.
_FEWEST_PIECES = (0, 1024, 4096, 6000)
_MOST_PIECES = (0, 4000, 4000, 10_000)
_MOST_LEVELS = 30
# The fewer the pieces, the more closely each is probed for a corner or a bulge that just enters it.
_MOST_PROBES = 400_000
_MOST_DENSITY = (1, 32, 32, 8)
# By dimension, the estimated relative error at jumps and poles past which the user is told.
_ACCEPTED = (0, 1e-4, 1e-3, 3e-2)
_ACCEPTED_IN_LAYERS = 1e-6
# Data that change are integrated at every time step, so they get fewer pieces and levels.
_MOST_IF_CHANGING = 64, 8
# Unresolved pieces count as a pole that cannot be integrated if they hold this share of ∫|data|,
# and their peak is so many times the mean. An integrable pole's share shrinks with the pieces.
_POLE_SHARE, _POLE_HEIGHT = 0.02, 1e6
_POLE_SHARE_IN_LAYERS = 1e-3
_SAFETY = 3  # on an error that is reported, since its estimate is rough
# Shares of the whole integral, for a load and for a coefficient, whose small values matter too:
# that of a piece which needs no closer look, and the error that a layer's pieces may keep.
_NEGLIGIBLE = (1e-12, 1e-15)
_LAYER_FLOOR = (3e-7, 1e-12)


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
    selector, dim, comm = RuleSelector(field, degree, t), whole[0].dim, field.mesh.comm
    physical = over is not None or not coefficient

    def batches(groups: Iterable[tuple[Resolved, float]]) -> Iterator[Batch]:
        for group, factor in groups:
            if pieces := group.pieces:
                points, measure = pieces.at(group.points), pieces.reference_volumes
                if physical:
                    measure = pieces.volumes(field.cell_map, points)
                weights = np.broadcast_to(
                    measure * (factor * group.weights), group.values.shape[:2]
                )
                values = group.values.reshape(weights.shape + field.shape)
                yield Batch(pieces.cells, points, weights, values)

    if field.cellwise or dim == 0:
        with collective(comm):
            for block in in_blocks(whole):
                values = selector.sample(block, simplex_rule(dim, 0)[0])
                yield from batches([(selector.constant(block, values), 1)])
        return

    features = find_features(field, t, _oversampled(selector, whole))
    layers = LayerRule(field, selector.total_degree(whole[0]), t, features, dim)
    magnitude, volume = _measure(selector, features.plain)
    magnitude += layers.magnitude
    mean = magnitude / (volume or 1)
    if not coefficient:
        selector.floor = mean
    selector.negligible = _NEGLIGIBLE[coefficient] * magnitude
    yield from layers.batches(physical=physical, floor=_LAYER_FLOOR[coefficient] * magnitude)
    _check_layers(field, t, layers, features.hidden, magnitude)
    yield from batches(_adapt(selector, features.plain, dim, coefficient, mean, magnitude))


def jumps_inside(field: Field) -> bool:
    """Whether the data jump within some cell. Collective."""
    selector, whole, found = RuleSelector(field, 1, 0.0), whole_cells(field.mesh), False
    finer = _oversampled(selector, whole)
    magnitude, volume = _measure(selector, finer)
    selector.floor = 5 * magnitude / (volume or 1)
    with collective(field.mesh.comm):
        # A jump may lie between the finer pieces, or miss the edges of the whole ones.
        for block in in_blocks(whole if finer is whole else whole + finer):
            _, rough, sizes = selector.classify(block, 2)
            if len(rough) and not found:
                found = not np.isnan(selector.crossings(block[rough], sizes)).all()
    return field.mesh.comm.allreduce(found, op=MPI.LOR)


def _adapt(
    selector: RuleSelector,
    pieces: list[Pieces],
    dim: int,
    coefficient: bool,
    mean: float,
    magnitude: float,
) -> Iterator[tuple[Resolved, float]]:
    """Groups that tile the pieces, each with a factor on its weights."""
    field, comm = selector.field, selector.field.mesh.comm
    most, levels = _MOST_IF_CHANGING if field.changes else (_MOST_PIECES[dim], _MOST_LEVELS)
    change = np.zeros(local_cells(field.mesh))
    found = 0.0  # ∫|data| in subdivided pieces, of which the first samples may have seen nothing
    rough: list[Unresolved] = []
    of_cut: list[Pieces] = []
    for level in itertools.count():
        if not (count := total(comm, sum(map(len, pieces + of_cut)))):
            return
        last = level > 0 and (count > most or level == levels)
        density = max(1 if field.changes else _density(dim, count), 2 if level else 1)
        # Cuts miss a curved jump by O(h²), so those of the last two levels are extrapolated.
        excess = 1 / 3 if last and not coefficient else 0
        earlier, rough = rough if last else [], []
        with collective(comm):
            for family, factor in ((pieces, 1), (of_cut, 1 + excess)):
                for block in in_blocks(family):
                    groups, unresolved = selector.resolve(block, density)
                    rough.append(unresolved)
                    if level:
                        found += sum(group.integrals(absolute=True).sum() for group in groups)
                    if last:
                        groups += selector.best_effort(unresolved)
                        _add_integrals(change, groups, 1)
                    yield from ((group, factor) for group in groups)
            for parts, uncut in map(selector.best_effort, earlier):
                _add_integrals(change, [parts, uncut], -1)
                if excess:
                    yield parts, -excess
        if last:
            _check_accuracy(
                selector, rough, np.abs(change).sum(), mean, max(magnitude, total(comm, found)), dim
            )
            return
        pieces = [part.subdivided() for part in joined([each.uncut for each in rough])]
        of_cut = [part.subdivided() for part in joined([each.cut for each in rough])]


def _add_integrals(by_cell: Floats, groups: list[Resolved], sign: int) -> None:
    for group in groups:
        np.add.at(by_cell, group.pieces.cells, sign * group.integrals())


def _density(dim: int, count: int) -> int:
    density = _MOST_DENSITY[dim]
    while density > 1 and count * len(probes(dim, density)) > _MOST_PROBES:
        density //= 2
    return density


def _oversampled(selector: RuleSelector, whole: list[Pieces]) -> list[Pieces]:
    """On a coarse mesh, the pieces subdivided, except where the data are polynomials."""
    comm, dim = selector.field.mesh.comm, whole[0].dim
    count, parts = total(comm, sum(map(len, whole))), []
    if selector.field.changes or not 0 < count < _FEWEST_PIECES[dim]:
        return whole
    levels = int(np.ceil(np.log2(_FEWEST_PIECES[dim] / count) / dim))
    with collective(comm):
        for part in whole:
            plain = selector.is_polynomial(part, 2**levels * (0, 32, 8, 2)[dim])
            parts += [part[plain], part[~plain].subdivided(levels)]
    return parts


def _measure(selector: RuleSelector, pieces: list[Pieces]) -> tuple[float, float]:
    """Roughly ∫|data|, and the volume, in reference coordinates."""
    sums, comm = np.zeros(2), selector.field.mesh.comm
    with collective(comm):
        for block in in_blocks(pieces):
            centre, (volume,) = simplex_rule(block.dim, 0)
            sizes = np.abs(selector.sample(block, centre)).max(axis=(1, 2))
            volumes = np.broadcast_to(volume * block.reference_volumes[:, 0], len(block))
            sums += np.where(np.isfinite(sizes), sizes, 0) @ volumes, volumes.sum()
    magnitude, volume = total(comm, sums)
    return magnitude, volume


def _check_accuracy(
    selector: RuleSelector,
    rough: list[Unresolved],
    change: float,
    mean: float,
    magnitude: float,
    dim: int,
) -> None:
    """Refuse data that cannot be integrated, and warn of those that were not resolved."""
    field, comm = selector.field, selector.field.mesh.comm
    with collective(comm):
        groups = [group for each in rough for group in selector.best_effort(each) if group.pieces]
        share = sum(group.integrals(absolute=True).sum() for group in groups)
        peak = max((selector.peak(group.pieces) for group in groups), default=(0.0, False, ""))
        seen = max((np.abs(group.values).max() for group in groups), default=0.0)
    # Beside a curved jump, a part's probes rightly differ from its own values.
    seen, overlooked = max(comm.allgather(seen)), 0.0
    with collective(comm):
        for parts, uncut in map(selector.best_effort, rough):
            if parts.pieces:
                overlooked += selector.overlooked(parts, seen)
            if uncut.pieces:
                overlooked += selector.overlooked(uncut, row_maxima(np.abs(uncut.values)))
    change, share, overlooked = total(comm, [change, share, overlooked])
    highest, is_pole, place = max(comm.allgather(peak))
    is_pole |= dim == 1 and not field.changes  # pieces shrink until rounding ends the growth
    if is_pole and share > _POLE_SHARE * magnitude and highest > _POLE_HEIGHT * mean > 0:
        raise _infinite(field, place)
    # Data that change in time were given less subdivision, so they are held to less.
    accepted = max(_ACCEPTED) if field.changes else _ACCEPTED[dim]
    # Beside a pole the probes are always far larger than the rule's values, and bound nothing.
    error = change + (0 if is_pole else overlooked)
    if error > accepted * (magnitude + share):
        _warn(field, place, _SAFETY * error / (magnitude + share or 1e-300))


def _check_layers(
    field: Field, t: float, layers: LayerRule, hidden: Pieces | None, magnitude: float
) -> None:
    comm, (worst, boxes), place = field.mesh.comm, layers.worst, ""
    if suspect := hidden or boxes:
        centre = suspect.corners.mean(axis=-2).reshape(1, -1)
        worst, place = math.inf if hidden else worst, field.where(suspect.cells, centre, 0, 0, t)
    error, at_pole = total(comm, [math.inf if hidden else layers.error, layers.at_pole])
    if error > _ACCEPTED_IN_LAYERS * magnitude:
        _, place = max(comm.allgather((worst, place)))
        if at_pole > _POLE_SHARE_IN_LAYERS * magnitude:
            raise _infinite(field, place)
        _warn(field, place, _SAFETY * error / (magnitude or 1e-300))


def _infinite(field: Field, place: str) -> InputError:
    return InputError(
        f"The {field.name} goes to infinity at {place}, too fast to be integrated. "
        "Make it finite there, or use point masses."
    )


def _warn(field: Field, place: str, error: float) -> None:
    size = "wholly wrong"
    if error < 0.1:
        size = f"off by up to {10.0 ** math.ceil(math.log10(error)):g} of their size"
    warnings.warn(
        f"The {field.name} has details finer than the mesh, as at {place}; its integrals may be "
        f"{size}. Refine the mesh there.",
        stacklevel=1,
    )
