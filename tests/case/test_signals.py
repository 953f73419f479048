import math

import numpy as np
import pytest

from fracdolfinx.case.formula.enclosure import enclose
from fracdolfinx.case.formula.parser import parse
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import of_time
from fracdolfinx.problem.signals import Signal, Table
from fracdolfinx.support.errors import InputError, SolveError

PI, ROOT_PI = math.pi, math.sqrt(math.pi)
TABLES = {"ramp": Table([1, 2, 4], [0, 2, 2]), "stairs": Table([1, 2], [3, 5], steps=True)}


def signal(text):
    return as_signal(parse(text, "xyztu", TABLES), ([0, 0, 0], [1, 2, 0]))


def integral(g, end):
    edges, (nodes, weights) = g.panels(end), np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges)[:, None] / 2
    return (g(edges[:-1, None] + halves * (1 + nodes)) * halves * weights).sum()


@pytest.mark.parametrize(
    ("text", "end", "breaks"),
    [
        ("1 < t < 1.005", 1e6, [1, 1.005]),
        ("t > 1e-9", 1e9, [1e-9]),
        ("t % 0.01 < 1e-4", 0.025, [1e-4, 0.01, 0.0101, 0.02, 0.0201]),
        ("(t + 1000.5) % 1 < 0.25", 2, [0.5, 0.75, 1.5, 1.75]),
        ("floor(t^2)", 2, [1, 2**0.5, 3**0.5]),
        ("sin(t) > 0.99", 7, [math.asin(0.99), PI - math.asin(0.99)]),
        ("exp(-((t - 5)/1e-6)^2) > exp(-1)", 1e3, [5 - 1e-6, 5 + 1e-6]),
        ("max(0, sin(t), t - 6)", 6.2, [PI, 6]),
        ("min(sin(t), abs(sin(t)))", 4, [PI]),
        ("where(t < 2, abs(t - 1), sqrt(t - 2))", 3, [1, 2]),
        ("(t % 1 < 0.5)*(t < 2)", 1e12, [0.5, 1, 1.5]),
        ("atan(tan(t))", 5, [PI / 2, 3 * PI / 2]),
        ("sqrt((t - 0.7)^2)", 1, [0.7]),
        ("ramp(2*t) + stairs(t - 1)", 9, [0.5, 1, 3]),
        ("ramp(t) > 1", 9, [1.5]),
        ("sin(t)*exp(-t) + sqrt(t)", 9, []),
        ("sin(x*t)*(2 < t < 2.001)", 9, [2, 2.001]),
        ("t > 3 + x + y", 9, [3, 4, 5, 6]),
        ("max(u, t)*(t > 4)", 9, [4]),
    ],
)
def test_breaks_are_found(text, end, breaks):
    assert signal(text).breaks(end) == pytest.approx(breaks, rel=1e-12)
    assert set(signal(text).breaks(end)) < set(signal(text).panels(end))


@pytest.mark.parametrize(
    ("text", "end", "exact", "most"),
    [
        ("exp(-((t - 5)/1e-5)^2)", 1e6, 1e-5 * ROOT_PI, 250),
        ("1 + exp(-((t - 0.3)/1e-7)^2)", 1, 1 + 1e-7 * ROOT_PI, 150),
        ("1/(1 + ((t - 3)/1e-6)^2)", 6, 2e-6 * math.atan(3e6), 200),
        ("1/(1 + exp((t - 5)/1e-4))", 100, 5, 100),
        ("1/cosh((t - 5)/1e-4)^2", 100, 2e-4, 150),
        ("tanh((t - 1)/1e-5) - erf((t - 1.001)/1e-5)", 7, 2e-3, 150),
        ("sin(t)^1000", PI, PI * math.comb(1000, 500) / 2**1000, 100),
        ("t^(-0.5)", 4, 4, 110),
        ("(1 - exp(-t))/t", 1, 0.7965995992970531, 5000),
        ("sqrt(max(t - 1, 0))", 2, 2 / 3, 100),
        ("50*(t % 0.01 < 1e-4)", 1, 0.5, 201),
        ("sin(2*pi*t)", 10957.25, 0.5 / PI, 40_000),
        ("max(0, sin(2*pi*t))", 10957, 10957 / PI, 40_000),
        ("mittag_leffler(-t, 1) + gamma(2 + 0*t)", 3, 4 - math.exp(-3), 10),
    ],
)
def test_panels_miss_nothing(text, end, exact, most):
    assert integral(signal(text), end) == pytest.approx(exact, rel=2e-9)
    assert len(signal(text).panels(end)) <= most


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((t - 5 - 1e-4*x)/1e-4)^2)",
        "max(u - 1, 0)*exp(-((t - 5)/1e-4)^2)",
        "(x - 0.37)^2 + (y - 0.11)^2 + (t - 5)^2 < 1e-8",
    ],
)
def test_a_brief_event_in_space_and_time_has_an_edge(text):
    edges = signal(text).panels(1000)
    assert np.abs(edges - 5).min() < 1e-4
    assert len(edges) < 300


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(0.4*sin(t) + 0.5)" for name in ("asin", "acos", "atanh", "log", "log2", "sqrt")),
        *(f"{name}(3*t - 4)" for name in ("exp", "cos", "tan", "sinh", "cosh", "tanh", "erfc")),
        *("atan(5*t - 5)", "asinh(t*t)", "acosh(1 + t)", "t^t/(1 + t)^2.5", "hypot(t - 1, 0.1)"),
        *("atan2(t, 1 - t)", "log(1 + exp(9*t))", "erf(t)^7"),
    ],
)
def test_enclosures_hold(text):
    formula, rng = parse(text, "t"), np.random.default_rng(0)
    t = rng.uniform(0.1, 3, 2000)
    radius, z = t * 10 ** rng.uniform(-3, 0, len(t)), rng.uniform(-1, 1, len(t))
    value, slope, remainder, least = enclose(formula, {"t": t}, radius)
    exact = of_time(formula)(t + radius * z)
    assert (np.abs(exact - value - slope * z) <= remainder * z**2 + 1e-13 * np.abs(exact)).all()
    assert (np.abs(exact) >= least * (1 - 1e-13)).all()
    assert np.median(remainder / (np.abs(value) + np.abs(slope))) < 0.2


@pytest.mark.parametrize(
    ("text", "power"),
    [
        ("t^(-0.5)*cos(t)", -0.5),
        ("sqrt(t) + t", 0.5),
        ("2 + t", 0),
        ("t > 1", 0),
        ("sin(x + t)/t^0.25", -0.25),
    ],
)
def test_the_power_at_the_start(text, power):
    assert signal(text).power == pytest.approx(power, abs=1e-12)


def test_a_million_breaks_are_within_the_limit():
    assert len(signal("floor(t)").breaks(1_100_000.5)) == 1_100_000


@pytest.mark.parametrize("text", ["t % 1e-9 < 1e-10", "sin(1e9*t) > 0", "sin(1e12*t)"])
def test_too_many_breaks_are_refused(text):
    with pytest.raises(InputError, match="more than 2,000,000 times"):
        signal(text).panels(1)


def test_poles_are_refused():
    with pytest.raises(InputError, match="no integral"):
        signal("1/t").panels(1)
    with pytest.raises((SolveError, InputError), match=r"t = 0.3.* infinit|infinite at t = 0.3"):
        signal("1/(t - 0.3)").panels(1)


def test_a_callable_is_sampled_unless_it_gives_its_breaks():
    def pulse(t):
        return (t > 1) & (t < 1.005)

    assert integral(Signal(pulse), 10) == pytest.approx(0.005, rel=1e-10)
    assert integral(Signal(pulse), 1e6) == 0
    assert integral(Signal(pulse, breaks=[1, 1.005]), 1e6) == pytest.approx(0.005, rel=1e-12)
    assert integral(Signal(lambda t: t**-0.5), 4) == pytest.approx(4, rel=1e-12)
