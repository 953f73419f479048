"""The right-hand side: the sources and the boundary fluxes, sorted by how they depend on time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fracdolfinx.problem.datum import Datum, Number, factored, signal_apart
from fracdolfinx.problem.equation import Equation, ReservoirEquation
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.support.arrays import Floats


class Source(NamedTuple):
    """One term of the source of a species or a reservoir, or of the flux through a `part`."""

    block: int
    datum: Datum
    name: str
    part: BoundaryPart | None = None


class Sources:
    """The terms of the sources and of the Neumann, Robin and inflow values.

    Attributes:
        separable: The profiles f of the terms g(t) f(x), by g; under None, the steady terms.
        inseparable: The other terms that depend on time.
        nonlinear: Those that depend on u.
    """

    def __init__(
        self,
        placement: Placement,
        assembler: Assembler,
        equations: Sequence[Equation],
        reservoirs: Sequence[ReservoirEquation],
    ) -> None:
        self._layout, self._assembler = placement.layout, assembler
        self.separable: dict[Signal | None, list[Source]] = {}
        self.inseparable: list[Source] = []
        self.nonlinear: list[Source] = []
        for species, equation in enumerate(equations):
            for datum in equation.source:
                self._sort(Source(species, datum, "source"))
            for part in placement.parts[species]:
                condition = equation.boundary[part.condition]
                for datum in [] if condition.is_dirichlet else condition.values:
                    self._sort(Source(species, datum, f"{condition.kind.__name__} value", part))
        for block, reservoir in enumerate(reservoirs, len(equations)):
            for signal, factor in reservoir.source.items():
                self.separable.setdefault(signal, []).append(
                    Source(block, Number(factor), "source")
                )

    def load(self, sources: Iterable[Source], t: float = 0.0) -> Floats:
        """The nodal vector of some of the terms. Collective."""
        layout = self._layout
        load = np.zeros(layout.size)
        for block, datum, name, part in sources:
            if block < layout.species:
                load[layout.rows(block)] += self._assembler.load(datum, name, part, t)
            else:
                load[layout.rows(block)] += factored(datum)[0]
        return load

    def _sort(self, term: Source) -> None:
        signal, profile = signal_apart(term.datum)
        if term.datum.nonlinear:
            self.nonlinear.append(term)
        elif profile.changes:
            self.inseparable.append(term)
            self._assembler.field(term.datum, term.name)  # a faulty callable is refused now
        else:
            self.separable.setdefault(signal, []).append(term._replace(datum=profile))
