"""Turn the values of a case into the data of a `Problem`."""

from collections.abc import Iterator
from typing import Any

from dolfinx import fem

from fracdolfinx.case.formula.separation import separate
from fracdolfinx.case.formula.tree import (
    COORDINATES,
    Formula,
    Node,
    as_data,
    check_for_ufl,
    evaluate,
    of_time,
)
from fracdolfinx.case.geometry import Domain
from fracdolfinx.case.values import Release, Value
from fracdolfinx.mesh.tags import tagged_cells
from fracdolfinx.problem.data import Data, Nonlinear, Points, Separable


def bind(value: Value | Release) -> Data:
    """The same shape of matrices and regions, with numbers and NumPy functions for formulas."""
    if isinstance(value, Release):
        points, amplitude = value
        if isinstance(amplitude, Node):
            return Separable(of_time(amplitude), points)
        return Points(points.points, amplitude * points.weights)
    if isinstance(value, dict):
        return {name: bind(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [[as_data(entry) for entry in row] for row in value]
    return as_data(value)


def bind_initial(terms: list[Value | Release]) -> Data:
    return _sum([bind(term) for term in terms])


def bind_source(terms: list[Value | Release], domain: Domain) -> Data:
    """The source, split so that each part takes the cheapest path that is open to it."""
    parts: list[Data] = []
    for term in terms:
        parts += [bind(term)] if isinstance(term, Release) else _split(term, domain)
    return _sum(parts)


def _sum(terms: list[Data]) -> Data:
    return terms if len(terms) > 1 else terms[0] if terms else 0.0


def _split(value: Any, domain: Domain) -> Iterator[Data]:
    is_regional = isinstance(value, dict)
    regions = [separate(formula) for formula in (value.values() if is_regional else [value])]

    def spread(formulas: list[Formula]) -> Data:
        return bind(dict(zip(value, formulas, strict=True)) if is_regional else formulas[0])

    for amplitude in dict.fromkeys(g for terms in regions for g in terms.products):
        profile = spread([terms.products.get(amplitude, 0.0) for terms in regions])
        yield profile if amplitude == 1 else Separable(of_time(amplitude), profile)
    if any(terms.general for terms in regions):
        yield spread([terms.general for terms in regions])
    for index, terms in enumerate(regions):
        if terms.nonlinear:
            weight = _indicator(domain, list(value), index) if is_regional else 1
            yield _nonlinear(terms.nonlinear, weight)


def _indicator(domain: Domain, regions: list[str], index: int) -> fem.Function:
    """1 in one region and 0 elsewhere. Where regions overlap, the later one holds."""
    indicator = fem.Function(fem.functionspace(getattr(domain, "mesh", domain), ("DG", 0)))
    dofs = indicator.function_space.dofmap.list[:, 0]
    for position, name in enumerate(regions):
        indicator.x.array[dofs[tagged_cells(domain, name)]] = position == index
    return indicator


def _nonlinear(formula: Formula, weight: Any) -> Nonlinear:
    def function(u: Any, x: Any, t: Any) -> Any:
        values = dict(zip(COORDINATES, x, strict=False), t=t, u=u)
        return weight * evaluate(formula, values, in_ufl=True)

    check_for_ufl(formula)
    return Nonlinear(function)
