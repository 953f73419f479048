"""The adaptive method against closed forms: its error, its estimate, and how it ends."""

import json
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh

import fracdolfinx as fd
from fracdolfinx.case.reader import read_case
from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.stepping.adaptive.break_points import BreakPoints, Span
from fracdolfinx.methods.stepping.adaptive.history import PolynomialHistory
from fracdolfinx.methods.stepping.adaptive.loads import InterpolatedLoad
from fracdolfinx.methods.stepping.adaptive.radau import radau_basis
from fracdolfinx.methods.stepping.adaptive.stages import Preconditioners
from fracdolfinx.methods.stepping.adaptive.stepper import GalerkinStepper
from fracdolfinx.solver import discretize

CELLS = 8
NODES = np.linspace(0, 1, CELLS + 1)[1:-1]
SECOND_DIFFERENCE = 2 * np.eye(CELLS - 1) - np.eye(CELLS - 1, k=1) - np.eye(CELLS - 1, k=-1)
MASS = (np.eye(CELLS - 1) - SECOND_DIFFERENCE / 6) / CELLS


def random_case(random):
    """A signal, as text and as terms c (t − start)₊^p; and its order, diffusivity and times."""
    end, terms, texts = 10 ** random.uniform(-2, 2), [], []
    for kind in random.choice(["pulse", "table", "power"], random.integers(1, 4), replace=False):
        size = random.normal()
        if kind == "pulse":
            start, width = end * random.uniform(0, 0.9), end * 10 ** random.uniform(-5, -1)
            texts.append(f"{size * end / width!r}*({start!r} < t < {start + width!r})")
            terms += [(size * end / width, start, 0), (-size * end / width, start + width, 0)]
        elif kind == "power":
            power = random.uniform(-0.9, 2)
            texts.append(f"{size / end**power!r}*t^({power!r})")
            terms.append((size / end**power, 0, power))
        else:
            texts.append("rain(t)")
    t, values = np.sort(random.uniform(0, end, 5)), np.append(0, random.normal(size=4))
    if "rain(t)" in texts:
        bends = np.diff(np.diff(values) / np.diff(t), prepend=0, append=0)
        terms += [(bend, start, 1) for bend, start in zip(bends, t, strict=True)]
    alpha = 1.0 if random.random() < 0.2 else random.uniform(0.1, 1)
    diffusivity, initial = 10 ** random.uniform(-2, 0.5) / end**alpha, random.integers(2)
    times = np.sort(end * random.uniform(0, 1, 4) ** random.choice([1, 4]))
    table = f"{{ t = {t.tolist()}, values = {values.tolist()} }}"
    text = f"""
        alpha = {alpha!r}
        times = {times.tolist()}
        initial = {initial * end**alpha}
        diffusivity = {diffusivity!r}
        source = "{" + ".join(texts)}"
        mesh = {{ shape = "interval", cells = {CELLS} }}
        {f"tables.rain = {table}" if "rain(t)" in texts else ""}
    """
    rates, modes = eigh(diffusivity * CELLS * SECOND_DIFFERENCE, MASS)

    def response(age, power):
        beta = alpha + power + 1
        return age ** (beta - 1) * fd.mittag_leffler(-rates * age**alpha, alpha, beta)

    def exact(t):
        y = initial * end**alpha * response(t, -alpha)
        for size, start, power in terms:
            y += size * math.gamma(power + 1) * response(t - start, power) if t > start else 0
        return modes @ (y * modes.sum(axis=0) / CELLS)

    return text, exact


def case_from(comm, folder, text):
    if comm.rank == 0:
        (folder / "case.toml").write_text(text)
    comm.Barrier()
    return read_case(comm, folder / "case.toml")


def errors_and_estimates(comm, folder, seed):
    random = np.random.default_rng(seed)
    text, exact = random_case(random)
    case, rtol = case_from(comm, folder, text), 10 ** random.uniform(-7, -3)
    observe = [fd.Observation(f"u{n}", point=x) for n, x in enumerate(NODES)]
    method = fd.Adaptive(rtol)
    solution = fd.solve(case.problem, case.times, method=method, observe=observe, fields=False)
    found = np.array([solution.observations[each.name] for each in observe]).T
    right = np.array([exact(t) for t in case.times])
    norms, errors = (np.sqrt((v @ MASS * v).sum(axis=1)) for v in (right, found - right))
    estimates = np.array(solution.report.error_estimates)
    return errors[norms > 0] / norms[norms > 0], estimates[norms > 0], rtol, solution.report


@pytest.mark.serial
def test_estimates_hold_for_random_pulses_tables_powers_and_orders(comm, folder):
    ratios = []
    for seed in range(12):
        errors, estimates, rtol, _ = errors_and_estimates(comm, folder, seed)
        assert (errors <= 2 * np.maximum(rtol, estimates)).all(), seed
        ratios += list(estimates / errors)
    assert 1 < np.median(ratios) < 30


INSULATED = f'mesh = {{ shape = "interval", cells = {CELLS} }}\nboundary = [{{ neumann = 0 }}]\n'


def integrals(case, method=None):
    observe = fd.Observation("amount", integral=True)
    solution = fd.solve(case.problem, case.times, method=method, observe=observe, fields=False)
    return solution.observations["amount"], solution.report


@pytest.mark.serial
@pytest.mark.parametrize("name", ["late_memory", "pulse_train", "singular_source"])
def test_it_agrees_with_the_shared_linear_faults(comm, shared, name):
    case = read_case(comm, shared / "faults" / f"time_{name}.toml")
    right = json.loads((shared / "faults" / f"time_{name}.json").read_text())
    kind = {"integral": True} if "integral" in right else {"point": 0.5}
    options = {"space": case.space, "observe": fd.Observation("u", **kind)}
    found = fd.solve(case.problem, case.times, method=fd.Adaptive(), **options).observations["u"]
    np.testing.assert_allclose(found, np.ravel(right.get("integral") or right["probes"]), 1e-5)


@pytest.mark.parametrize(
    ("initial", "source", "times", "exact"),
    [
        (1, "u^2", [0.5, 0.99, 0.9999], lambda t: 1 / (1 - t)),
        pytest.param(
            1e-6,
            "u*(1 - u)",
            [0.5, 13.8155, 100],
            lambda t: 1 / (1 + 999999 * np.exp(-t)),
            marks=pytest.mark.ranks,
        ),
        (1, "-sqrt(max(u, 0))", [1, 1.9, 3], lambda t: np.maximum(1 - t / 2, 0) ** 2),
    ],
    ids=["blow-up", "logistic", "extinction"],
)
def test_it_is_the_default_for_a_nonlinear_source(comm, folder, initial, source, times, exact):
    text = f'alpha = 1\ninitial = {initial}\ntimes = {times}\nsource = "{source}"\n{INSULATED}'
    found, report = integrals(case_from(comm, folder, text))
    right = exact(np.array(times))
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5 * right.max() * (not right.all()))
    assert report.method["name"] == "adaptive"
    # The estimate of a solution that has died out says that none of its digits is right.
    assert list(np.array(report.error_estimates) < 1e-5) == list(right > 0)


@pytest.mark.serial
def test_a_threshold_is_seen_wherever_it_falls_in_a_step(comm):
    mesh = fd.mesh.interval(comm, 2)
    threshold = fem.Constant(mesh, 0.0)
    source = fd.Nonlinear(lambda u, x, t: ufl.conditional(u > threshold, 4, 1))
    problem = fd.Problem(mesh, 1, 0, source=source, boundary=fd.Neumann(0))
    for threshold.value in (0.1, 0.55, 0.613):
        (u,) = fd.solve(problem, [1])
        np.testing.assert_allclose(u.x.array, 4 - 3 * threshold.value, rtol=3e-5)


@pytest.mark.serial
def test_a_long_first_step_does_not_settle_on_an_unstable_root(comm):
    # At so low an order a step is nearly a steady problem, which has a root that changes sign.
    problem = fd.Problem(
        fd.mesh.interval(comm, 16),
        0.17,
        lambda x: 0.3 * (x[0] < 0.3),
        diffusivity=0.23,
        source=fd.Nonlinear(lambda u, x, t: 13 * u * (1 - u)),
    )
    (u,), (right,) = (fd.solve(problem, [0.5], method=m) for m in (None, fd.L1(100, grading=8)))
    np.testing.assert_allclose(u.x.array, right.x.array, atol=1e-3)


def test_a_blow_up_ends_with_its_time_after_the_earlier_outputs(comm, folder):
    text = f'alpha = 1\ninitial = 0.8\ntimes = [0.25, 2]\nsource = "u^2"\n{INSULATED}'
    case = case_from(comm, folder, text)
    evolution = fd.evolve(case.problem, case.times)
    np.testing.assert_allclose(next(evolution)[1].x.array, 1, rtol=1e-5)
    with pytest.raises(fd.SolveError, match=r"blows up at t = 1\.25,"):
        next(evolution)


@pytest.mark.serial
@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_nonlinear_diffusion_and_radiation_meet_a_manufactured_solution(comm, rtol):
    # u = a(t) x with a = 1 + √t lies in the space, so all of the error is in time.
    def source(u, x, t):
        return x[0] * (math.gamma(1.5) - 2 * (1 + ufl.sqrt(t)) ** 3)

    def radiation(u, x, t):
        a = 1 + ufl.sqrt(t)
        return a * (1 + a**2) + a**4 - u**4

    problem = fd.Problem(
        fd.mesh.interval(comm, CELLS),
        0.5,
        lambda x: x[0],
        diffusivity=fd.Nonlinear(lambda u, x, t: 1 + u**2),
        source=fd.Nonlinear(source),
        boundary=[fd.Dirichlet(0, on="xmin"), fd.Neumann(fd.Nonlinear(radiation), on="xmax")],
    )
    times = np.array([1e-6, 0.3, 4])
    observe = [fd.Observation("u", point=0.75), fd.Observation("out", flux="xmin")]
    found = fd.solve(problem, times, method=fd.Adaptive(rtol), observe=observe).observations
    np.testing.assert_allclose(found["u"], 0.75 * (1 + np.sqrt(times)), rtol=rtol)
    np.testing.assert_allclose(found["out"], 1 + np.sqrt(times), rtol=10 * rtol)


def test_it_agrees_with_krylov_on_all_terms_of_the_equation(comm, folder):
    text = """
        alpha = { orders = [1, 0.4], weights = ["x < 0.5", 2] }
        tempering = 3
        storage = "1 + y"
        velocity = [2, "x"]
        drift = [0, -1]
        reaction = 0.5
        initial = "y < 0.5"
        times = { start = 0.01, stop = 3, count = 41 }
        mesh = { shape = "square", cells = 4 }
        boundary = [{ on = "xmin", dirichlet = "(0.5 < t < 0.7)*y" }]
        observe = [{ name = "mean", mean = true }, { name = "out", flux = "xmin" }]
    """
    case = case_from(comm, folder, text)
    found, right = (
        fd.solve(case.problem, case.times, method=method, observe=case.observations).observations
        for method in (fd.Adaptive(), fd.Krylov())
    )
    np.testing.assert_allclose(found["mean"], right["mean"], rtol=1e-5)
    np.testing.assert_allclose(found["out"], right["out"], rtol=1e-4)


@pytest.mark.serial
def test_a_brief_rise_of_the_diffusivity_is_not_stepped_over(comm, folder):
    # At α = 1 a diffusivity k(t) only changes the clock.
    start = f'alpha = 1\ninitial = "x < 0.5"\nmesh = {{ shape = "interval", cells = {CELLS} }}\n'
    changing = 'times = [1]\ndiffusivity = "0.01 + 1e5*(0.7 < t < 0.700001)"'
    found, _ = integrals(case_from(comm, folder, start + changing))
    right, _ = integrals(case_from(comm, folder, start + "times = [0.11]"))
    assert found == pytest.approx(right, rel=1e-5)


@pytest.mark.serial
def test_a_callable_without_breaks_is_sampled_every_half_percent(comm):
    def pulse(x, t):
        return np.full(x.shape[1], 100.0 * (0.7313 < t < 0.7363))

    problem = fd.Problem(fd.mesh.interval(comm, 2), 1, 0, boundary=fd.Neumann(pulse))
    (u,) = fd.solve(problem, [1], method=fd.Adaptive(1e-3))
    np.testing.assert_allclose(u.x.array, 1, rtol=1e-2)


@pytest.mark.serial
def test_the_amount_is_kept_to_rounding_and_steps_grow_without_bound(comm, folder):
    text = f'alpha = 0.9\ninitial = "x < 0.5"\ntimes = [0.01, 1e12]\n{INSULATED}'
    found, report = integrals(case_from(comm, folder, text), fd.Adaptive())
    np.testing.assert_allclose(found, 0.5, rtol=1e-11)
    assert report.counts["steps"] < 40


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 5])
def test_the_order_on_a_smooth_solution_is_above_the_degree(comm, degree):
    source = fd.Separable(lambda t: math.gamma(9) / math.gamma(8.5) * t**7.5 + t**8, 1)
    mesh = fd.mesh.interval(comm, 2)
    problem = fd.Problem(mesh, 0.5, 0, reaction=1, source=source, boundary=fd.Neumann(0))
    system, report = discretize(problem, None).system, fd.Report({})

    def error(steps):
        stepper = GalerkinStepper(
            system, degree + 1, 1e-12, Preconditioners(system, None, report), report
        )
        for n in range(steps):
            span = Span(n / steps, (n + 1) / steps, 0, False)
            stepper.accept(stepper.attempt(span, np.zeros((degree + 1, 3)), 0))
        return abs(stepper.value[0] - 1)  # u = t⁸

    assert math.log2(error(16) / error(32)) == pytest.approx(degree + 1, abs=0.25)
    assert error(16) < 30.0**-degree


@pytest.mark.serial
def test_memory_hardly_grows_with_the_steps():
    history, counts = PolynomialHistory(Memory({0.5: 1.0}), radau_basis(4), 1, 1e-10), []
    for t in range(1, 2001):
        history.append(t, 1.0, np.ones((4, 1)))
        counts.append(len(history.state()[1]))
    assert max(counts) <= max(counts[:200]) + 12 < 80


@pytest.mark.serial
def test_errors_that_grow_are_met_by_starting_again(comm):
    problem = fd.Problem(fd.mesh.interval(comm, CELLS), 0.7, 1, reaction=-15)
    solution = fd.solve(problem, [1, 5], method=fd.Adaptive(1e-6, degree=4))
    assert solution.report.counts["restarts"] > 0
    rates, modes = eigh(CELLS * SECOND_DIFFERENCE - 15 * MASS, MASS)
    right = modes @ (fd.mittag_leffler(-rates * 5**0.7, 0.7) * modes.sum(axis=0) / CELLS)
    assert solution[1].x.array.max() == pytest.approx(right.max(), rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("method", [fd.Adaptive(), fd.L1(20), fd.BDF(2, 20)])
def test_a_contrast_at_which_rounding_matters_gets_a_warning(comm, method):
    def solve(contrast):
        def diffusivity(x):
            return 1 + contrast * (abs(x[0] - 0.5) < 0.25)

        problem = fd.Problem(fd.mesh.interval(comm, 32), 0.5, 1, diffusivity=diffusivity)
        return fd.solve(problem, [1], method=method)

    solve(1e6)
    with pytest.warns(UserWarning, match="contrast"):
        solve(1e12)


@pytest.mark.serial
def test_too_many_breaks_are_refused_before_any_step(comm, folder):
    text = f'alpha = 1\ninitial = 0\ntimes = [1]\nsource = "t % 1e-8 < 1e-9"\n{INSULATED}'
    with pytest.raises(fd.InputError, match="2,000,000 times"):
        integrals(case_from(comm, folder, text), fd.Adaptive())


@pytest.mark.serial
def test_a_source_that_appears_at_a_point_and_spreads(comm, folder):
    """Its first values are below what its quadrature resolves."""
    (folder / "case.toml").write_text(
        'alpha = 1\ntimes = [1]\ninitial = 0\nsource = "abs(x - 0.325) + abs(t - 0.5) < 1e-3"\n'
        'mesh = { shape = "interval", cells = 8 }\nboundary = [{ neumann = 0 }]\n'
    )
    (found,), _ = integrals(read_case(comm, folder / "case.toml"))
    assert found == pytest.approx(2e-6, rel=1e-5)


@pytest.mark.parametrize(("shape", "is_interpolated"), [(np.cos, True), (np.sign, False)])
def test_a_load_that_is_smooth_in_time_is_evaluated_seldom(comm, shape, is_interpolated):
    system, calls = discretize(fd.Problem(fd.mesh.interval(comm, 8), 1, 0), None).system, []
    places = np.linspace(0.2, 0.7, system.local_size)

    def load_at(t):
        calls.append(t)
        return shape(3 * (t - places))

    load = InterpolatedLoad(system, load_at, BreakPoints([], np.array([1.0])))
    load.tolerance, times = 1e-5, np.linspace(0.001, 0.999, 100)
    found = np.array([load(t) for t in times])
    assert (len(calls) < 20) == is_interpolated
    assert found == pytest.approx(shape(3 * (times[:, None] - places)), abs=1e-8)
