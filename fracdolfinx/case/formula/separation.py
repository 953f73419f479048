"""Split a source into the kinds of terms that the time methods can treat most cheaply."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

from fracdolfinx.case.formula.tree import Formula, Node, apply, variables

# A product of sums that would expand to more products than this is left whole.
_MOST_PRODUCTS = 16

type Product = tuple[Formula, Formula]


class Terms(NamedTuple):
    """A formula as Σ g(t) f(x) + general(x, t) + nonlinear(u, x, t).

    `products` maps each g to its f; what is constant in time stands under g = 1.
    """

    products: dict[Formula, Formula]
    general: Formula
    nonlinear: Formula


def separate(formula: Formula) -> Terms:
    """Sort the terms of a sum by kind, and gather those with the same g."""
    profiles, general, nonlinear = defaultdict(list), [], []
    for term in _summands(formula):
        if "u" in variables(term):
            nonlinear.append(term)
        elif (products := _products(term)) is None:
            general.append(term)
        else:
            for amplitude, profile in products:
                profiles[amplitude].append(profile)
    sums = {amplitude: _sum(parts) for amplitude, parts in profiles.items()}
    return Terms(sums, _sum(general), _sum(nonlinear))


def _summands(formula: Formula) -> list[Formula]:
    if isinstance(formula, Node) and formula.name == "+" and formula.variables & {"t", "u"}:
        return [term for part in formula.arguments for term in _summands(part)]
    return [formula]


def _products(formula: Formula) -> list[Product] | None:
    """The formula as a sum of g(t) f(x), or None if it is not seen to be one."""
    if not isinstance(formula, Node) or "t" not in formula.variables:
        return [(1.0, formula)]
    if formula.variables == {"t"}:
        return [(formula, 1.0)]
    if formula.name == "and":
        timed = [part for part in formula.arguments if "t" in variables(part)]
        placed = [part for part in formula.arguments if "t" not in variables(part)]
        if all(variables(part) == {"t"} for part in timed):
            return [(apply("and", 1.0, *timed), apply("and", 1.0, *placed))]
    if formula.name not in ("+", "*", "/"):
        return None
    parts = []
    for argument in formula.arguments:
        if (products := _products(argument)) is None:
            return None
        parts.append(products)
    if formula.name == "+":
        return list(itertools.chain(*parts))
    if formula.name == "/":
        if len(parts[1]) > 1:
            return None
        g, f = parts[1][0]
        return [(_quotient(a, g), _quotient(b, f)) for a, b in parts[0]]
    if math.prod(map(len, parts)) > _MOST_PRODUCTS:
        return None
    choices = (zip(*choice, strict=True) for choice in itertools.product(*parts))
    return [(_product(gs), _product(fs)) for gs, fs in choices]


def _sum(terms: list[Formula]) -> Formula:
    return apply("+", *terms) if terms else 0.0


def _product(factors: tuple[Formula, ...]) -> Formula:
    return apply("*", *([factor for factor in factors if factor != 1] or [1.0]))


def _quotient(above: Formula, below: Formula) -> Formula:
    return above if below == 1 else apply("/", above, below)
