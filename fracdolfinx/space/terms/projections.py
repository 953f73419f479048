"""The four ways from the initial data v to U(0), and from there to where each memory starts."""

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.solvers import LinearSolver, solve_mass
from fracdolfinx.problem import datum as kinds
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.dirichlet import DirichletValues
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.terms.ritz import check_gradient, energy_load, no_gradient
from fracdolfinx.space.terms.stiffness import Stiffness
from fracdolfinx.space.terms.storage import StorageTerm
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Projections:
    """Each projection gives values on the free nodes; the others hold their Dirichlet values.

    The inner product (·, ·) is weighted by the storage.
    """

    def __init__(
        self,
        assembler: Assembler,
        terms: list[StorageTerm],
        stiffness: Stiffness,
        dirichlet: DirichletValues,
    ) -> None:
        self._assembler, self._terms = assembler, terms
        self._stiffness, self._dirichlet = stiffness, dirichlet
        self._initial, self._pattern = stiffness.equation.initial, assembler.pattern
        self._free, self._comm = assembler.free, assembler.space.mesh.comm

    def moments(self) -> Floats:
        """(Sⱼ v, φᵢ), for each memory term j and all of this rank's own dofs."""
        moments = np.zeros((len(self._terms), self._dirichlet.nodes.size))
        for row, term in zip(moments, self._terms, strict=True):
            for datum in self._initial:
                row += self._assembler.load(datum, "initial value", weight=term.weight)
        return moments

    def l2(self) -> Floats:
        """P_h v: (P_h v, χ) = (v, χ)."""
        mass = self._mass()
        load = self.moments().sum(axis=0)[self._free] - self._lift(mass)
        values = solve_mass(matrix := self._pattern.matrix(mass), load)
        matrix.destroy()
        return values

    def lumped(self) -> Floats:
        """P̄_h v: (P̄_h v, χ)_h = (v, χ), with the lumped inner product on the left."""
        return (
            self.moments().sum(axis=0)[self._free]
            / self._pattern.row_sums(self._mass())[self._free]
        )

    def interpolate(self) -> Floats:
        """I_h v."""
        if self._has_masses():
            raise InputError(
                "Dirac masses have no values at the nodes to interpolate. Use the projection 'l2'."
            )
        return Nodes.everywhere(self._assembler.space).values(self._summed())[self._free]

    def ritz(self) -> Floats:
        """R_h v: a(R_h v, χ) = a(v, χ) without the flow. If a constant is left free, ∫S v stays."""
        stiffness, assembler = self._stiffness, self._assembler
        if self._has_masses():
            raise no_gradient("hold Dirac masses")
        if stiffness.equation.diffusivity.nonlinear:
            raise InputError(
                "The Ritz projection needs a diffusivity without u. Use the projection 'l2'."
            )
        v, entries = self._summed(), stiffness.without_flow()
        check_gradient(assembler.space, v, self._dirichlet)
        load = energy_load(assembler, v, stiffness)[self._free] - self._lift(entries)
        matrix = self._pattern.matrix(entries)
        if not matrix.getSize()[0]:
            return load
        if is_singular := stiffness.annihilates_constants and not self._dirichlet.nodes.parts:
            _pin_first_node(matrix)
        indefinite = {"pc_type": "lu"} if stiffness.lowest_reaction < 0 else None
        solver = LinearSolver(matrix, assembler.space.mesh.topology.dim, petsc_options=indefinite)
        values = solver.solve(load)
        solver.destroy()
        matrix.destroy()
        if is_singular:
            weights = self._pattern.row_sums(self._mass())
            missing = total(self._comm, self.moments().sum() - weights @ values)
            values += missing / total(self._comm, weights.sum())
        return values

    def _mass(self) -> Floats:
        first, *others = (term.entries for term in self._terms)
        return sum(others, first)

    def _lift(self, entries: Floats) -> Floats | float:
        if self._dirichlet.homogeneous:
            return 0.0
        return self._pattern.lift(entries, self._dirichlet.at(0))

    def _has_masses(self) -> bool:
        return any(isinstance(term, kinds.Masses) for term in self._initial)

    def _summed(self) -> Field:
        return self._assembler.field(kinds.total(self._initial), "initial value")


def _pin_first_node(matrix: PETSc.Mat) -> None:
    """Make a singular K definite. A load that sums to zero then gives the solution with U₀ = 0."""
    diagonal = matrix.getDiagonal()
    if diagonal.getOwnershipRange()[0] == 0:
        diagonal.array[:1] *= 2
    matrix.setDiagonal(diagonal)
