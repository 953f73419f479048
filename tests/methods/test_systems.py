"""Every method on systems made by hand: blocks, null vectors, contents and saddle points."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, eigvals

import fracdolfinx as fd
from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.spectrum import bounds
from fracdolfinx.methods.interface import Report
from fracdolfinx.space.system import Load, TimeOperator

from .handmade import Dense, errors, euler_inverse, functionals, interval, matrix, own, run, whole

pytestmark = pytest.mark.ranks

TIMES = [0.02, 0.3, 4]
SLOW, PLAIN = Memory({0.6: 1.0}), Memory({1.0: 1.0})
MASS, STIFFNESS, X = interval(12, closed=True)
N = len(X)
# The method, the dimension that decides Krylov's path, and the error that is allowed.
METHODS = {
    "banded": (fd.Krylov(), 1, 2e-8),
    "projection": (fd.Krylov(), 2, 2e-8),
    "adaptive": (fd.Adaptive(), 1, 2e-5),
    "bdf": (fd.BDF(3, 60), 1, 2e-3),
}
# Stepping is slow where ranks share cores, so only the last test takes it to several.
PATHS = [
    pytest.param(*each, id=name, marks=[pytest.mark.serial] * (each[0].name != "krylov"))
    for name, each in METHODS.items()
]
each_method = pytest.mark.parametrize(("method", "dim", "error"), PATHS)


def blocks(count):
    numbers = own(np.arange(count * N)) // N
    return [np.flatnonzero(numbers == block) for block in range(count)]


def totals(dense, vectors, values):
    return values @ (np.array(vectors) @ sum(mass for _, mass in dense.terms)).T


@pytest.mark.parametrize(
    ("method", "dim", "error"),
    [*PATHS, (fd.Spectral(5), 2, 2e-8)],
)
def test_two_null_vectors_that_are_not_constant(method, dim, error):
    scale = np.diag(1 + np.tile(X, 2))
    mass, stiffness = (scale @ block_diag(a, 3 * a) @ scale for a in (MASS, STIFFNESS))
    dense = Dense(
        [(SLOW, (mass + mass.T) / 2)], (stiffness + stiffness.T) / 2, np.cos(np.arange(2 * N)) + 2
    )
    vectors = np.kron(np.eye(2), np.ones(N)) / scale.diagonal()
    system = dense.system(dim, null_vectors=list(map(own, vectors)))
    values = run(method, system, [*TIMES, 1e20])[0]
    assert errors(values[:-1], dense.solution(TIMES)).max() < error
    assert totals(dense, vectors, values) / totals(dense, vectors, dense.start) == pytest.approx(
        1, 1e-12
    )


def chain(memories):
    """A decays into B, which trades with an immobile C. Nothing is lost."""
    rates = np.array([[2.0, 0, 0], [-2, 5, -0.5], [0, -5, 0.5]])
    stiffness = np.kron(rates, MASS) + np.kron(np.diag([1, 0.1, 0]), STIFFNESS)
    terms = [(memory, np.kron(np.diag(weights), MASS)) for memory, weights in memories]
    return Dense(terms, stiffness, np.concatenate([X < 0.4, 0 * X, X]))


@each_method
@pytest.mark.parametrize("memories", [[(SLOW, [1, 2, 1])], [(SLOW, [1, 2, 0]), (PLAIN, [0, 0, 1])]])
def test_a_chain_with_an_immobile_field(method, dim, error, memories):
    dense, ones = chain(memories), np.ones(3 * N)
    parts = {"null_vectors": [own(ones)], "blocks": blocks(3), "flow_rate": 10, "lower_bound": -2}
    values = run(method, dense.system(dim, **parts), TIMES)[0]
    assert errors(values, dense.solution(TIMES)).max() < error
    if len(memories) == 1:
        assert totals(dense, ones, values) == pytest.approx(totals(dense, ones, dense.start), 1e-12)


@pytest.mark.parametrize(
    ("method", "dim", "error"),
    [
        *PATHS[:3],
        pytest.param(fd.BDF(3, 100), 1, 2e-3, marks=pytest.mark.serial),
        pytest.param(fd.L1(300, grading="optimal"), 1, 2e-2, marks=pytest.mark.serial),
        pytest.param(fd.Alikhanov(150, grading="optimal"), 1, 5e-3, marks=pytest.mark.serial),
    ],
)
def test_rates_and_amounts_of_observations(method, dim, error):
    mass, stiffness, x = interval(12)
    dense = Dense([(SLOW, mass)], 0.1 * stiffness, x < 0.5, mass @ x)
    row, edge, other = np.exp(x), x**2, Memory({0.8: 2.0})
    operators = [
        TimeOperator(derivative=True),
        TimeOperator(SLOW),
        TimeOperator(other, derivative=True),
    ]
    # The last three hold 𝒟 of an amount, as a flux through a Dirichlet boundary does.
    stored = functionals([0 * x] * 3 + [edge] * 3, loads=1)
    stored.constant[3:] = -edge @ dense.start
    system = dense.system(dim, observed=functionals([row] * 6, loads=1))
    system.observed.of_loads[:] = 0.5
    system = replace(
        system,
        terms=[replace(system.terms[0], stored=stored)],
        time_operators=dict(enumerate(2 * operators)),
    )

    def transform(s):
        u = dense.transform(s)
        flux = SLOW.symbol(s) * edge @ (u - dense.start / s)
        factors = np.array([s, 1 / SLOW.symbol(s), s / other.symbol(s)])
        return np.outer([row @ u + 0.5 / s, row @ u + 0.5 / s + flux], factors).ravel()

    right = np.array([euler_inverse(transform, t) for t in TIMES])
    assert run(method, system, TIMES)[2] == pytest.approx(right, rel=max(error, 2e-7))


class Langmuir:
    """The content u + 6u/(1 + 2u), with a lumped mass."""

    symmetric, weights = True, MASS.sum(axis=1)

    def load(self, values, t):
        return own(self.weights) * (values + 6 * values / (1 + 2 * values))

    def jacobian(self, values, t):
        return matrix(np.diag(self.weights * self.slopes(whole(values))), STIFFNESS != 0)

    def slopes(self, u):
        return 1 + 6 / (1 + 2 * u) ** 2


def sorbing(memory, start):
    content = Langmuir()
    system = Dense([(memory, MASS)], STIFFNESS, start).system(null_vectors=[own(np.ones(N))])
    term = replace(system.terms[0], content=content, initial_load=content.load(own(start), 0))
    return replace(system, terms=[term], initial_guess=own(0.9 * start))


CONTENT_METHODS = [
    (fd.Adaptive(), 2e-5),
    (fd.BDF(2, 50), 2e-3),
    (fd.L1(50, grading=2), 3e-2),
    (fd.Alikhanov(50, grading=2), 1e-3),
]


@pytest.mark.serial
@pytest.mark.parametrize(("method", "error"), CONTENT_METHODS)
def test_a_content_follows_its_ordinary_equation_and_is_conserved(method, error):
    content, start, times = Langmuir(), 1.1 + np.cos(np.pi * X), [0.037, 0.11, 0.3]
    system = sorbing(PLAIN, start)
    assert whole(system.initial) == pytest.approx(start, 1e-12)
    right = solve_ivp(
        lambda _, u: -STIFFNESS @ u / content.weights / content.slopes(u),
        (0, 0.3),
        start,
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    ).y.T
    assert errors(run(method, system, times)[0], right).max() < error
    values = run(method, system := sorbing(SLOW, start), times)[0]
    amounts = [whole(content.load(own(u), 0)).sum() for u in values]
    assert amounts == pytest.approx([whole(system.terms[0].initial_load).sum()] * 3, 1e-12)


def test_krylov_refuses_a_content():
    with pytest.raises(fd.InputError, match="content"):
        run(fd.Krylov(), sorbing(SLOW, X), TIMES)


def mixed(signs, memories):
    """Subdiffusion with its fluxes as unknowns, which are driven by a value at one end."""
    divergence, cells = np.diff(np.eye(N), axis=0), np.eye(N - 1) / (N - 1)
    stiffness = np.block([[MASS, -divergence.T], [divergence, 0 * cells]])
    rows = np.repeat(signs, [N, N - 1])[:, None]
    terms = [(each, rows * block_diag(0 * MASS, cells)) for each in memories]
    start, load = np.append(0 * X, X[1:] < 0.5), np.eye(2 * N - 1)[0]
    return Dense(terms, rows * stiffness, start, rows[:, 0] * load), block_diag(MASS, cells)


@each_method
@pytest.mark.parametrize(
    ("signs", "memories"), [((1, 1), [SLOW]), ((-1, 1), [SLOW, PLAIN]), ((1, -1), [SLOW])]
)
def test_a_saddle_point(method, dim, error, signs, memories):
    dense, norm = mixed(signs, memories)
    system = dense.system(dim, norm, definite=False)
    assert errors(run(method, system, TIMES)[0], dense.solution(TIMES)).max() < error
    start = whole(system.initial)
    assert start[N:] == pytest.approx(dense.start[N:], abs=1e-9)
    assert (dense.stiffness @ start)[:N] == pytest.approx(dense.load[:N], abs=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("method", [fd.Krylov(), fd.Adaptive()])
def test_algebraic_components_jump_with_their_load(method):
    dense, norm = mixed((1, 1), [SLOW])
    switched = Load(own(dense.load), fd.Table([0, 0.3], [0, 1], steps=True))
    system = replace(dense.system(2, norm, definite=False), loads=[switched])
    (values,) = run(method, system, [0.3])[0]
    assert (dense.stiffness @ values)[:N] == pytest.approx(dense.load[:N], abs=1e-6)


@each_method
@pytest.mark.parametrize("skew", [0, 0.3])
def test_a_mass_that_holds_derivatives_or_is_not_symmetric(method, dim, error, skew):
    mass, stiffness, x = interval(12)
    viscous = stiffness @ np.diag(1 + x) @ stiffness / 500 + skew * np.eye(len(x), k=2)
    dense = Dense(
        [(SLOW, (viscous + viscous.T) / 2 if not skew else viscous)], stiffness, x, mass @ x
    )
    system = dense.system(dim, mass, definite=not skew, flow_rate=100.0 * bool(skew))
    assert errors(run(method, system, TIMES)[0], dense.solution(TIMES)).max() < error


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
@pytest.mark.parametrize("reaction", [0, -5, -40])
def test_bounds_from_the_matrices_of_a_saddle_point(signs, reaction):
    """The lowest eigenvalue is about π² plus the reaction."""
    dense, _ = mixed(signs, [SLOW])
    ((_, mass),) = dense.terms
    found = bounds(matrix(mass), matrix(dense.stiffness + reaction * mass, dense.pattern), 1)
    lowest = min(np.pi**2 + reaction, 0)
    assert 2 * lowest <= found.lower_bound <= 0.99 * lowest
    assert found.flow_rate == 0


def test_bounds_from_the_matrices_of_a_flow():
    mass, stiffness, x = interval(12)
    stiffness = stiffness / 100 + np.eye(len(x), k=1) - np.eye(len(x), k=-1)
    found, eigenvalues = bounds(matrix(mass), matrix(stiffness), 1), eigvals(stiffness, mass)
    assert found.lower_bound == 0
    assert eigenvalues.imag.max() < found.flow_rate < 5 * eigenvalues.imag.max()


@pytest.mark.parametrize(
    ("method", "memory"),
    [
        (fd.Adaptive(1e-2), Memory({1.3: 0.5, 0.7: 1.0}, 0.0, (2.0, 3.0))),
        (fd.BDF(2, 12), SLOW),
        (fd.Alikhanov(12), SLOW),
    ],
)
def test_a_run_with_a_content_and_operators_goes_on_from_its_state(method, memory):
    start, times = 1.1 + np.cos(np.pi * X), np.array([0.037, 0.1])
    operators = {0: TimeOperator(memory), 1: TimeOperator(memory, derivative=True)}
    system = replace(sorbing(memory, start), observed=functionals([X, X]), time_operators=operators)
    first, second = (method.start(system, times, Report({})) for _ in range(2))
    states = []

    def save():
        numbers, vectors = first.state()
        states.append((json.loads(json.dumps(numbers)), [vector.copy() for vector in vectors]))

    *_, straight = first.outputs(save)
    second.restore(*states[-2])
    *_, resumed = second.outputs()
    ends = [whole(each.coefficients[-1] @ each.basis) for each in (straight, resumed)]
    assert ends[1] == pytest.approx(ends[0], rel=1e-10)
    assert resumed.derivatives[-1] == pytest.approx(straight.derivatives[-1], rel=1e-9)
    content = Langmuir()
    amounts = [whole(content.load(own(u), 0)).sum() for u in (start, ends[1])]
    assert amounts[1] == pytest.approx(amounts[0], rel=1e-11)
