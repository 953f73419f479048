"""The factors κ for which u/κ is continuous at equilibrium.

In u/κ a problem with partitions is symmetric again, so those quotients are the unknowns.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.constraints.placement import Junction, Placement
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

_AGREEMENT = 1e-9  # of the logarithms of two products of partitions that count as equal


def partition_factors(
    placement: Placement, equations: Sequence[Equation]
) -> tuple[Floats | None, bool]:
    """κ as a nodal vector, or None if it is 1; and whether it suits every resistance. Collective.

    It may not where resistances form a ring whose partitions do not multiply to 1.
    """
    transfers = {junction: junction.transfer(equations) for junction in placement.junctions}
    if all(transfer.partition == 1 for transfer in transfers.values()):
        return None, True
    parts, suits_all = placement.connected_parts, True
    # Parts whose factors are known relative to each other share one dict of their logarithms.
    groups: dict[float, dict[float, float]] = {}
    for junction in sorted(transfers, key=lambda each: transfers[each].permeance is not None):
        partition, permeance = transfers[junction]
        rise = math.log(partition) * (1 if junction.reservoir is None else -1)
        for here, beyond in _joined_parts(placement, junction):
            ours, theirs = (groups.setdefault(part, {part: 0.0}) for part in (here, beyond))
            gap = ours[here] + rise - theirs[beyond]
            if ours is not theirs:
                ours |= {part: value + gap for part, value in theirs.items()}
                groups |= dict.fromkeys(theirs, ours)
            elif abs(gap) > _AGREEMENT:
                if permeance is None:
                    raise _contradiction(junction, math.exp(abs(gap)))
                suits_all = False
    logarithms: dict[float, float] = {}
    for group in {id(group): group for group in groups.values()}.values():
        largest = max(group.values())
        logarithms |= {part: value - largest for part, value in group.items()}
    own, places = np.unique(parts, return_inverse=True)
    return np.exp([logarithms.get(part, 0.0) for part in own.tolist()])[places], suits_all


def _joined_parts(placement: Placement, junction: Junction) -> list[list[float]]:
    """The pairs of connected parts that a junction joins, alike on every rank."""
    remote = placement.layout.remote(
        np.column_stack([junction.nodes[:, 0], junction.opposite[:, 0]])
    )
    own = np.unique(remote.read(placement.connected_parts), axis=0)
    return np.unique(np.concatenate(placement.layout.comm.allgather(own)), axis=0).tolist()


def _contradiction(junction: Junction, factor: float) -> InputError:
    place = "a reservoir's wall" if junction.reservoir else "a border with no interface"
    if junction.interface:
        place = "the interface between {!r} and {!r}".format(*junction.interface)
    return InputError(
        f"The partitions contradict each other: round a corner or a ring that passes through "
        f"{place}, they multiply to {factor:.6g} and not to 1. Where regions meet with no "
        "interface, the partition is 1. Change one of them, or give one a permeance."
    )
