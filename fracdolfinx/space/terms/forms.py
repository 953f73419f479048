"""Vectors that depend on the solution, from UFL forms, with the Jacobians that UFL derives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from fracdolfinx.problem.data import Time
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix, Layout
from fracdolfinx.space.constraints.map import Constraints
from fracdolfinx.space.data.of_solution import SolutionFields
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.jit import compile_form

# UFL's estimate of an integrand's degree has no bound. So many times the element's degree is still
# exact for a quintic in u.
_MOST_DEGREES = 6
_HIGHEST_PRODUCT = 8  # a whole power up to this is several times quicker as a product than by `pow`


class _PowersAsProducts(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        is_number = isinstance(exponent, ufl.constantvalue.RealValue)
        if is_number and exponent.value() in range(3, _HIGHEST_PRODUCT + 1):
            return math.prod([base] * int(exponent.value()))
        return self.reuse_if_untouched(node, base, exponent)


def integral(assembler: Assembler, integrand: Any, measure: ufl.Measure) -> ufl.Form:
    """The form, in the measure of the space's coordinates and with a rule of bounded degree."""
    integrand, degree = assembler.measured(integrand), assembler.space.ufl_element().degree
    estimate = estimate_total_polynomial_degree(integrand)
    integrand = map_expr_dag(_PowersAsProducts(), integrand)
    return integrand * measure(degree=min(estimate, _MOST_DEGREES * degree))


class NodalForms:
    """A nodal vector, given by a linear form for some species. Collective.

    Args:
        linear: A matrix whose product with u is added.
        scales: A factor on each row of the forms.

    Attributes:
        blocks: Those of the Jacobian, by the species of the row and of the column.
    """

    def __init__(
        self,
        layout: Layout,
        fields: SolutionFields,
        forms: Mapping[int, ufl.Form],
        linear: BlockMatrix | None = None,
        scales: Floats | None = None,
    ) -> None:
        self._layout, self._fields, self._linear, self._scales = layout, fields, linear, scales
        self._work = la.vector(fields.functions[0].function_space.dofmap.index_map)
        constants = (constant for form in forms.values() for constant in form.constants())
        self._clocks = [constant for constant in constants if isinstance(constant, Time)]
        self._forms = {row: compile_form(layout.comm, form) for row, form in forms.items()}
        slopes = {
            (row, column): ufl.derivative(form, u)
            for row, form in forms.items()
            for column, u in enumerate(fields.functions)
            if u in form.coefficients()
        }
        self.blocks = {
            key: compile_form(layout.comm, slope)
            for key, slope in slopes.items()
            if key[0] == key[1] or not expand_derivatives(slope).empty()
        }

    def set(self, u: Floats, t: float) -> None:
        self._fields.set(u, t)
        for clock in self._clocks:
            clock.value = np.float64(clock.value_at(t))

    def vector(self, u: Floats, t: float) -> Floats:
        self.set(u, t)
        layout, work = self._layout, self._work
        vector = np.zeros(layout.size)
        for row, form in self._forms.items():
            work.array[:] = 0
            fem.assemble_vector(work.array, form)
            work.scatter_reverse(la.InsertMode.add)
            vector[layout.rows(row)] = work.array[: layout.pattern.size]
        if self._scales is not None:
            vector *= self._scales
        return vector + self._linear.product(u) if self._linear else vector

    def jacobian(self, u: Floats, t: float) -> BlockMatrix:
        self.set(u, t)
        layout, pattern, linear = self._layout, self._layout.pattern, self._linear
        terms = list(linear.blocks.items()) if linear else []
        for key, form in self.blocks.items():
            # The slope of sqrt(max(u, 0)) is 0/0 for u ≤ 0. Newton's method can do without it.
            entries = np.nan_to_num(pattern.assemble(form), copy=False, posinf=0, neginf=0)
            if self._scales is not None:
                entries *= pattern.by_row(self._scales[layout.rows(key[0])])
            terms.append((key, entries))
        return BlockMatrix.of_sum(layout, terms, linear.reservoirs if linear else 0.0)


@dataclass
class ConstrainedForms:
    """Qᵀ of some nodal forms at u = P U + g(t), which a `System` takes as a `NonlinearLoad`."""

    forms: NodalForms
    constraints: Constraints
    symmetric: bool

    def load(self, values: Floats, t: float) -> Floats:
        return self.constraints.load(self.forms.vector(self.constraints.nodal(values, t), t))

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        nodal = self.forms.jacobian(self.constraints.nodal(values, t), t)
        return self.constraints.matrix(nodal, symmetric=self.symmetric)
