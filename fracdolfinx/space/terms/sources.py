"""The right-hand side: the source and the boundary fluxes, sorted by how they depend on time."""

from typing import NamedTuple

from fracdolfinx.problem.datum import Datum, Timed
from fracdolfinx.problem.equation import Equation
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.support.arrays import Floats


class Source(NamedTuple):
    """One term of the source, or of the flux through a `part` of the boundary."""

    datum: Datum
    name: str
    part: BoundaryPart | None

    def load(self, assembler: Assembler, t: float = 0.0) -> Floats:
        return assembler.load(self.datum, self.name, self.part, t)


class Sources:
    """The terms of the source and of the Neumann, Robin and inflow values.

    Attributes:
        separable: The profiles f of the terms g(t) f(x), by g; under None, the steady terms.
        inseparable: The other terms that depend on time.
        nonlinear: Those that depend on u.
    """

    def __init__(self, equation: Equation, parts: list[BoundaryPart]) -> None:
        terms = [Source(datum, "source", None) for datum in equation.source]
        for part in parts:
            if not (condition := equation.boundary[part.condition]).is_dirichlet:
                name = f"{condition.kind.__name__} value"
                terms += [Source(datum, name, part) for datum in condition.values]
        self.separable: dict[Signal | None, list[Source]] = {}
        self.inseparable: list[Source] = []
        self.nonlinear: list[Source] = []
        for term in terms:
            if (datum := term.datum).nonlinear:
                self.nonlinear.append(term)
            elif isinstance(datum, Timed) and not datum.profile.changes:
                profile = Source(datum.profile, term.name, term.part)
                self.separable.setdefault(datum.signal, []).append(profile)
            elif datum.changes:
                self.inseparable.append(term)
            else:
                self.separable.setdefault(None, []).append(term)
