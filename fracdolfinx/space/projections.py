"""The four ways from the initial data v to U(0)."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.linalg.solvers import LinearSolver, solve_mass
from fracdolfinx.problem.data import Data, Points, is_zero
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.dirichlet import DirichletNodes
from fracdolfinx.space.fields import Field
from fracdolfinx.space.forms import Forms
from fracdolfinx.space.loads import data_load
from fracdolfinx.space.nodes import Nodes
from fracdolfinx.space.ritz import check_gradient, energy_load, no_gradient
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Projections:
    """Each method gives values on the free nodes; the others hold their Dirichlet values."""

    def __init__(
        self, problem: Problem, space: fem.FunctionSpace, forms: Forms, dirichlet: DirichletNodes
    ) -> None:
        self._problem, self._space, self._forms, self._dirichlet = problem, space, forms, dirichlet
        self._terms = [term for term in problem.initial_terms if not is_zero(term)]
        self._pattern, self._free = forms.pattern, dirichlet.free

    def lumped_load(self) -> Floats:
        """bᵢ = (v, φᵢ)."""
        domain, load = self._problem.domain, np.zeros(len(self._free))
        for term in self._terms:
            load += data_load(domain, self._space, term, "initial value")[self._free]
        return load

    def l2_load(self) -> Floats:
        """b, less the share of the Dirichlet values."""
        return self.lumped_load() - self._lift(self._forms.mass)

    def l2(self) -> Floats:
        """P_h v: (P_h v, χ) = (v, χ)."""
        return solve_mass(self._pattern.matrix(self._forms.mass), self.l2_load())

    def lumped(self) -> Floats:
        """P̄_h v: (P̄_h v, χ)_h = (v, χ), with the lumped inner product on the left."""
        return self.lumped_load() / self._pattern.row_sums(self._forms.mass)

    def interpolate(self) -> Floats:
        """I_h v."""
        if self._has_points():
            raise InputError(
                "Dirac masses have no values at the nodes to interpolate. Use the projection 'l2'."
            )
        return Nodes.everywhere(self._space).values(self._summed())[self._free]

    def ritz(self) -> Floats:
        """R_h v: a(R_h v, χ) = a(v, χ). Where that leaves a constant free, ∫R_h v = ∫v."""
        if self._has_points():
            raise no_gradient("hold Dirac masses")
        forms, mesh, v = self._forms, self._space.mesh, self._summed()
        check_gradient(self._space, v, self._dirichlet)
        load = energy_load(self._space, v, forms)[self._free] - self._lift(forms.stiffness())
        matrix = self._pattern.matrix(forms.stiffness())
        if not matrix.getSize()[0]:
            return load
        if sealed := forms.annihilates_constants and not self._dirichlet.exist:
            _pin_first_node(matrix)
        indefinite = {"pc_type": "lu"} if forms.reaction.lowest < 0 else None
        solver = LinearSolver(matrix, mesh.topology.dim, petsc_options=indefinite)
        values = solver.solve(load)
        solver.destroy()
        if sealed:
            weights = multiply(self._pattern.matrix(forms.mass), np.ones(len(values)))
            missing = total(mesh.comm, self.lumped_load().sum() - weights @ values)
            values += missing / total(mesh.comm, weights.sum())
        return values

    def _lift(self, entries: Floats) -> Floats | float:
        if self._dirichlet.homogeneous:
            return 0.0
        return self._pattern.lift(entries, self._dirichlet.values(0))

    def _has_points(self) -> bool:
        return any(isinstance(term, Points) for term in self._terms)

    def _summed(self) -> Field:
        terms: list[Data] = self._terms or [0]
        fields = [Field(self._problem.domain, term, "initial value") for term in terms]
        return fields[0].derived(lambda at: np.sum([f(at.cells, at.points) for f in fields], 0))


def _pin_first_node(matrix: PETSc.Mat) -> None:
    """Make a singular K definite. A load that sums to zero then gives the solution with U₀ = 0."""
    diagonal = matrix.getDiagonal()
    if diagonal.getOwnershipRange()[0] == 0:
        diagonal.array[:1] *= 2
    matrix.setDiagonal(diagonal)
