"""The amount S θ(u) that is stored, where the content θ is not linear."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.corealg.traversal import unique_pre_traversal

from fracdolfinx.linalg.matrices import total
from fracdolfinx.problem import datum as kinds
from fracdolfinx.problem.boundary import Inflow
from fracdolfinx.problem.datum import Datum
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix
from fracdolfinx.space.assembly.loads import load_vector
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.data.of_solution import SolutionFields
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.data.ufl_values import UflValues
from fracdolfinx.space.terms.forms import NodalForms, integral
from fracdolfinx.space.terms.nonlinear import UNDERSHOOT, extremes_at_centres
from fracdolfinx.space.terms.storage import StorageTerm
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form

_FLOOR = 1e-6  # of the largest of the data: below it, a root of u is taken as linear
_TRIED_VALUES = 17  # of u, between the least and the largest of the data, at which θ must rise


class Contents:
    """The contents of the species that have one. All methods are collective."""

    def __init__(
        self,
        placement: Placement,
        assembler: Assembler,
        fields: SolutionFields,
        equations: Sequence[Equation],
    ) -> None:
        self._placement, self._assembler = placement, assembler
        self._fields, self._equations = fields, equations
        self._floor = fem.Constant(assembler.space.mesh, _FLOOR**2)
        self.in_ufl = {
            species: _with_finite_slope(
                fields.scalar(equation.content, "content", species), fields, self._floor
            )
            for species, equation in enumerate(equations)
            if equation.content
        }
        self._slopes = [
            Field(assembler.domain, ufl.diff(content, fields.functions[species]), "content")
            for species, content in self.in_ufl.items()
        ]

    def forms(self, term: StorageTerm, mass: BlockMatrix, *, lumped: bool) -> NodalForms | None:
        """All that a memory term with this `mass` stores; None if that is linear."""
        layout, assembler = self._placement.layout, self._assembler
        test, forms, scales = ufl.TestFunction(assembler.space), {}, np.ones(layout.size)
        for species in sorted(term.weights.keys() & self.in_ufl):
            if lumped:
                # The vertex rule gives θ at each node, times a volume that the scale replaces.
                vertices, rows = ufl.dx(scheme="vertex", degree=1), layout.rows(species)
                volumes = fem.assemble_vector(compile_form(layout.comm, test * vertices))
                volumes.scatter_reverse(la.InsertMode.add)
                scales[rows] = mass.diagonal()[rows] / volumes.array[: layout.pattern.size]
                forms[species] = self.in_ufl[species] * test * vertices
            else:
                weight = self._fields.scalar(term.weights[species], "storage", species)
                forms[species] = integral(assembler, weight * self.in_ufl[species] * test, ufl.dx)
        if not forms:
            return None
        blocks = {key: entries for key, entries in mass.blocks.items() if key[0] not in forms}
        linear = (
            BlockMatrix(layout, blocks, mass.reservoirs) if blocks or layout.reservoirs else None
        )
        return NodalForms(layout, self._fields, forms, linear, scales if lumped else None)

    def moments(self, species: int, weight: Datum, *, of_rate: bool = False) -> Floats:
        """∫ weight·θ(v) φᵢ for the initial data v, or the rate at which that starts.

        A Dirac mass has no content, so it stands for an amount.
        """
        assembler, functions = self._assembler, self._fields.functions
        content, equation = self.in_ufl[species], self._equations[species]
        starts = dict(zip(functions, (each.initial for each in self._equations), strict=True))
        if of_rate:
            rates = [ufl.Coefficient(assembler.space) for _ in functions]
            starts |= zip(rates, (each.initial_rate for each in self._equations), strict=True)
            content = sum(
                ufl.diff(content, u) * rate for u, rate in zip(functions, rates, strict=True)
            )
        data = {symbol: kinds.without_masses(terms) for symbol, terms in starts.items()}
        fields = {symbol: assembler.field(each, "initial value") for symbol, each in data.items()}
        factor = assembler.field(weight, "storage")
        theta = UflValues(assembler.space.mesh, content, "content")

        def amounts(at: Samples) -> Floats:
            known = {symbol: field(at.cells, at.points) for symbol, field in fields.items()}
            return factor(at.cells, at.points) * theta(at, known)

        # The sum of the data has all their jumps and layers, which the quadrature must follow.
        rough = assembler.field(
            kinds.total([weight, *data.values()]), "content of the initial value"
        )
        moments = load_vector(assembler.space, rough.derived(amounts))
        for term in equation.initial_rate if of_rate else equation.initial:
            if isinstance(term, kinds.Masses):
                moments += assembler.load(term, "initial value", weight=weight)
        return moments

    def check(self, u: Floats, t: float) -> None:
        """Refuse a solution for which a content falls, by more than an undershoot explains."""
        self._fields.set(u, t)
        for slope in self._slopes:
            lowest, highest = extremes_at_centres(slope, t)
            if -lowest > UNDERSHOOT * max(highest, 0):
                raise _falls(f"for the solution at t = {t:g}", lowest)

    def check_data(self, given: Floats) -> None:
        """Refuse a content that does not rise between the least and the largest of the data.

        Args:
            given: The Dirichlet values.
        """
        layout = self._placement.layout
        ranges = [self._range(each, given[layout.rows(each)]) for each in range(layout.species)]
        self._floor.value = _FLOOR * (np.abs(ranges).max() or _FLOOR)
        rises = np.zeros(len(self._slopes), dtype=bool)
        lows, highs = np.array(ranges).T
        for share in np.linspace(0, 1, _TRIED_VALUES):
            values = lows + share * (highs - lows)
            self._fields.set(np.repeat(values, layout.pattern.size), 0.0)
            for index, (species, slope) in enumerate(zip(self.in_ufl, self._slopes, strict=True)):
                lowest, highest = extremes_at_centres(slope)
                if lowest < 0:
                    raise _falls(f"at u = {values[species]:.3g}", lowest)
                rises[index] |= highest != 0 or ranges[species][0] == ranges[species][1]
        if not rises.all():
            raise _falls("for all of the data", 0)

    def _range(self, species: int, given: Floats) -> tuple[float, float]:
        """The least and the largest of a species' initial, Dirichlet and inflow values at t = 0."""
        assembler, equation = self._assembler, self._equations[species]
        comm, given = assembler.space.mesh.comm, given[self._placement.dirichlet[species].is_fixed]
        start = assembler.field(kinds.without_masses(equation.initial), "initial value")
        values = [*extremes_at_centres(start), *np.sort(given)[:: max(len(given) - 1, 1)]]
        for part in self._placement.parts[species]:
            if (condition := equation.boundary[part.condition]).kind is Inflow:
                data = kinds.total(condition.values), condition.coefficient
                sums = [assembler.load(datum, "Inflow value", part).sum() for datum in data]
                brought, flow = total(comm, np.array(sums))
                values += [brought / flow] if flow else []
        values = [value for some in comm.allgather(values) for value in some]
        return min(values), max(values)


def _with_finite_slope(content: Any, fields: SolutionFields, floor: fem.Constant) -> Any:
    """The content with each power uⁿ, 0 < n < 1, as u (u² + floor²)^((n − 1)/2).

    Freundlich's isotherm has no value below 0 and an infinite slope at 0, which stop Newton's
    method.
    """
    powers = {}
    for node in unique_pre_traversal(content):
        if isinstance(node, ufl.classes.Power | ufl.classes.Sqrt):
            base, exponent = (*node.ufl_operands, ufl.as_ufl(0.5))[:2]
            if isinstance(base, ufl.classes.MaxValue):  # as in max(u, 0)
                base = (
                    next((each for each in base.ufl_operands if each != 0), base)
                    if 0 in base.ufl_operands
                    else base
                )
            is_number = isinstance(exponent, ufl.classes.RealValue | fem.Constant)
            if is_number and 0 < float(exponent) < 1 and any(base is u for u in fields.functions):
                powers[node] = base * (base**2 + floor**2) ** ((exponent - 1) / 2)
    return ufl.replace(content, powers) if powers else content


def _falls(where: str, slope: float) -> InputError:
    return InputError(
        f"The content {'falls' if slope else 'does not rise'} with u: its slope is {slope:.3g} "
        f"{where}. The amount stored must rise with u for all values that u takes. Check its "
        "signs, and that it holds the dissolved amount u itself."
    )
