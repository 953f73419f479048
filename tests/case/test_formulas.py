import math
import random

import numpy as np
import pytest
import ufl

from fracdolfinx.case.formula.operations import FUNCTIONS
from fracdolfinx.case.formula.parser import check_name, parse
from fracdolfinx.case.formula.separation import separate
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import evaluate, of_space_and_time, variables
from fracdolfinx.problem.signals import Table
from fracdolfinx.support.errors import InputError

pytestmark = pytest.mark.serial

POINT = {"x": 0.3, "y": 0.7, "z": 1.9, "t": 0.45, "u": 1.2}


def value(text):
    with np.errstate(all="ignore"):
        return float(evaluate(parse(text, POINT), POINT))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 2**3^2 + 2^-1", 508.5),
        ("1 - 2 - 3 + 8/4/2*3 + 7 % 4", 2),
        ("(x < y) + (y < z) - (x > y)", 2),
        ("-(x < y)", -1),
        ("x < y < 0.5", 0),
        ("not x > y and (z < 1 or t >= 0.45)", 1),
        ("x and 5", 1),
        ("0.1 + 0.2 == x", 1),
        ("min(z, y, x) + max(x, y) + abs(-z)", 2.9),
        ("gamma(0.5)^2 + ln(e) + arctan(0)", math.pi + 1),
        ("mittag_leffler(-x, 0.5)", math.exp(0.09) * math.erfc(0.3)),
        ("where(x > 1, log(x - 1), 4) + (x > 1 and log(x - 1) < 0)", 4),
        (" 1.e1 + .5\n+ 007 + 1E-1", 17.6),
        ("2·π × (x ≤ 1) − 1", 2 * math.pi - 1),
        ("+".join(["x"] * 4000), 1200),
    ],
    ids=lambda v: str(v)[:30],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "text", ["sqrt(x - 1) < 2", "not log(-x)", "sqrt(-x) or 0", "max(sqrt(-x), 1)"]
)
def test_undefined_values_are_not_hidden(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_agrees_with_python_and_in_ufl(name):
    operation = FUNCTIONS[name]
    arguments = ["z"] if name == "acosh" else ["x", "y", "z"][: operation.arity.start]
    formula = parse(
        "mittag_leffler(-x, 1)" if "leffler" in name else f"{name}({', '.join(arguments)})", POINT
    )
    others = {"abs": abs, "min": min, "max": max, "sign": bool, "where": lambda c, a, b: a}
    reference = {"mittag_leffler": lambda x, _: math.exp(-x), **vars(math), **others}[name]
    expected = pytest.approx(float(reference(*(POINT[a] for a in arguments))), rel=1e-12)
    assert evaluate(formula, POINT) == expected
    if operation.in_ufl:
        symbols = {key: ufl.variable(ufl.as_ufl(number)) for key, number in POINT.items()}
        assert evaluate(formula, symbols, in_ufl=True)(()) == expected


def test_parameters_and_tables():
    names = {"Q": 4, "gamma": 0.5, "rain": Table([0, 1], [2, 4])}
    assert parse("Q*gamma(gamma)^2 + rain(0.5)", [], names) == pytest.approx(4 * math.pi + 3)
    assert evaluate(parse("Q*rain(t - x)", POINT, names), POINT) == pytest.approx(9.2)
    assert parse("rain(t)", "t", names) == parse("a(t)", "t", {"a": Table([0, 1], [2, 4])})
    assert parse("rain(t)", "t", names) != parse("a(t)", "t", {"a": Table([0, 1], [2, 5])})
    for text, message in [
        ("q", r"mean 'Q'.*\[parameters\]"),
        ("rains(t)", r"mean 'rain'.*\[tables\]"),
        ("rain", r"write rain\(t\)"),
        ("rain(t, t)", "one argument"),
    ]:
        with pytest.raises(InputError, match=message):
            parse(text, ["t"], names)
    for name in ("x", "t", "e", "sin", "ln", "and", "2a", "a-b", ""):
        with pytest.raises(InputError, match="name"):
            check_name(name)


@pytest.mark.parametrize("steps", [False, True])
def test_tables_agree_in_ufl(steps):
    table = Table([0, 1, 3, 4], [2, 4, 1, 7], steps=steps)
    formula = parse("k(u)", ["u"], {"k": table})
    for u in (-1, 0.5, 1, 2, 3.5, 4, 9):
        symbol = ufl.variable(ufl.as_ufl(u))
        assert evaluate(formula, {"u": symbol}, in_ufl=True)(()) == pytest.approx(table(u))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Unexpected end"),
        ("2x", r"character 2 .* as in 2\*x"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("t", "only x, y"),
        ("x = 1", "=="),
        ("(x > 0) & (y > 0)", "`and`"),
        ("0,5", "with a point"),
        ("sin(x, y)", "Give it 1"),
        ("(x", "brackets"),
        ("9**9**9**9", "infinite"),
        ("x/(1 - 1)", "divides by zero"),
        ("0<(" * 30 + "x" + ")<1" * 30, "chains"),
        ("sqrt(-1)", "NaN"),
        ("1e999", "too large"),
        ("__import__('os').getcwd()", "Unknown name"),
        ("x.real", "Unexpected '.'"),
        ("(" * 4000 + "x" + ")" * 4000, "limit of 100"),
        ("-" * 9000 + "x", "limit of 100"),
        ("x" + "/x" * 4000, "limit of 100"),
        ("x" + "^x" * 4000, "limit of 100"),
        ("sin(" * 1500 + "x" + ")" * 1500, "limit of 100"),
        ("x+" * 6000 + "x", "limit is 10,000"),
    ],
    ids=lambda v: v[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, ["x", "y"])


@pytest.mark.parametrize(
    ("text", "products", "general", "nonlinear"),
    [
        ("1 + x", 1, False, False),
        ("2*t*x - sin(t)*(1 + y) + t*y + 3", 3, False, False),
        ("(t + x) * (t^2 - y) / (1 + t) / (1 + x)", 4, False, False),
        ("x < 0.5 and t < 1", 1, False, False),
        ("exp(-t - x)/2 + e^(-2*(y + t))", 2, False, False),
        ("2*t*x + x*sin(t)/3 - 4*exp(-t)*x", 1, False, False),
        ("0 < x < 0.5 and 0 < t < 1", 1, False, False),
        ("where(t < 1, x*log(1 - t), y) + where(x > 1, 0, t^2)", 3, False, False),
        ("exp(-t*x)", 0, True, False),
        ("sin(x - t) + t", 1, True, False),
        ("u*(1 - u) + x*exp(-t)", 1, False, True),
    ],
)
def test_sources_are_split_by_kind(text, products, general, nonlinear):
    terms = separate(parse(text, POINT))
    assert (len(terms.products), bool(terms.general), bool(terms.nonlinear)) == (
        products,
        general,
        nonlinear,
    )
    assert joined(terms) == pytest.approx(value(text), rel=1e-13)


def joined(terms):
    assert all(
        variables(g) <= {"t"} and variables(f) <= set("xyz") for g, f in terms.products.items()
    )
    assert "u" not in variables(terms.general)
    products = sum(evaluate(g, POINT) * evaluate(f, POINT) for g, f in terms.products.items())
    return products + evaluate(terms.general, POINT) + evaluate(terms.nonlinear, POINT)


def random_formula(rng, depth):
    """Text that Python reads the same way."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*POINT, "t", "2.0", "0.25", "pi"])
    a, b = (random_formula(rng, depth - 1) for _ in range(2))
    shapes = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "{} / {}",
        "({}) * ({})",
        "-{}",
        "({})**2.0",
        "x**-{}",
    ]
    return rng.choice(
        [
            *shapes,
            "sin({})",
            "max({}, {})",
            "({} < {} + 0.01)",
            "exp(-t - sin({}))",
            "where(t < 0.5, {}, {})",
        ]
    ).format(a, b)


def test_random_formulas_agree_with_python_also_when_split(rounds=1500):
    rng, compared = random.Random(0), 0
    for _ in range(rounds):
        text = random_formula(rng, 4)
        try:
            expected = float(
                eval(text, {**vars(math), "where": lambda c, a, b: a if c else b, **POINT})
            )
        except ArithmeticError:
            continue
        assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        assert joined(separate(parse(text, POINT))) == pytest.approx(
            expected, rel=1e-7, abs=1e-7
        ), text
        compared += 1
    assert compared > 0.9 * rounds


def test_random_text_is_read_or_refused(rounds=5000):
    words = [*"xyzt()()+-*/^%<>=,. 019e_'[\\\0é²٣", "**", "<=", " and ", " or ", "not ", "1e308"]
    words += [f"{name}(" for name in FUNCTIONS][::3]
    rng, x, read = random.Random(0), np.linspace(-1, 1, 6).reshape(3, 2), 0
    for _ in range(rounds):
        pieces = list(random_formula(rng, 2).replace("u", "z"))
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(pieces) + 1)
            pieces[at : at + rng.randrange(2)] = [rng.choice(words)]
        try:
            values = of_space_and_time(parse("".join(pieces), list("xyzt")))(x, 0.5)
        except InputError:
            continue
        assert values.shape == (2,)
        read += 1
    assert 0.2 * rounds < read < 0.8 * rounds


@pytest.mark.parametrize(
    ("text", "is_split"),
    [
        ("(t*sin(pi*x))^3", True),
        ("sqrt(t*(x + 2))", True),
        ("(-2*cos(t)*exp(x))^(-2)", True),
        ("(-(t - 3)*x^2)^1.5", True),
        ("abs(sin(5*t)*x)", True),
        ("(x + t)^2", False),
        ("2^(x - t)", True),
        ("sqrt((t - 3)*(x - 3))", False),  # real, though the root of neither factor is
    ],
)
def test_powers_and_roots_of_products(text, is_split):
    formula, at = parse(text, ["x", "t"]), {"x": np.linspace(-1, 1, 7), "t": 0.9}
    products, general, _ = separate(formula)
    assert (general == 0) == is_split
    total = sum(evaluate(g, at) * evaluate(f, at) for g, f in products.items())
    assert total + evaluate(general, at) == pytest.approx(evaluate(formula, at), abs=1e-13)


def test_a_pulse_with_no_duration_is_warned_of():
    for text in ("100*(t == 0.3)", "x*(t % 1 == 0)"):
        with pytest.warns(UserWarning, match="no duration"):
            as_signal(parse(text, ["x", "t"]))
    for text in ("floor(t) == 2", "where(t == 0, 1, sin(t)/t)", "t*(x == 0)"):
        as_signal(parse(text, ["x", "t"]))
