"""K: a(u, φ) = ∫ k∇u·∇φ + (w·∇u) φ − u d·∇φ + c u φ + ∫_Robin r u φ."""

from fracdolfinx.problem.datum import ZERO, Datum, vanishes
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import ADVECTION, DIFFUSION, DRIFT, MASS, Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.data.coefficients import POSITIVE_DEFINITE
from fracdolfinx.space.terms.flow import check_inflow
from fracdolfinx.support.arrays import Floats


class Stiffness:
    """The entries of K. Coefficients that depend on u are left to `NonlinearTerms`. Collective.

    Args:
        lumped: Whether to lump the reaction and Robin terms.

    Attributes:
        robin: The coefficient and the facets of each Robin and inflow condition.
        changes: Whether K depends on time.
        lowest_reaction: The minimum of c at t = 0.
        annihilates_constants: Whether the symmetric terms of K(0) are the diffusion alone.
        only_diffusion: Whether K is the diffusion term alone, at all times.
    """

    def __init__(
        self, assembler: Assembler, equation: Equation, parts: list[BoundaryPart], *, lumped: bool
    ) -> None:
        self._assembler, self.equation, self._parts = assembler, equation, parts
        self._lumped = lumped
        coefficients = (equation.boundary[part.condition].coefficient for part in parts)
        self.robin: list[tuple[Datum, BoundaryPart]] = [
            (coefficient, part)
            for coefficient, part in zip(coefficients, parts, strict=True)
            if not coefficient.nonlinear and not vanishes(coefficient)
        ]
        self._diffusivity = ZERO if equation.diffusivity.nonlinear else equation.diffusivity
        others = [equation.velocity, equation.drift, equation.reaction]
        others += [coefficient for coefficient, _ in self.robin]
        self.changes = any(datum.changes for datum in [self._diffusivity, *others])
        self.lowest_reaction = 0.0
        absorption = self._absorption(0.0)
        self._latest = 0.0, self._sum([*self._diffusion(0.0), *absorption, *self._flow(0.0)])
        self.annihilates_constants = not absorption
        self.only_diffusion = not (
            absorption
            or equation.has_flow
            or equation.diffusivity.nonlinear
            or any(datum.changes for datum in others)
        )

    def at(self, t: float = 0.0) -> Floats:
        """The entries of K(t)."""
        if self.changes and t != self._latest[0]:
            self._latest = t, self._sum([*self._diffusion(t), *self._absorption(t), *self._flow(t)])
        return self._latest[1]

    def without_flow(self) -> Floats:
        """The entries of the symmetric terms of K(0)."""
        return self._sum([*self._diffusion(0.0), *self._absorption(0.0)])

    def _diffusion(self, t: float) -> list[Floats | None]:
        if self.equation.diffusivity.nonlinear:
            return []
        matrix = self._assembler.matrix
        return [matrix(DIFFUSION, self._diffusivity, "diffusivity", POSITIVE_DEFINITE, t).entries]

    def _absorption(self, t: float) -> list[Floats]:
        assembler = self._assembler
        reaction = assembler.matrix(MASS, self.equation.reaction, "reaction", None, t)
        if t == 0:
            self.lowest_reaction = reaction.lowest
        terms = [reaction.entries, *(assembler.boundary_matrix(*pair, t) for pair in self.robin)]
        present = [entries for entries in terms if entries is not None]
        return list(map(assembler.pattern.lumped, present)) if self._lumped else present

    def _flow(self, t: float) -> list[Floats | None]:
        assembler, equation = self._assembler, self.equation
        advection = assembler.matrix(ADVECTION, equation.velocity, "velocity", None, t)
        if t == 0 or equation.velocity.changes:
            check_inflow(assembler, equation, self._parts, t)
        return [
            advection.entries,
            assembler.matrix(DRIFT, equation.drift, "drift", None, t).entries,
        ]

    def _sum(self, terms: list[Floats | None]) -> Floats:
        present = [entries for entries in terms if entries is not None]
        return sum(present[1:], present[0]) if present else self._assembler.pattern.add_up([])
