"""The source, fluxes and diffusion that depend on the solution."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.data.of_solution import SolutionFields
from fracdolfinx.space.terms.forms import NodalForms, integral
from fracdolfinx.space.terms.sources import Source
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form

# A coefficient that must be positive may fall below zero by this share of its largest value, as
# it does where u undershoots.
UNDERSHOOT = 0.01


def has_nonlinear_coefficient(equation: Equation) -> bool:
    robin = any(condition.coefficient.nonlinear for condition in equation.boundary)
    return robin or equation.diffusivity.nonlinear


class NonlinearTerms:
    """N(u, t)ᵢ = ∫ f(u) φᵢ − k(u) ∇u·∇φᵢ + ∫_boundary (g(u) − r(u) u) φᵢ. Collective.

    Attributes:
        forms: N, as a nodal vector.
        symmetric: Whether its Jacobian is symmetric.
    """

    def __init__(
        self,
        placement: Placement,
        assembler: Assembler,
        fields: SolutionFields,
        equations: Sequence[Equation],
        sources: Sequence[Source],
    ) -> None:
        self._assembler, self._fields = assembler, fields
        self._fluxes: dict[BoundaryPart, Any] = {}
        self._diffusivities: list[Field] = []
        forms = {}
        for species, equation in enumerate(equations):
            own = [source for source in sources if source.block == species]
            if own or has_nonlinear_coefficient(equation):
                forms[species] = self._form(species, equation, placement.parts[species], own)
        self.forms = NodalForms(placement.layout, fields, forms)
        is_coupled = any(row != column for row, column in self.forms.blocks)
        self.symmetric = not (self._diffusivities or is_coupled)

    def inflow(self, part: BoundaryPart, facets: BoundaryPart) -> Callable[[Floats, float], float]:
        """This rank's share of ∫ g(u) − r(u) u over some `facets` of a part, for u and t."""
        if part not in self._fluxes:
            return lambda u, t: 0.0
        assembler, (measure,) = self._assembler, _measures([facets])
        form = integral(assembler, self._fluxes[part] * ufl.TestFunction(assembler.space), measure)
        compiled = compile_form(assembler.space.mesh.comm, form)

        def share(u: Floats, t: float) -> float:
            self.forms.set(u, t)
            return float(fem.assemble_vector(compiled).array.sum())

        return share

    def check(self, u: Floats, t: float) -> None:
        """Refuse a solution for which k(u) is negative, by more than an undershoot explains."""
        for field in self._diffusivities:
            self.forms.set(u, t)
            lowest, highest = extremes_at_centres(field, t)
            if -lowest > UNDERSHOOT * max(highest, 0):
                raise InputError(
                    f"The diffusivity falls to {lowest:.3g} at t = {t:g}. Make it positive for "
                    "all values that u takes."
                )

    def _form(
        self, species: int, equation: Equation, parts: list[BoundaryPart], sources: list[Source]
    ) -> ufl.Form:
        assembler, fields, space = self._assembler, self._fields, self._assembler.space
        u, test = fields.functions[species], ufl.TestFunction(space)
        # The Constant keeps the Jacobian a form even where nothing depends on u.
        nothing = fem.Constant(space.mesh, 0.0) * u
        integrand, fluxes = nothing * test, dict[BoundaryPart, Any]()
        for source in sources:
            value = fields.scalar(source.datum, source.name, species)
            if source.part:
                fluxes[source.part] = fluxes.get(source.part, nothing) + value
            else:
                integrand += value * test
        for part in parts:
            if (robin := equation.boundary[part.condition].coefficient).nonlinear:
                loss = fields.scalar(robin, "Robin coefficient", species) * u
                fluxes[part] = fluxes.get(part, nothing) - loss
        if equation.diffusivity.nonlinear:
            k = fields.in_ufl(equation.diffusivity, "diffusivity", species)
            self._diffusivities.append(Field(assembler.domain, k, "diffusivity", matrix=True))
            integrand -= ufl.dot(k * ufl.grad(u), ufl.grad(test))
        form = integral(assembler, integrand, ufl.dx)
        for flux, measure in zip(fluxes.values(), _measures(list(fluxes)), strict=True):
            form += integral(assembler, flux * test, measure)
        self._fluxes |= fluxes
        return form


def extremes_at_centres(field: Field, t: float = 0.0) -> tuple[float, float]:
    """The least and the largest value or eigenvalue at the cells' centres, but NaN. Collective."""
    mesh, extremes = field.mesh, np.full(2, -np.inf)
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    for block in blocks(owned_cells(mesh)):
        values = field(np.arange(block.start, block.stop), centre, t)
        values = np.linalg.eigvalsh(np.nan_to_num(values)) if field.shape else values
        extremes = np.fmax(extremes, [np.fmax.reduce(sign * values, None) for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    return -float(extremes[0]), float(extremes[1])


def _measures(parts: list[BoundaryPart]) -> list[ufl.Measure]:
    facets = [
        (number, np.column_stack([part.cells, part.numbers]).astype(np.int32).ravel())
        for number, part in enumerate(parts)
    ]
    return [ufl.Measure("ds", subdomain_id=number, subdomain_data=facets) for number, _ in facets]
