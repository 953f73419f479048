"""From the text of a formula to its tree, by recursive descent. Precedence is Python's.

Python's `ast` does not serve. It gives `^` the precedence of exclusive or, refuses `007`, a line
break and a parameter named `lambda`, and meets a sum of some thousand terms with a RecursionError.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import NoReturn

from fracdolfinx.case.formula.operations import ALIASES, COMPARISONS, CONSTANTS, FUNCTIONS
from fracdolfinx.case.formula.tree import Formula, Node, apply, look_up, variable
from fracdolfinx.problem.signals import Table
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
_VARIABLES = ("x", "y", "z", "t", "u")

type Names = Mapping[str, float | Table]


def check_name(name: str) -> None:
    """Refuse a name that a formula could not use for a parameter or a table."""
    if not re.fullmatch("[A-Za-z_][A-Za-z_0-9]*", name):
        raise InputError(
            f"A formula cannot use the name {name!r:.40}. Use letters from a to z, digits and _, "
            "and start with a letter."
        )
    # A parameter is often called gamma, and only the function is followed by a bracket.
    if name != "gamma" and name in (*_VARIABLES, *CONSTANTS, *FUNCTIONS, *ALIASES, *_LEVELS, "not"):
        raise InputError(f"'{name}' has a meaning in formulas. Choose another name, as {name}0.")


def parse(text: str, allowed: Collection[str], names: Names | None = None) -> Formula:
    """The tree of a formula in the `allowed` variables, or its value if it uses none.

    `names` holds the parameters and tables. An allowed variable hides one of the same name.
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Shorten it, or give a Python function."
        )
    parser = _Parser(text, allowed, names or {})
    formula = parser.expression(0)
    parser.expect("")
    return formula


class _Parser:
    def __init__(self, text: str, allowed: Collection[str], names: Names) -> None:
        self.text, self.allowed, self.names = text, allowed, names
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
        is_call = bool(token) and self.tokens[self.at + 1] == "("
        if isinstance(named := self.names.get(token), Table):
            self.take()
            if not self.accept("("):
                self.unexpected(f"{token} is a table; write {token}(t).", hints=False)
            argument = self.expression(0)
            if not self.accept(")"):
                self.unexpected(f"A table takes one argument, as in {token}(t).", hints=False)
            return look_up(named, argument)
        if named is not None and not (is_call and token in FUNCTIONS):
            self.take()
            return float(named)
        if ALIASES.get(token, token) in FUNCTIONS:
            return self.call(ALIASES.get(self.take(), token))
        if kind != "name" or token in (*_LEVELS, "not"):
            self.unexpected("Put a number, a name or a bracket there.")
        if token in _VARIABLES:
            choice = f"only {', '.join(self.allowed)}" if self.allowed else "no variable"
            self.refuse(f"'{token}' has no meaning", f"This value can depend on {choice}.")
        own = [name for name, value in self.names.items() if isinstance(value, Table) == is_call]
        known = [*own, *FUNCTIONS] if is_call else [*self.allowed, *CONSTANTS, *own]
        remedy = f"Or define it under {'[tables]' if is_call else '[parameters]'}."
        self.refuse(f"Unknown name '{token:.40}'", f"{suggest(token, known)} {remedy}")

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

    def unexpected(self, remedy: str, *, hints: bool = True) -> NoReturn:
        token = self.tokens[self.at]
        remedy = _HINTS.get(token, remedy) if hints else remedy
        self.refuse(f"Unexpected {f'{token!r:.40}' if token else 'end'}", remedy)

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
