"""Split a source into the kinds of terms that the time methods can treat most cheaply."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

from fracdolfinx.case.formula.operations import COMPARISONS
from fracdolfinx.case.formula.tree import Formula, Node, apply, variables

# A product of sums that would expand to more products than this is left whole.
_MOST_PRODUCTS = 16


class _Product(NamedTuple):
    """number · g(t) · f(x)."""

    number: float
    g: Formula
    f: Formula


class Separated(NamedTuple):
    """A formula as Σ g(t) f(x) + general(x, t) + nonlinear(u, x, t).

    `products` maps each g to its f; what is constant in time stands under g = 1.
    """

    products: dict[Formula, Formula]
    general: Formula
    nonlinear: Formula


def separate(formula: Formula) -> Separated:
    """Sort the terms of a sum by kind, and gather those with the same g, then the same f."""
    by_amplitude: dict[Formula, list[_Product]] = defaultdict(list)
    steady: list[Formula] = []
    general, nonlinear = [], []
    profiles: dict[Formula, list[Formula]] = defaultdict(list)
    for term in _summands(formula):
        if "u" in variables(term):
            nonlinear.append(term)
        elif "t" not in variables(term):
            (steady if by_amplitude else profiles[1.0]).append(term)  # keeps the written order
        elif (products := _products(term)) is None:
            general.append(term)
        else:
            for product in products:
                by_amplitude[product.g].append(product)
    steady += [_times(p.number, p.f) for p in by_amplitude.pop(1.0, [])]
    by_profile = defaultdict(list)
    for g, group in by_amplitude.items():
        if len({p.f for p in group}) == 1:
            by_profile[group[0].f].append(_times(sum(p.number for p in group), g))
        else:
            by_profile[_sum([_times(p.number, p.f) for p in group])].append(g)
    for f, amplitudes in by_profile.items():
        profiles[_sum(amplitudes)].append(f)
    if steady:
        profiles[1.0] += steady
    return Separated({g: _sum(fs) for g, fs in profiles.items()}, _sum(general), _sum(nonlinear))


def _summands(formula: Formula) -> list[Formula]:
    if isinstance(formula, Node) and formula.name == "+" and formula.variables & {"t", "u"}:
        return [term for part in formula.arguments for term in _summands(part)]
    return [formula]


def _products(formula: Formula) -> list[_Product] | None:
    """The formula as a sum of g(t) f(x), or None if it is not seen to be one."""
    if not isinstance(formula, Node):
        return [_Product(formula, 1.0, 1.0)]
    if "t" not in formula.variables or formula.variables == {"t"}:
        number, rest = number_apart(formula)
        return [
            _Product(number, rest, 1.0) if "t" in formula.variables else _Product(number, 1.0, rest)
        ]
    name, arguments = formula.name, formula.arguments
    if name == "and":
        conditions = _conditions(formula)
        timed = [part for part in conditions if "t" in variables(part)]
        placed = [part for part in conditions if "t" not in variables(part)]
        if all(variables(part) == {"t"} for part in timed):
            return [_Product(1.0, apply("and", 1.0, *timed), apply("and", 1.0, *placed))]
    parts = [products for argument in arguments if (products := _products(argument)) is not None]
    if len(parts) < len(arguments):
        return None
    if name == "+":
        return list(itertools.chain(*parts))
    if name == "*" and math.prod(map(len, parts)) <= _MOST_PRODUCTS:
        choices = (zip(*choice, strict=True) for choice in itertools.product(*parts))
        return [_Product(math.prod(cs), _times(*gs), _times(*fs)) for cs, gs, fs in choices]
    if name == "/" and len(parts[1]) == 1 and parts[1][0].number:
        c, g, f = parts[1][0]
        return [_Product(p.number / c, _over(p.g, g), _over(p.f, f)) for p in parts[0]]
    is_exponential = name == "exp" or (
        name == "pow" and isinstance(arguments[0], float) and arguments[0] > 0
    )
    if is_exponential and all(1.0 in (p.g, p.f) for p in parts[-1]):
        in_time = _sum([_times(p.number, p.g) for p in parts[-1] if p.f == 1])
        in_space = _sum([_times(p.number, p.f) for p in parts[-1] if p.f != 1])
        base = arguments[:-1]
        return [_Product(1.0, formula.on(*base, in_time), formula.on(*base, in_space))]
    if name in ("pow", "sqrt", "abs", "sign") and not variables(apply("+", 0.0, *arguments[1:])):
        return _power(formula, parts[0])
    if name == "where" and (variables(arguments[0]) == {"t"} or "t" not in variables(arguments[0])):
        condition = arguments[0]
        return [
            _only(product, condition if side == 1 else apply("not", condition))
            for side in (1, 2)
            for product in parts[side]
            if product.number
        ]
    return None


def _power(node: Node, base: list[_Product]) -> list[_Product] | None:
    """A constant power, the root, the size or the sign of one product."""
    exponent = node.arguments[1] if node.name == "pow" else 0.5 if node.name == "sqrt" else None
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    if len(base) > 1:  # multiplied out, (x − t)⁴ would lose its digits far from the origin
        return None
    (number, g, f), rest = base[0], node.arguments[1:]
    f = _times(number, f)
    # The root of a product of two negative factors is real, though neither has a root. So one
    # factor must be known not to be negative.
    if exponent is not None and not is_whole and not _is_nonnegative(g):
        if not _is_nonnegative(base[0].f):
            return None
        g, f = _times(number, g), base[0].f
    return [_Product(1.0, node.on(g, *rest), node.on(f, *rest))]


def _is_nonnegative(formula: Formula) -> bool:
    """Whether the form alone shows that it is never negative, for t ≥ 0."""
    if not isinstance(formula, Node):
        return formula >= 0
    name, arguments = formula.name, formula.arguments
    if name in ("+", "*", "/", "min"):
        return all(map(_is_nonnegative, arguments))
    if name == "max":
        return any(map(_is_nonnegative, arguments))
    if name == "pow":
        base, exponent = arguments
        return _is_nonnegative(base) or (isinstance(exponent, float) and exponent % 2 != 1)
    return name in ("t", "exp", "abs", "sqrt", "cosh", "hypot", "and", "or", "not", *COMPARISONS)


def number_apart(formula: Formula) -> tuple[float, Formula]:
    """The formula as a number times the rest."""
    if not isinstance(formula, Node):
        return formula, 1.0
    if formula.name == "*":
        numbers, rests = zip(*map(number_apart, formula.arguments), strict=True)
        return math.prod(numbers), _times(*rests)
    if formula.name == "/":
        (a, above), (b, below) = map(number_apart, formula.arguments)
        if b:
            return a / b, _over(above, below)
    return 1.0, formula


def _conditions(formula: Formula) -> list[Formula]:
    """What an `and` joins, also through chains such as 1 < t < 2."""
    if isinstance(formula, Node) and formula.name == "and" and formula.variables > {"t"}:
        return [condition for part in formula.arguments for condition in _conditions(part)]
    return [formula]


def _only(product: _Product, condition: Formula) -> _Product:
    """The product where a condition in t alone, or without t, holds, and 0 elsewhere."""
    number, g, f = product
    if "t" in variables(condition):
        return _Product(number, apply("where", condition, g, 0.0), f)
    return _Product(number, g, apply("where", condition, f, 0.0))


def _sum(terms: list[Formula]) -> Formula:
    return apply("+", *terms) if terms else 0.0


def _times(*factors: Formula) -> Formula:
    return apply("*", *([factor for factor in factors if factor != 1] or [1.0]))


def _over(above: Formula, below: Formula) -> Formula:
    return above if below == 1 else apply("/", above, below)
