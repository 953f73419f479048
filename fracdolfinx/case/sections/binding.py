"""Turn the values of a case into the data of a `Problem` on one domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx.case.formula.separation import number_apart, separate
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import (
    COORDINATES,
    Formula,
    Node,
    apply,
    as_ufl,
    check_for_ufl,
    evaluate,
    of_space_and_time,
    substitute,
    variable,
    variables,
)
from fracdolfinx.case.sections.geometry import Domain, MeshFamily
from fracdolfinx.case.sections.values import Release, Value
from fracdolfinx.mesh.geometry.cells import bounds
from fracdolfinx.mesh.tags import physical_groups
from fracdolfinx.problem.data import Data, Nonlinear, Points, Separable, SignalValue, is_ufl
from fracdolfinx.problem.datum import Datum, Number, NumpyFunction, Timed, product, total
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.arrays import Floats


class Binder:
    """Gives the values of a case their meaning on a member of its family of meshes. Collective."""

    def __init__(self, family: MeshFamily, domain: Domain) -> None:
        self.family, self.domain = family, domain

    def value(self, value: Any) -> Data:
        """The same shape of vectors, matrices and regions, with data in place of the formulas."""
        match value:
            case Release(points, Node() as amplitude):
                return Separable(as_signal(amplitude), points)
            case Release(points, float() as amplitude):
                return Points(points.points, amplitude * points.weights)
            case dict():
                return {name: self.value(entry) for name, entry in value.items()}
            case list():
                return [self.value(entry) for entry in value]
            case Node():
                return self.function(value)
        return value

    def function(self, formula: Formula) -> Data:
        """A function of x, of (x, t) or of (u, x, t): the simplest that will do."""
        if "t" not in variables(formula) and "u" not in variables(formula):
            return _OfSpace(formula)
        signal = as_signal(_in_one_field(formula), self._box) if "t" in variables(formula) else None
        if "u" not in variables(formula):
            return _OfSpaceAndTime(formula, signal)
        check_for_ufl(formula)
        return Nonlinear(_FormulaInU(formula, signal))

    def terms(self, terms: list[Value | Release]) -> Data:
        """A sum, split into products g(t) f(x), terms with u, and the rest."""
        parts = [part for term in terms for part in self._split(term)]
        return parts if len(parts) > 1 else parts[0] if parts else 0.0

    def is_formula(self, key: str | int, signs: str) -> bool:
        """Whether a key has one of the `signs` of a formula, and is no name in the domain."""
        names = (group.name for group in physical_groups(self.domain))
        return isinstance(key, str) and any(sign in key for sign in signs) and key not in names

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return bounds(getattr(self.domain, "mesh", self.domain))

    def _split(self, term: Any) -> Iterator[Data]:
        is_regional = isinstance(term, dict)
        values = list(term.values()) if is_regional else [term]
        if not all(isinstance(value, Node | float) for value in values):
            yield self.value(term)
            return
        regions = [separate(formula) for formula in values]

        def spread(parts: list[Formula]) -> Data:
            return self.value(dict(zip(term, parts, strict=True)) if is_regional else parts[0])

        for amplitude in dict.fromkeys(g for terms in regions for g in terms.products):
            profile = spread([terms.products.get(amplitude, 0.0) for terms in regions])
            yield profile if amplitude == 1 else Separable(as_signal(amplitude), profile)
        for rest in ([terms.general for terms in regions], [terms.nonlinear for terms in regions]):
            if any(rest):
                yield spread(rest)


@dataclass(frozen=True)
class _OfSpace:
    """A formula as f(x). Equal formulas are equal data, so a fit assembles each only once."""

    formula: Formula

    def __call__(self, x: Floats) -> Floats:
        return of_space_and_time(self.formula)(x, 0.0)

    @property
    def datum(self) -> Datum:
        number, rest = number_apart(self.formula)
        if not isinstance(rest, Node):
            return Number(number * rest)
        return product(Number(number), NumpyFunction(_OfSpace(rest), False, rest))


@dataclass(frozen=True)
class _OfSpaceAndTime:
    """A formula as f(x, t)."""

    formula: Formula
    signal: Signal | None

    def __call__(self, x: Floats, t: float) -> Floats:
        return of_space_and_time(self.formula)(x, t)

    @property
    def datum(self) -> Datum:
        products, general, _ = separate(self.formula)
        terms: list[Datum] = []
        for amplitude, profile in products.items():
            steady = _OfSpace(profile).datum
            terms.append(steady if amplitude == 1 else Timed(as_signal(amplitude), steady))
        if general:
            terms.append(NumpyFunction(of_space_and_time(general), True, general, self.signal))
        return total(terms)


@dataclass(frozen=True)
class _FormulaInU:
    """A formula as f(u, x, t) in UFL."""

    formula: Formula
    signal: Signal | None

    def __call__(self, u: Any, x: Any, t: Any) -> Any:
        values = dict(
            zip(COORDINATES, x, strict=False), t=t, **(u if isinstance(u, dict) else {"u": u})
        )
        if not is_ufl(x):
            return evaluate(self.formula, values, in_ufl=True)
        domain = ufl.domain.extract_unique_domain(x)

        def constant(part: Formula) -> fem.Constant | float:
            if isinstance(part, Node):
                return SignalValue(domain, as_signal(part))
            return fem.Constant(domain, np.float64(part)) if part else 0.0

        return as_ufl(self.formula, values, constant)


def _in_one_field(formula: Formula) -> Formula:
    """The formula with a different multiple of u for each species, which has its breaks in time."""
    species = sorted(variables(formula) - {*COORDINATES, "t", "u"})
    multiples = (apply("*", 2 ** (1 / (2 + index)), variable("u")) for index in range(len(species)))
    return substitute(formula, dict(zip(species, multiples, strict=True)))
