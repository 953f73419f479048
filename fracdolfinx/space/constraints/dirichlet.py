"""The nodes whose values are given, and those values."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from fracdolfinx.problem.datum import Datum, factored, signal_apart
from fracdolfinx.problem.equation import BoundaryCondition, Equation
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.support.arrays import Floats

type _Term = tuple[int, BoundaryPart, Datum]
"""A species, a part of its boundary, and a term of its value there."""


class DirichletNodes:
    """The nodes of all Dirichlet conditions. Where two conditions meet, the later one holds.

    Attributes:
        parts: The nodes of each part of the boundary that has such a condition.
        is_fixed: Which of this rank's own nodes those hold.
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
        self._holder = np.full(space.dofmap.index_map.size_local, -1, dtype=np.int32)
        for number, nodes in enumerate(self.parts.values()):
            self._holder[nodes.dofs] = number
        self.is_fixed = self._holder >= 0

    def spread(self, part: BoundaryPart, values: Floats) -> Floats:
        """On this rank's own dofs: a part's `values` where that part holds, and zero elsewhere."""
        spread, dofs = np.zeros(len(self._holder)), self.parts[part].dofs
        spread[dofs] = values * (self._holder[dofs] == list(self.parts).index(part))
        return spread


class DirichletValues:
    """The nodal vector Σ g(t) h + h(t), which is zero wherever there is an unknown. Collective.

    Args:
        nodes: Those of each species.
        completed: Makes the nodal vector from each species' values at its Dirichlet nodes.

    Attributes:
        profiles: h for each signal g; under None, the values that are constant in time.
        separable: Whether there is no h(t).
        changes: Whether the values depend on time.
    """

    def __init__(
        self,
        assembler: Assembler,
        nodes: Sequence[DirichletNodes],
        equations: Sequence[Equation],
        completed: Callable[[list[Floats]], Floats],
    ) -> None:
        self._assembler, self._nodes, self._completed = assembler, nodes, completed
        separable: dict[Signal | None, list[_Term]] = {}
        self._inseparable: list[_Term] = []
        for species, equation in enumerate(equations):
            for part in nodes[species].parts:
                for term in equation.boundary[part.condition].values:
                    signal, profile = signal_apart(term)
                    if profile.changes:
                        self._inseparable.append((species, part, term))
                    else:
                        separable.setdefault(signal, []).append((species, part, profile))
        self.profiles = {signal: self._sum(terms, 0.0) for signal, terms in separable.items()}
        self.separable = not self._inseparable
        self.homogeneous = self.separable and not self.profiles
        self.changes = not self.separable or any(self.profiles)
        # Bad values are refused now, before any solve.
        self._latest = 0.0, self._sum(self._inseparable, 0.0)

    def at(self, t: float) -> Floats:
        values = self.remainder(t).copy()
        for signal, profile in self.profiles.items():
            values += (signal(np.array([t]))[0] if signal else 1.0) * profile
        return values

    def remainder(self, t: float) -> Floats:
        """h(t), which is not to be changed."""
        if not self.separable and t != self._latest[0]:
            self._latest = t, self._sum(self._inseparable, t)
        return self._latest[1]

    def _sum(self, terms: list[_Term], t: float) -> Floats:
        sums = [np.zeros(len(nodes.is_fixed)) for nodes in self._nodes]
        for species, part, datum in terms:
            scale, unit = factored(datum)
            evaluate = partial(self._evaluate, self._nodes[species], part, unit, t)
            key = "Dirichlet", unit, part
            sums[species] += scale * (
                evaluate() if unit.changes else self._assembler.once(key, evaluate)
            )
        return self._completed(sums)

    def _evaluate(
        self, nodes: DirichletNodes, part: BoundaryPart, datum: Datum, t: float
    ) -> Floats:
        field = self._assembler.field(datum, "Dirichlet value")
        return nodes.spread(part, nodes.parts[part].values(field, t))
