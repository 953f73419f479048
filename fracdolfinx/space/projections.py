"""The four ways from the initial data v to U(0), and from there to where each memory starts."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.solvers import LinearSolver, solve_mass
from fracdolfinx.problem import datum as kinds
from fracdolfinx.problem.equation import ReservoirEquation
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.constraints.map import Constraints
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.ritz import check_gradient, energy_load, no_gradient
from fracdolfinx.space.terms.content import Contents
from fracdolfinx.space.terms.operator import Operator
from fracdolfinx.space.terms.storage import StorageTerm, total_mass
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Projections:
    """Each projection gives the unknowns; the Dirichlet nodes hold their values. Collective.

    The inner product (·, ·) is weighted by the storage.
    """

    def __init__(
        self,
        assembler: Assembler,
        constraints: Constraints,
        terms: Sequence[StorageTerm],
        operator: Operator,
        reservoirs: Sequence[ReservoirEquation],
    ) -> None:
        self._assembler, self._constraints, self._layout = (
            assembler,
            constraints,
            constraints.layout,
        )
        self._terms, self._operator, self._reservoirs = terms, operator, reservoirs
        self._equations = [each.equation for each in operator.species]

    def moments(self, contents: Contents | None = None, *, of_rate: bool = False) -> Floats:
        """(Sⱼ v, φᵢ), as a nodal vector for each memory term j.

        Args:
            contents: If given, they take the place of v in the species that have one.
            of_rate: Whether to take the rate at which those start.
        """
        layout, key = self._layout, "initial_rate" if of_rate else "initial"
        moments = np.zeros((len(self._terms), layout.size))
        for row, term in zip(moments, self._terms, strict=True):
            amounts = term.mass.reservoirs * np.array([getattr(r, key) for r in self._reservoirs])
            row[layout.reservoir_rows] = amounts[: len(row[layout.reservoir_rows])]
            for species, weight in term.weights.items():
                if contents and species in contents.in_ufl:
                    row[layout.rows(species)] = contents.moments(species, weight, of_rate=of_rate)
                    continue
                for datum in getattr(self._equations[species], key):
                    name = "initial rate" if of_rate else "initial value"
                    row[layout.rows(species)] += self._assembler.load(datum, name, weight=weight)
        return moments

    def l2(self) -> Floats:
        """P_h v: (P_h v, χ) = (v, χ)."""
        mass = total_mass(self._terms)
        load = self._constraints.load(self.moments().sum(axis=0)) - self._lift(mass)
        values = solve_mass(matrix := self._constraints.matrix(mass), load)
        matrix.destroy()
        return values

    def lumped(self) -> Floats:
        """P̄_h v: (P̄_h v, χ)_h = (v, χ), with the lumped inner product on the left."""
        weights = total_mass(self._terms).lumped().diagonal()
        return self._constraints.load(self.moments().sum(axis=0)) / self._constraints.weights(
            weights
        )

    def interpolate(self) -> Floats:
        """I_h v."""
        if self._has_masses():
            raise InputError(
                "Dirac masses have no values at the nodes to interpolate. Use the projection 'l2'."
            )
        nodes = Nodes.everywhere(self._assembler.space)
        return self._joined([nodes.values(self._summed(s)) for s in range(self._layout.species)])

    def guess(self) -> Floats:
        """The mean of v round each node, which unlike P_h v stays within the range of v."""
        nodes = Nodes.everywhere(self._assembler.space)
        starts = (kinds.without_masses(each.initial) for each in self._equations)
        species = [
            nodes.values(self._assembler.field(v, "initial value"), inset=0.5) for v in starts
        ]
        return self._joined(species)

    def ritz(self) -> Floats:
        """R_h v: a(R_h v, χ) = a(v, χ) without the flow. If a constant is left free, ∫S v stays."""
        assembler, constraints, layout = self._assembler, self._constraints, self._layout
        stiffness, equation = self._operator.species[0], self._equations[0]
        if self._has_masses():
            raise no_gradient("hold Dirac masses")
        if layout.species > 1 or layout.reservoirs or equation.interfaces or not equation.is_mobile:
            raise InputError(
                "The Ritz projection is for one species with no interface and no reservoir. Use "
                "the projection 'l2'."
            )
        if equation.diffusivity.nonlinear:
            raise InputError(
                "The Ritz projection needs a diffusivity without u. Use the projection 'l2'."
            )
        v, energy = self._summed(0), BlockMatrix(layout, {(0, 0): stiffness.without_flow()})
        check_gradient(assembler.space, v, constraints)
        load = constraints.load(energy_load(assembler, v, stiffness)) - self._lift(energy)
        matrix = constraints.matrix(energy)
        if not matrix.getSize()[0]:
            return load
        fixed = total(layout.comm, (constraints.unknowns.numbers() < 0).sum())
        if is_singular := not (stiffness.absorption(0.0) or fixed):
            _pin_first_node(matrix)
        indefinite = {"pc_type": "lu"} if stiffness.lowest_reaction < 0 else None
        solver = LinearSolver(matrix, assembler.space.mesh.topology.dim, petsc_options=indefinite)
        values = solver.solve(load)
        solver.destroy()
        matrix.destroy()
        if is_singular:
            weights = constraints.weights(total_mass(self._terms).lumped().diagonal())
            missing = total(layout.comm, self.moments().sum() - weights @ values)
            values += missing / total(layout.comm, weights.sum())
        return values

    def _joined(self, species: list[Floats]) -> Floats:
        """U from values at the nodes. Where some that disagree are joined, their weighted mean."""
        values = self._layout.stack(species, [each.initial for each in self._reservoirs])
        constraints = self._constraints
        if not constraints.unknowns.is_tied:
            return constraints.restrict(values)
        weights = total_mass(self._terms).diagonal()
        return constraints.load(weights * values) / constraints.weights(weights)

    def _lift(self, matrix: BlockMatrix) -> Floats | float:
        given = self._constraints.given
        return 0.0 if given.homogeneous else self._constraints.lift(matrix, given.at(0))

    def _has_masses(self) -> bool:
        return any(isinstance(v, kinds.Masses) for each in self._equations for v in each.initial)

    def _summed(self, species: int) -> Field:
        return self._assembler.field(kinds.total(self._equations[species].initial), "initial value")


def _pin_first_node(matrix: PETSc.Mat) -> None:
    """Make a singular K definite. A load that sums to zero then gives the solution with U₀ = 0."""
    diagonal = matrix.getDiagonal()
    if diagonal.getOwnershipRange()[0] == 0:
        diagonal.array[:1] *= 2
    matrix.setDiagonal(diagonal)
