"""Krylov with flow, several memories and signals, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.special import comb, erfc, erfcx

import fracdolfinx as fd
from fracdolfinx.space.discretization import Discretization

DIRECT = {"ksp_type": "preonly", "pc_type": "redundant"}  # makes an interval take a basis too


def dense(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1]).toarray()


def euler_inverse(transform, t):
    """Euler summation on the Bromwich line (Abate and Whitt), to about 1e-10."""
    terms = np.array([transform((24 + 2j * np.pi * k) / (2 * t)).real for k in range(61)])
    terms[0] /= 2
    sums = np.cumsum(terms * (-1.0) ** np.arange(61)[:, None], axis=0)
    return np.exp(12) / t * comb(20, np.arange(21)) @ sums[40:] / 2**20


def reference(system, t):
    """U(t), where each signal is a `Table` that starts at t = 0."""
    masses, stiffness = [dense(term.mass) for term in system.terms], dense(system.stiffness)

    def response(vectors, power, lag):
        def transform(s):
            symbols = [term.memory.symbol(s) for term in system.terms]
            matrix = stiffness + np.tensordot(symbols, masses, axes=1)
            return np.linalg.solve(matrix, np.append(symbols, 1) @ vectors) / s**power

        return euler_inverse(transform, lag) if lag > 0 else 0

    zeros = np.zeros((len(masses), system.size))
    u = response([*(term.initial_load for term in system.terms), zeros[0]], 1, t)
    for load in system.loads:
        vectors, g = np.vstack([-np.array(load.offsets or zeros), load.vector]), load.amplitude
        changes = [(1, 1, 0)]
        if g and g.steps:
            changes = zip(np.diff(g.values, prepend=0), [1] * len(g.t), g.t, strict=True)
        elif g:
            kinks = np.diff(np.diff(g.values) / np.diff(g.t), prepend=0, append=0)
            changes = [(g.values[0], 1, 0), *zip(kinks, [2] * len(g.t), g.t, strict=True)]
        u = u + sum(size * response(vectors, power, t - at) for size, power, at in changes)
    return u


def random_problem(comm, rng, dim):
    def pick(*options):
        return options[rng.integers(len(options))]

    def table():
        times = np.append(0, np.sort(rng.uniform(0, 1, 2)))
        return fd.Table(times, rng.uniform(0.2, 1, 3), steps=pick(True, False))

    def left(x):
        return x[0] < 0.5

    low, high = np.sort(rng.uniform(0.1, 1, 2))
    flow = [pick(1, 10.0), -2][:dim]
    return fd.Problem(
        fd.mesh.interval(comm, 30) if dim == 1 else fd.mesh.square(comm, 8),
        pick(
            1,
            high,
            lambda x: np.where(left(x), low, high),
            {"orders": [1, low], "weights": [1, lambda x: 2 * x[0]]},
        ),
        pick(1, left),
        source=pick(0, 1, fd.Separable(table(), left)),
        reaction=pick(0, 0, 3, -1),
        tempering=pick(0, 0, 2),
        storage=pick(1, lambda x: 1 + x[0]),
        boundary=pick(fd.Dirichlet(table()), fd.Neumann(), fd.Robin(2, table())),
        **pick({}, {"velocity": flow}, {"drift": flow}),
    )


def errors_in_time(problem, solution, exact):
    discretization = Discretization(problem, fd.Galerkin())
    root = np.linalg.cholesky(dense(discretization.system.mass))
    for t, u in zip(solution.times, solution, strict=True):
        values = exact(discretization.system, t)
        error = (discretization.restrict(u) - values) @ root
        yield np.linalg.norm(error) / np.linalg.norm(values @ root)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(16))
def test_estimate_bounds_the_error_of_random_problems(comm, seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(comm, rng, seed % 2 + 1)
    options = [None, None, DIRECT, {"pc_type": "gamg"}][seed % 4]
    method = fd.Krylov(10.0 ** -rng.integers(3, 8), petsc_options=options)
    solution = fd.solve(problem, np.sort(10 ** rng.uniform(-3, -0.2, 3)), method=method)
    errors = list(errors_in_time(problem, solution, reference))
    assert max(solution.report.error_estimates) <= method.rtol
    np.testing.assert_array_less(errors, np.maximum(solution.report.error_estimates, 5e-9) * 2)


@pytest.mark.parametrize("options", [None, DIRECT])
def test_ogata_banks_at_peclet_1000(comm, options):
    def front(t, x=0.6, k=1e-3):
        ahead, behind = ((x + sign * t) / np.sqrt(4 * k * t) for sign in (-1, 1))
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2

    inlet = fd.Dirichlet(fd.Table([0, 0.2], [1, 0], steps=True), on="xmin")
    mesh, times = fd.mesh.interval(comm, 200), np.linspace(0.45, 1.2, 31)
    solution = fd.solve(
        fd.Problem(mesh, 1, 0, velocity=1, diffusivity=1e-3, boundary=inlet),
        times,
        space=fd.Galerkin(degree=4),
        method=fd.Krylov(1e-7, petsc_options=options),
        observe=fd.Observation("port", point=0.6),
        fields=False,
    )
    exact = front(times) - front(times - 0.2)
    np.testing.assert_allclose(solution.observations["port"], exact, atol=2e-7)


@pytest.mark.serial
def test_a_late_time_keeps_the_turns_of_a_swirl(comm):
    def velocity(x):
        a, b = np.pi * x[:2]
        return np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)])

    def exact(system, t):
        operator = np.linalg.solve(dense(system.mass), dense(system.stiffness))
        return scipy.linalg.expm(-t * operator) @ system.initial

    data = {"velocity": velocity, "diffusivity": 2e-3, "boundary": fd.Neumann()}
    problem = fd.Problem(fd.mesh.square(comm, 10), 1, lambda x: x[0], **data)
    with pytest.warns(UserWarning, match="Péclet"):
        (error,) = errors_in_time(problem, fd.solve(problem, [30]), exact)
    assert error < 1e-8


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, DIRECT])
def test_drift_settles_to_boltzmann_and_loses_nothing(comm, options):
    problem = fd.Problem(fd.mesh.interval(comm, 30), 0.8, 1, drift=3, boundary=fd.Neumann())
    observe = [fd.Observation("all", integral=True), fd.Observation("floor", point=1)]
    method, space = fd.Krylov(1e-6, petsc_options=options), fd.Galerkin(degree=4)
    seen = fd.solve(problem, [0.1, 1e20], space=space, method=method, observe=observe).observations
    np.testing.assert_allclose(seen["all"], 1, rtol=1e-12)
    assert seen["floor"][-1] == pytest.approx(3 / (1 - np.exp(-3)), rel=1e-6)


@pytest.mark.parametrize("method", [fd.Krylov(), fd.Krylov(petsc_options=DIRECT), fd.Spectral()])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_flux_of_a_rising_dirichlet_value(comm, method, alpha):
    # Into a half-line whose end is held at t², the flux is the derivative of order α/2 of that.
    mesh = fd.mesh.interval(comm, 30, bounds=[0, 25], expansion=300)
    problem = fd.Problem(mesh, alpha, 0, boundary=fd.Dirichlet(fd.Signal(np.square), on="xmin"))
    times, observe = np.linspace(0.1, 1, 300), fd.Observation("out", flux="xmin")
    space = fd.Galerkin(degree=4)
    solution = fd.solve(problem, times, space=space, method=method, observe=observe, fields=False)
    exact = -2 * times ** (2 - alpha / 2) / scipy.special.gamma(3 - alpha / 2)
    np.testing.assert_allclose(solution.observations["out"], exact, rtol=1e-7)


@pytest.mark.parametrize("options", [None, DIRECT])
@pytest.mark.parametrize("reaction", [-5, -11])
def test_negative_reaction_with_and_without_growth(comm, options, reaction):
    def mode(x):
        return np.sin(np.pi * x[0])

    source = fd.Separable(np.cos, mode)
    problem = fd.Problem(fd.mesh.interval(comm, 30), 1, 0, source=source, reaction=reaction)
    t, rate = np.array([0.1, 40]), np.pi**2 + reaction
    method, observe = fd.Krylov(petsc_options=options), fd.Observation("u", point=0.5)
    solution = fd.solve(problem, t, space=fd.Galerkin(degree=4), method=method, observe=observe)
    exact = (rate * np.cos(t) + np.sin(t) - rate * np.exp(-rate * t)) / (1 + rate**2)
    np.testing.assert_allclose(solution.observations["u"], exact, rtol=1e-8)


def test_the_amount_is_continuous_where_a_dirichlet_value_jumps(comm):
    boundary = fd.Dirichlet(fd.Table([0, 0.3], [1, 0], steps=True))
    problem = fd.Problem(fd.mesh.interval(comm, 10), 1, 0, boundary=boundary)
    times, observe = [0.3 - 1e-9, 0.3, 0.1 + 0.2, 0.3 + 1e-9], fd.Observation("u", mean=True)
    _, on, rounded, after = fd.solve(problem, times, observe=observe).observations["u"]
    np.testing.assert_allclose([on, rounded], after, rtol=1e-6)


@pytest.mark.parametrize("cells", [28, 32, 36])
def test_the_basis_stops_growing_once_rounding_has_been_met(comm, cells):
    pulse = fd.Dirichlet(fd.Table([0, 2e-5], [1, 0], steps=True))
    problem = fd.Problem(fd.mesh.square(comm, cells, family="perturbed"), 0.5, 0, boundary=pulse)
    times = np.geomspace(1e-5, 1, 6)
    tight, looser = (fd.solve(problem, times, method=fd.Krylov(rtol)) for rtol in (1e-14, 1e-10))
    assert tight.report.counts["solves"] < (cells - 1) ** 2 / 2
    for u, v in zip(tight, looser, strict=True):
        assert u.x.array == pytest.approx(v.x.array, abs=1e-10 * fd.analysis.l2_norm(v))


def test_a_velocity_against_a_drift_makes_u_grow(comm):
    # w·∇u + ∇·(d u) is −3u here, and the ends are held at zero.
    flows = {"velocity": lambda x: 3 * x[0], "drift": lambda x: -3 * x[0], "diffusivity": 0.1}
    problem = fd.Problem(fd.mesh.interval(comm, 30), 1, lambda x: np.sin(np.pi * x[0]), **flows)
    observe = fd.Observation("u", point=0.5)
    (u,) = fd.solve(problem, [10], space=fd.Galerkin(degree=4), observe=observe).observations["u"]
    assert u == pytest.approx(np.exp(30 - np.pi**2), rel=1e-7)


@pytest.mark.parametrize("data", [{"velocity": 1}, {"alpha": lambda x: 0.4 + (x[0] < 0.5) / 2}])
def test_spectral_refuses_what_has_no_common_modes(comm, data):
    problem = fd.Problem(fd.mesh.interval(comm, 4), **{"alpha": 0.5, "initial": 1, **data})
    with pytest.raises(fd.InputError, match="Use Krylov"):
        fd.evolve(problem, [1], method=fd.Spectral())
