"""The nodes whose values are given, and those values."""

import numpy as np
from dolfinx import fem

from fracdolfinx.problem.datum import Datum, Timed, factored
from fracdolfinx.problem.equation import BoundaryCondition
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.support.arrays import Floats


class DirichletNodes:
    """The nodes of all Dirichlet conditions. Where two conditions meet, the later one holds.

    Attributes:
        parts: The nodes of each part of the boundary that has such a condition.
        size: The number of this rank's own dofs.
        free: Those of them that no condition fixes.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        conditions: list[BoundaryCondition],
        parts: list[BoundaryPart],
    ) -> None:
        self.parts = {
            part: Nodes(space, part.dim, part.cells, part.numbers)
            for part in parts
            if conditions[part.condition].is_dirichlet
        }
        self.size = space.dofmap.index_map.size_local
        self._holder = np.full(self.size, -1, dtype=np.int32)
        for number, nodes in enumerate(self.parts.values()):
            self._holder[nodes.dofs] = number
        self.is_free = self._holder < 0
        self.free = np.flatnonzero(self.is_free)

    def spread(self, part: BoundaryPart, values: Floats) -> Floats:
        """On this rank's own dofs: a part's `values` where that part holds, and zero elsewhere."""
        spread, dofs = np.zeros(self.size), self.parts[part].dofs
        spread[dofs] = values * (self._holder[dofs] == list(self.parts).index(part))
        return spread


class DirichletValues:
    """The values Σ g(t) h + h(t), on this rank's own dofs and zero on the free ones. Collective.

    Attributes:
        profiles: h for each signal g; under None, the values that are constant in time.
        separable: Whether there is no h(t).
        changes: Whether the values depend on time.
    """

    def __init__(
        self, assembler: Assembler, nodes: DirichletNodes, conditions: list[BoundaryCondition]
    ) -> None:
        self._assembler, self.nodes = assembler, nodes
        self.profiles: dict[Signal | None, Floats] = {}
        self._inseparable: list[tuple[BoundaryPart, Datum]] = []
        for part in nodes.parts:
            for term in conditions[part.condition].values:
                signal, profile = (
                    (term.signal, term.profile) if isinstance(term, Timed) else (None, term)
                )
                if profile.changes:
                    self._inseparable.append((part, term))
                else:
                    self.profiles[signal] = self.profiles.get(signal, 0) + self._steady(
                        part, profile
                    )
        self.separable = not self._inseparable
        self.changes = not self.separable or any(self.profiles)
        self._latest: tuple[float, Floats] = -1.0, np.zeros(0)
        if not self.separable:
            self.remainder(0.0)  # bad values are refused before any solve

    @property
    def homogeneous(self) -> bool:
        return self.separable and not self.profiles

    def at(self, t: float) -> Floats:
        values = np.zeros(self.nodes.size) if self.separable else self.remainder(t).copy()
        for signal, profile in self.profiles.items():
            values += (signal(np.array([t]))[0] if signal else 1.0) * profile
        return values

    def fill(self, function: fem.Function, values: Floats, t: float | None) -> None:
        """Write `values` on the free nodes, and these at time t on the others, unless t is None."""
        if t is not None and not self.homogeneous:
            function.x.array[: self.nodes.size] = self.at(t)
        function.x.array[: self.nodes.size][self.nodes.is_free] = values
        function.x.scatter_forward()

    def remainder(self, t: float) -> Floats:
        """h(t), which is not to be changed."""
        if t != self._latest[0]:
            terms = (self._evaluate(part, datum, t) for part, datum in self._inseparable)
            self._latest = t, sum(terms, np.zeros(self.nodes.size))
        return self._latest[1]

    def _steady(self, part: BoundaryPart, datum: Datum) -> Floats:
        scale, unit = factored(datum)
        key = "Dirichlet", unit, part
        return scale * self._assembler.once(key, lambda: self._evaluate(part, unit, 0.0))

    def _evaluate(self, part: BoundaryPart, datum: Datum, t: float) -> Floats:
        field = self._assembler.field(datum, "Dirichlet value")
        return self.nodes.spread(part, self.nodes.parts[part].values(field, t))
