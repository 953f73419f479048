"""From the text of a formula to its tree, by recursive descent. Precedence is Python's."""

import itertools
import math
import re
from collections.abc import Callable, Collection
from typing import NoReturn

from fracdolfinx.case.formula.operations import ALIASES, COMPARISONS, CONSTANTS, FUNCTIONS
from fracdolfinx.case.formula.tree import Formula, Node, apply, variable
from fracdolfinx.support.errors import InputError, suggest
from fracdolfinx.support.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*)|\*\*|[<>=!]=|\S"
)
# What arrives when a formula is pasted from a paper.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"}
_HINTS = {
    "=": "Write == to compare.",
    "&": "Write `and`.",
    "|": "Write `or`, or abs(...).",
    "!": "Write `not`.",
    ",": "Write decimals with a point.",
    "[": "The coordinates are x, y and z, and brackets are round.",
    "if": "Write where(condition, a, b).",
    ")": "Check the brackets.",
    "": "Check that it is complete, and its brackets.",
}
# How tightly each operator binds; a comparison is 4.
_LEVELS = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
}
_NOT, _SIGN = 3, 7


def parse(text: str, allowed: Collection[str]) -> Formula:
    """The tree of a formula in the `allowed` variables, or its value if it uses none."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Shorten it, or give a Python function."
        )
    parser = _Parser(text, allowed)
    formula = parser.expression(0)
    parser.expect("")
    return formula


class _Parser:
    def __init__(self, text: str, allowed: Collection[str]) -> None:
        self.text, self.allowed = text, allowed
        self.matches = list(_TOKEN.finditer(text))
        self.tokens = [_SPELLINGS.get(match[0], match[0]) for match in self.matches] + [""]
        self.at = self.nesting = 0

    def expression(self, floor: int) -> Formula:
        """Read on for as long as the operators bind more tightly than `floor`."""
        self.nesting += 1
        self.check_depth(self.nesting)
        formula = self.operand(floor)
        while (level := _LEVELS.get(self.tokens[self.at], 0)) > floor:
            # A run of one level is read as a whole, so that a long sum is not a deep tree.
            operators, operands = [], [formula]
            while _LEVELS.get(self.tokens[self.at]) == level:
                operators.append(self.take())
                operands.append(self.expression(level))
            formula = _join(operators, operands, self.checked)
        self.nesting -= 1
        return self.checked(formula)

    def operand(self, floor: int) -> Formula:
        if floor <= _NOT and self.accept("not"):
            return apply("not", self.expression(_NOT))
        if self.accept("-"):
            return apply("*", -1.0, self.expression(_SIGN))
        if self.accept("+"):
            return self.expression(_SIGN)
        base = self.atom()
        return apply("pow", base, self.expression(_SIGN)) if self.accept("^") else base

    def atom(self) -> Formula:
        if self.accept("("):
            formula = self.expression(0)
            self.expect(")")
            return formula
        token = self.tokens[self.at]
        kind = self.matches[self.at].lastgroup if token else None
        if kind == "number":
            if not math.isfinite(value := float(token.replace("−", "-"))):
                self.refuse(f"The number {token:.30} is too large", "Keep it below 1e308.")
            self.take()
            return value
        if token in self.allowed or token in CONSTANTS:
            return CONSTANTS.get(self.take()) or variable(token)
        if ALIASES.get(token, token) in FUNCTIONS:
            return self.call(ALIASES.get(self.take(), token))
        if kind != "name" or token in (*_LEVELS, "not"):
            self.unexpected("Put a number, a name or a bracket there.")
        if token in ("x", "y", "z", "t", "u"):
            choice = f"only {', '.join(self.allowed)}" if self.allowed else "no variable"
            self.refuse(f"'{token}' has no meaning", f"This value can depend on {choice}.")
        names = FUNCTIONS if self.tokens[self.at + 1] == "(" else [*self.allowed, *CONSTANTS]
        self.refuse(f"Unknown name '{token:.40}'", suggest(token, names))

    def call(self, name: str) -> Formula:
        if not self.accept("("):
            self.unexpected(f"Write {name}(...).")
        arguments = [self.expression(0)]
        while self.accept(","):
            arguments.append(self.expression(0))
        if self.tokens[self.at] == ")" and len(arguments) not in (arity := FUNCTIONS[name].arity):
            wanted = " or ".join(map(str, arity)) if len(arity) < 3 else f"{arity.start} or more"
            self.refuse(f"Wrong number of arguments to {name}", f"Give it {wanted}.")
        self.expect(")")
        return apply(name, *arguments)

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, token: str) -> bool:
        found = self.tokens[self.at] == token
        self.at += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.unexpected("Put an operator before it, as in 2*x.")

    def checked(self, formula: Formula) -> Formula:
        if isinstance(formula, Node):
            self.check_depth(formula.depth)
            # a < b < c holds b twice, so chains within chains grow exponentially.
            if formula.size > 2 * MAX_FORMULA_LENGTH:
                self.refuse("Too many chains of comparisons are nested", "Flatten them.")
        return formula

    def check_depth(self, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self.refuse(f"Nesting passes the limit of {MAX_FORMULA_DEPTH} levels", "Flatten it.")

    def unexpected(self, remedy: str) -> NoReturn:
        token = self.tokens[self.at]
        self.refuse(f"Unexpected {f'{token!r:.40}' if token else 'end'}", _HINTS.get(token, remedy))

    def refuse(self, cause: str, remedy: str) -> NoReturn:
        column = self.matches[self.at].start() if self.at < len(self.matches) else len(self.text)
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        raise InputError(f"{cause} at character {column + 1} of the formula {shown!r}. {remedy}")


def _join(
    operators: list[str], operands: list[Formula], checked: Callable[[Formula], Formula]
) -> Formula:
    """The tree of a run of operators of one level."""
    first, rest = operands[0], zip(operators, operands[1:], strict=True)
    if operators[0] in ("and", "or"):
        return apply(operators[0], *operands)
    if operators[0] in ("+", "-"):
        return apply("+", first, *(b if sign == "+" else apply("*", -1.0, b) for sign, b in rest))
    if operators[0] in COMPARISONS:
        pairs = zip(operators, itertools.pairwise(operands), strict=True)
        tests = [apply(name, *pair) for name, pair in pairs]
        return apply("and", *tests) if len(tests) > 1 else tests[0]
    factors = [first]
    for name, operand in rest:
        if name == "*":
            factors.append(operand)
        else:
            factors = [checked(apply(name, apply("*", *factors), operand))]
    return apply("*", *factors)
