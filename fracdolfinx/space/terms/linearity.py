"""Find the terms that are written as functions of u but are linear in it, as decay chains are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fracdolfinx.problem.data import Time
from fracdolfinx.problem.datum import (
    ZERO,
    ByRegion,
    Datum,
    Number,
    OfSolution,
    UflExpression,
    product,
    total,
    vanishes,
)
from fracdolfinx.problem.equation import BoundaryCondition, Equation
from fracdolfinx.space.data.of_solution import evaluated


def linearised(equation: Equation, mesh: Mesh, names: Sequence[str], own: int) -> Equation:
    """The same equation, with its linear terms moved from N(u) into the matrices.

    Args:
        names: Those of the species. With none, only a linear content is looked for, so that a
            source which was stepped before still is.
        own: The number of the equation's species.
    """
    if equation.content is None and not names:
        return equation
    space = ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("DG", mesh.basix_cell(), 0))
    symbols = [ufl.Coefficient(space) for _ in names or ["u"]]

    def split(terms: list[Datum]) -> tuple[list[Datum], dict[int, Datum]]:
        """The terms that are left, and the factor on each species in the others."""
        left, factors = [], list[Datum]([ZERO] * len(symbols))
        for term in terms:
            constant, *slopes = _affine(term, mesh, names, own, symbols) or [term]
            left += [] if vanishes(constant) else [constant]
            for species, slope in enumerate(slopes):
                factors[species] = _sum(factors[species], slope)
        return left, {species: each for species, each in enumerate(factors) if not vanishes(each)}

    def on_boundary(condition: BoundaryCondition) -> BoundaryCondition:
        values, coupling = split(condition.values)
        gain = coupling.pop(own, ZERO)
        # Only a loss can be a Robin coefficient.
        if not isinstance(gain, Number) or gain.value > 0 or condition.coefficient.nonlinear:
            return condition
        robin = _sum(condition.coefficient, Number(-gain.value))
        return replace(condition, values=values, coefficient=robin, coupling=coupling)

    if equation.content:
        left, factors = split([equation.content])
        slope = factors.get(own)
        if len(factors) == 1 and isinstance(slope, Number) and slope.value > 0 and not left:
            equation = replace(equation, content=None, storage=product(slope, equation.storage))
    if not names:
        return equation
    source, coupling = split(equation.source)
    reaction = _sum(equation.reaction, product(Number(-1.0), coupling.pop(own, ZERO)))
    boundary = list(map(on_boundary, equation.boundary))
    return replace(equation, source=source, reaction=reaction, coupling=coupling, boundary=boundary)


def _sum(first: Datum, second: Datum) -> Datum:
    return first if vanishes(second) else total([first, second])


def _affine(
    datum: Datum, mesh: Mesh, names: Sequence[str], own: int, symbols: list[ufl.Coefficient]
) -> list[Datum] | None:
    """f(0) and each ∂f/∂u, if the datum is their affine function and is constant in time."""
    if isinstance(datum, ByRegion):
        parts = [_affine(value, mesh, names, own, symbols) for value in datum.values]
        if None in parts:
            return None
        return [ByRegion(datum.regions, values) for values in zip(*parts, strict=True)]
    if not isinstance(datum, OfSolution):
        return None if datum.nonlinear else [datum, *[ZERO] * len(symbols)]
    value = evaluated(datum, mesh, symbols, names, own, "term")
    nodes = list(unique_pre_traversal(value))
    if value.ufl_shape or any(isinstance(node, Time | ufl.classes.Grad) for node in nodes):
        return None
    slopes = [expand_derivatives(ufl.diff(value, symbol)) for symbol in symbols]
    # A step in u has the slope 0, so conditions are looked at as well.
    conditions = [node for node in nodes if isinstance(node, ufl.classes.Condition)]
    if any(set(symbols) & set(traverse_unique_terminals(each)) for each in slopes + conditions):
        return None
    return list(map(_as_datum, [ufl.replace(value, dict.fromkeys(symbols, ufl.zero())), *slopes]))


def _as_datum(expression: Any) -> Datum:
    """A number where that will do, since matrices are then only scaled."""
    terminals = traverse_unique_terminals(expression)
    constants = [
        each for each in terminals if isinstance(each, fem.Constant) and not each.ufl_shape
    ]
    folded = ufl.replace(expression, {each: float(each.value) for each in constants})
    is_number = isinstance(folded, ufl.classes.Zero | ufl.classes.RealValue)
    return Number(float(folded)) if is_number else UflExpression(expression)
