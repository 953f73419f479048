"""Which nodal values are unknowns, and which only follow another value."""

from collections.abc import Sequence

import numpy as np

from fracdolfinx.space.assembly.remote import first_number, to_owners
from fracdolfinx.space.assembly.spaces import input_order
from fracdolfinx.space.constraints.placement import Junction, Placement
from fracdolfinx.support.arrays import Floats, Indices


class Unknowns:
    """Values that junctions without resistance join have one leader, which the others follow.

    The leader is a Dirichlet node if there is one, or else a reservoir. Each leader with no
    Dirichlet value is an unknown. Vectors are nodal, and all methods are collective.

    Attributes:
        free: The places in this rank's nodal vector of its unknowns, in order.
        is_free: The same as a mask.
        followers: The places of the values that follow another.
        is_tied: Whether any rank has one of those.
        count: The number of unknowns on all ranks.
    """

    def __init__(self, placement: Placement, ties: Sequence[Junction]) -> None:
        self._space, self._layout = placement.space, placement.layout
        layout, self.is_tied = placement.layout, bool(ties)
        is_fixed = layout.stack([nodes.is_fixed for nodes in placement.dirichlet])
        self.is_free, self.followers = ~is_fixed, np.zeros(0, dtype=int)
        if ties:
            leaders = self._find_leaders(ties, is_fixed)
            self.followers = np.flatnonzero(leaders != layout.start + np.arange(layout.size))
            self._leaders = layout.remote(leaders[self.followers])
            self.is_free[self.followers] = False
        self.free = np.flatnonzero(self.is_free)
        self.count: int = layout.comm.allreduce(len(self.free))

    def follow(self, values: Floats) -> Floats:
        """Give each follower its leader's value, in place."""
        if self.is_tied:
            values[self.followers] = self._leaders.read(values)
        return values

    def collect(self, values: Floats) -> Floats:
        """The vector in which each leader holds its followers' values too."""
        return values + self._leaders.add(values[self.followers]) if self.is_tied else values

    def numbers(self) -> Floats:
        """For each nodal value, the global number of its unknown; −1 where it has none."""
        numbers = np.full(self._layout.size, -1.0)
        first = first_number(self._layout.comm, len(self.free))
        numbers[self.free] = first + np.arange(len(self.free))
        return self.follow(numbers)

    def input_order(self) -> Floats:
        """A distinct number for each nodal value, which does not depend on the partition."""
        layout, nodes = self._layout, input_order(self._space)
        end = max(layout.comm.allgather(nodes.max(initial=0))) + 1
        species = [nodes + end * each for each in range(layout.species)]
        return layout.stack(species, end * layout.species + np.arange(layout.reservoirs))

    def _find_leaders(self, ties: Sequence[Junction], is_fixed: Floats) -> Indices:
        """Each node takes over the best leader among its neighbours, until none changes."""
        layout, comm = self._layout, self._layout.comm
        pairs = [(tie.nodes, tie.opposite) for tie in ties]
        # A reservoir follows nothing, so a wall that ends at a Dirichlet node leaves it free.
        pairs += [(tie.opposite, tie.nodes) for tie in ties if tie.reservoir is None]
        here, beyond = (np.concatenate(ends, axis=None) for ends in zip(*pairs, strict=True))
        nodes, neighbours = to_owners(comm, layout.size, here, beyond)
        nodes, remote = nodes[~is_fixed[nodes]], layout.remote(neighbours[~is_fixed[nodes]])
        priorities = self.input_order()
        priorities += is_fixed * (max(comm.allgather(priorities.max(initial=0))) + 1)
        leaders = layout.start + np.arange(layout.size, dtype=float)
        while True:
            offers, offered_leaders = remote.read(priorities), remote.read(leaders)
            if not comm.allreduce(int((offers > priorities[nodes]).sum())):
                return leaders.astype(np.int64)
            np.maximum.at(priorities, nodes, offers)
            is_taken = offers == priorities[nodes]
            leaders[nodes[is_taken]] = offered_leaders[is_taken]
