"""The bilinear forms (u, χ) and a(u, χ) = ∫ k∇u·∇χ + c u χ + ∫_Robin r u χ, assembled."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.mesh.cell_map import tabulate
from fracdolfinx.problem.boundary import Robin
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.coefficients import NOT_NEGATIVE, POSITIVE_DEFINITE, Coefficient, checked
from fracdolfinx.space.conditions import Placed
from fracdolfinx.space.fields import Field
from fracdolfinx.space.pattern import Pattern
from fracdolfinx.space.quadrature.pieces import Pieces, whole_facets
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.jit import compile_form


class Forms:
    """The entries of M and K on one `pattern`. Only what depends on time is assembled again.

    Attributes:
        mass: The entries of M.
        robin: The coefficient and the facets of each Robin condition.
        changes: Whether K depends on time.
        annihilates_constants: Whether K(0) is the diffusion term alone.
        only_diffusion: Whether K is that at all times.
    """

    def __init__(
        self, problem: Problem, space: fem.FunctionSpace, placed: list[Placed], free: Indices
    ) -> None:
        domain, mesh, degree = problem.domain, space.mesh, space.ufl_element().degree
        k = Field(domain, problem.diffusivity, "diffusivity", matrix=True)
        c = Field(domain, problem.reaction, "reaction")
        slope_degree = degree - 1 if k.cell_map.affine else degree
        self.diffusivity = Coefficient(k, 2 * slope_degree, POSITIVE_DEFINITE)
        self.reaction = Coefficient(c, 2 * degree)
        self.robin = [
            (
                Field(domain, part.condition.coefficient, "Robin coefficient"),
                whole_facets(mesh, part.cells, part.numbers),
            )
            for part in placed
            if isinstance(part.condition, Robin)
        ]
        self._space, self._time = space, 0.0
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._diffusion = self._compile(ufl.dot(self.diffusivity.ufl * ufl.grad(u), ufl.grad(v)))
        self._reaction = None if c.uniform else self._compile(self.reaction.ufl * u * v)
        self.pattern = Pattern(self._diffusion, free)
        self.mass = self.pattern.assemble(self._compile(u * v))

        self._fields = [k, c, *(field for field, _ in self.robin)]
        self.changes = any(field.changes for field in self._fields)
        self._terms = [self._term(index) for index in range(len(self._fields))]
        self._stiffness = self._sum()
        self.annihilates_constants = all(term is None for term in self._terms[1:])
        self.only_diffusion = self.annihilates_constants and not any(
            field.changes for field in self._fields[1:]
        )

    def stiffness(self, t: float = 0.0) -> Floats:
        """The entries of K(t). Collective."""
        if self.changes and t != self._time:
            self._time = t
            for index, field in enumerate(self._fields):
                if field.changes:
                    self._terms[index] = self._term(index)
            self._stiffness = self._sum()
        return self._stiffness

    def _compile(self, integrand: ufl.core.expr.Expr) -> fem.Form:
        return compile_form(self._space.mesh.comm, integrand * ufl.dx)

    def _sum(self) -> Floats:
        first, *others = (term for term in self._terms if term is not None)
        return sum(others, first)

    def _term(self, index: int) -> Floats | None:
        """The entries of the term with that field, or None if it vanishes."""
        if index == 0:
            self.diffusivity.update(self._time)
            return self.pattern.assemble(self._diffusion)
        if index == 1:
            self.reaction.update(self._time)
            if self.reaction.vanishes:
                return None
            if self._reaction is None:
                return self.reaction.lowest * self.mass
            return self.pattern.assemble(self._reaction)
        entries = self.pattern.add_up(self._robin_matrices(*self.robin[index - 2]))
        return entries if self._space.mesh.comm.allreduce(int(entries.any())) else None

    def _robin_matrices(
        self, field: Field, facets: list[Pieces]
    ) -> Iterator[tuple[Indices, Floats]]:
        element = self._space.ufl_element().basix_element
        rule = adapted_rule(field, 2 * element.degree, self._time, over=facets, coefficient=True)
        for batch in checked(rule, field, NOT_NEGATIVE, self._time):
            basis = tabulate(element, batch.points)[0]
            matrices = basis.mT @ ((batch.weights * batch.values)[..., None] * basis)
            cells, which = np.unique(batch.cells, return_inverse=True)
            summed = np.zeros((len(cells), element.dim, element.dim))
            np.add.at(summed, which, matrices)
            yield cells, summed
