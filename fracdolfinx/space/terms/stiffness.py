"""One species' own block of K: ∫ k∇u·∇φ + (w·∇u) φ − u d·∇φ + c u φ + ∫_Robin r u φ."""

from collections.abc import Container, Sequence

from fracdolfinx.problem.datum import ZERO, Datum, NormalComponent, vanishes
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import ADVECTION, DIFFUSION, DRIFT, MASS, Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.data.coefficients import POSITIVE_DEFINITE
from fracdolfinx.space.terms.flow import check_inflow
from fracdolfinx.support.arrays import Floats


class Stiffness:
    """Its entries. Coefficients that depend on u are left to `NonlinearTerms`. Collective.

    Args:
        jumps: The facets at which u may jump: interfaces, and the walls of reservoirs.
        lumped: Whether to lump the reaction and Robin terms.

    Attributes:
        robin: The coefficient of each part with a Robin or inflow condition.
        changes: Whether K depends on time.
        losses_change: Whether any term but the diffusion does.
        lowest_reaction: The minimum of c at t = 0.
    """

    def __init__(
        self,
        assembler: Assembler,
        equation: Equation,
        parts: list[BoundaryPart],
        jumps: Sequence[BoundaryPart],
        *,
        lumped: bool,
    ) -> None:
        self._assembler, self.equation, self._parts = assembler, equation, parts
        self._jumps, self._lumped = jumps, lumped
        coefficients = {part: equation.boundary[part.condition].coefficient for part in parts}
        self.robin: dict[BoundaryPart, Datum] = {
            part: each
            for part, each in coefficients.items()
            if not (each.nonlinear or vanishes(each))
        }
        diffuses = equation.is_mobile and not equation.diffusivity.nonlinear
        self._diffusivity = equation.diffusivity if diffuses else None
        others = [equation.velocity, equation.drift, equation.reaction, *self.robin.values()]
        self.losses_change = any(datum.changes for datum in others)
        self.changes = self.losses_change or (self._diffusivity or ZERO).changes
        self.lowest_reaction = assembler.matrix(MASS, equation.reaction, "reaction").lowest
        self._latest = 0.0, self.without((), 0.0)

    def at(self, t: float = 0.0) -> Floats:
        """The entries at time t."""
        if self.changes and t != self._latest[0]:
            self._latest = t, self.without((), t)
        return self._latest[1]

    def without(self, robin: Container[BoundaryPart], t: float) -> Floats:
        """The entries at time t, without the Robin terms of some parts."""
        drift = self._assembler.matrix(DRIFT, self.equation.drift, "drift", None, t).entries
        return self._sum([self.diffusion(t), *self.absorption(t, robin), *self.advection(t), drift])

    def without_flow(self) -> Floats:
        """The entries of the symmetric terms at t = 0."""
        return self._sum([self.diffusion(0.0), *self.absorption(0.0)])

    def diffusion(self, t: float) -> Floats | None:
        if self._diffusivity is None:
            return None
        matrix = self._assembler.matrix
        return matrix(DIFFUSION, self._diffusivity, "diffusivity", POSITIVE_DEFINITE, t).entries

    def absorption(self, t: float, left_out: Container[BoundaryPart] = ()) -> list[Floats]:
        """The reaction term and the Robin terms, but those that are zero."""
        assembler = self._assembler
        terms = [assembler.matrix(MASS, self.equation.reaction, "reaction", None, t).entries]
        for part, coefficient in self.robin.items():
            terms += [] if part in left_out else [assembler.boundary_matrix(coefficient, part, t)]
        present = [entries for entries in terms if entries is not None]
        return list(map(assembler.pattern.lumped, present)) if self._lumped else present

    def advection(self, t: float) -> list[Floats]:
        """The terms of the velocity."""
        assembler, velocity = self._assembler, self.equation.velocity
        if vanishes(velocity):
            return []
        inside = assembler.matrix(ADVECTION, velocity, "velocity", None, t).entries
        if t == 0 or velocity.changes:
            check_inflow(assembler, self.equation, self._parts, t)
        # Where u jumps, w·∇u alone would lose w·n times the jump.
        across = [
            assembler.boundary_matrix(NormalComponent(velocity), facets, t, "velocity", None)
            for facets in self._jumps
        ]
        terms = [-each for each in across if each is not None]
        return terms if inside is None else [inside, *terms]

    def _sum(self, terms: list[Floats | None]) -> Floats:
        present = [entries for entries in terms if entries is not None]
        return sum(present[1:], present[0]) if present else self._assembler.pattern.add_up([])
