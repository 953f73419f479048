"""Sort the terms of a UFL expression by how they depend on u, on t and on Caputo derivatives."""

from collections.abc import Iterable
from enum import Enum
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.forms.weak_form import CaputoDerivative
from fracdolfinx.problem.data import Time
from fracdolfinx.support.errors import InputError


class Kind(Enum):
    """The kinds of term beside g(t) h, which stands under g, and those of a `CaputoDerivative`."""

    STEADY = "depends on neither u nor t"
    INSEPARABLE = "has a load or a boundary value that is not a sum of products g(t) f(x)"
    LINEAR = "is linear in u, with coefficients constant in time"
    VARYING = "has coefficients that depend on t"
    NONLINEAR = "is not linear in u"


type Terms = dict[Any, Any]
"""The sum of the terms of each kind, each function g(t) or each Caputo derivative."""

_WITH_U = (Kind.LINEAR, Kind.VARYING, Kind.NONLINEAR)
# These are linear in their first operand, and have no other that can depend on anything.
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
)


def separate_form(form: ufl.Form, u: ufl.Coefficient) -> Terms:
    """The form as a sum of forms, under their kinds."""
    integrals = expand_derivatives(form).integrals()
    return _sum(
        (key, ufl.Form([integral.reconstruct(integrand=term)]))
        for integral in integrals
        for key, term in separate(integral.integrand(), u).items()
    )


def separate(expression: Any, u: ufl.Coefficient | None = None) -> Terms:
    """The expression as a sum. Under a function g(t) stands the factor h of g(t) h."""
    return _Separation(u)(strip_variables(expand_derivatives(expression)))


def is_of_time(expression: Any) -> bool:
    """Whether a scalar or a condition is the same everywhere, and depends on t."""
    terminals = list(traverse_unique_terminals(expression))
    uniform = classes.Constant | classes.ConstantValue | classes.MultiIndex
    is_scalar = isinstance(expression, classes.Condition) or not (
        expression.ufl_shape or expression.ufl_free_indices
    )
    return (
        is_scalar
        and all(isinstance(each, uniform) for each in terminals)
        and any(isinstance(each, Time) for each in terminals)
    )


class _Separation:
    def __init__(self, u: ufl.Coefficient | None) -> None:
        self._u = u
        self._known: dict[Any, Terms] = {}

    def __call__(self, node: Any) -> Terms:
        if node not in self._known:
            self._known[node] = self._terms(node)
        return self._known[node]

    def _terms(self, node: Any) -> Terms:
        operands, kind = node.ufl_operands, self._kind(node)
        if kind is Kind.STEADY:
            return {kind: node}
        if is_of_time(node):
            return {node: ufl.as_ufl(1.0)}
        if not operands or isinstance(node, classes.Grad):
            return {Kind.LINEAR if kind is Kind.NONLINEAR else kind: node}
        if (terms := self._by_operands(node, operands)) is not None:
            return terms
        if isinstance(kind, CaputoDerivative):
            raise InputError(
                "The form must be linear in each Caputo derivative, with a factor that depends on "
                "neither u nor t. Move such a factor inside, as in Caputo(u**2, alpha), or divide "
                "the equation by it."
            )
        return {kind: node}

    def _by_operands(self, node: Any, operands: tuple[Any, ...]) -> Terms | None:
        """None if the operation does not keep the terms of its operands apart."""
        if isinstance(node, classes.Sum):
            return _sum(item for each in operands for item in self(each).items())
        if isinstance(node, _LINEAR):
            return {key: type(node)(term, *operands[1:]) for key, term in self(operands[0]).items()}
        if isinstance(node, classes.ListTensor):
            return self._by_entry(operands, classes.ListTensor)
        if isinstance(node, classes.Product):
            return _product(self(operands[0]), self(operands[1]))
        if isinstance(node, classes.Division):
            (key, below), *others = self(operands[1]).items()
            if not others and (key is Kind.STEADY or _is_signal(key)):
                return _product(
                    self(operands[0]), {key if key is Kind.STEADY else 1 / key: 1 / below}
                )
        if isinstance(node, classes.Exp):
            terms = dict(self(operands[0]))
            steady = terms.pop(Kind.STEADY, 0.0)
            if all(_is_signal(g) and is_of_time(g * h) for g, h in terms.items()):
                return {ufl.exp(sum(g * h for g, h in terms.items())): ufl.as_ufl(ufl.exp(steady))}
        if isinstance(node, classes.Conditional):
            condition, *branches = operands
            if is_of_time(condition):
                switches = (
                    ufl.conditional(condition, 1.0, 0.0),
                    ufl.conditional(condition, 0.0, 1.0),
                )
                parts = [
                    _product({g: ufl.as_ufl(1.0)}, self(b))
                    for g, b in zip(switches, branches, strict=True)
                ]
                if None in parts:
                    return None
                return _sum(item for each in filter(None, parts) for item in each.items())
            if self._kind(condition) is Kind.STEADY:
                return self._by_entry(
                    branches, lambda *entries: ufl.conditional(condition, *entries)
                )
        return None

    def _kind(self, node: Any) -> Any:
        """That of a node which is not taken apart; or a Caputo derivative that it holds."""
        terminals = list(traverse_unique_terminals(node))
        for each in terminals:
            if isinstance(each, CaputoDerivative):
                return each
        if any(each is self._u for each in terminals):
            return Kind.NONLINEAR
        return Kind.INSEPARABLE if any(isinstance(t, Time) for t in terminals) else Kind.STEADY

    def _by_entry(self, entries: Iterable[Any], join: Any) -> Terms:
        """For each kind, the `join` of the entries' terms of that kind, or of zeros."""
        parts = [
            (
                self(each),
                classes.Zero(each.ufl_shape, each.ufl_free_indices, each.ufl_index_dimensions),
            )
            for each in entries
        ]
        keys = dict.fromkeys(key for terms, _ in parts for key in terms)
        return _sum((key, join(*(terms.get(key, zero) for terms, zero in parts))) for key in keys)


def _is_signal(key: Any) -> bool:
    return isinstance(key, classes.Expr) and not isinstance(key, CaputoDerivative)


def _sum(items: Iterable[tuple[Any, Any]]) -> Terms:
    terms: Terms = {}
    for key, term in items:
        if not isinstance(term, classes.Zero):
            terms[key] = terms[key] + term if key in terms else term
    return terms


def _product(first: Terms, second: Terms) -> Terms | None:
    """None if a Caputo derivative gets a factor that changes, or both factors have u."""
    items = []
    for a, left in first.items():
        for b, right in second.items():
            term, kinds = (
                classes.Product(left, right),
                [each for each in (a, b) if isinstance(each, Kind)],
            )
            signals = [each for each in (a, b) if _is_signal(each)]
            if Kind.STEADY in kinds:
                items.append((b if a is Kind.STEADY else a, term))
            elif len(signals) == 2:
                items.append((a * b, term))
            elif len(kinds + signals) < 2 or sum(each in _WITH_U for each in kinds) == 2:
                return None
            else:
                kind = next((each for each in kinds if each in _WITH_U), Kind.INSEPARABLE)
                items.append(
                    (
                        Kind.VARYING if kind is Kind.LINEAR else kind,
                        signals[0] * term if signals else term,
                    )
                )
    return _sum(items)
