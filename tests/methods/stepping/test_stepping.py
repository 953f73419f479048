"""What L1 and BDF promise beside their order."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.special import erfcx

import fracdolfinx as fd
from fracdolfinx.observation.norms import integral, l2_norm

METHODS = [fd.L1(80), fd.L1(80, grading="optimal"), fd.L1(80, corrected=True), fd.BDF(3, 80)]
IDS = ["l1", "graded", "corrected", "bdf3"]


def jump(x):
    return x[0] < 0.5


def norms(problem, times, method, **options):
    return np.array([l2_norm(u) for u in fd.solve(problem, times, method=method, **options)])


def sine_mode(comm, alpha, cells=8):
    """A problem whose initial data are a discrete eigenfunction, and its eigenvalue."""
    lumped = (2 * cells * math.sin(math.pi / 2 / cells)) ** 2
    problem = fd.Problem(fd.mesh.interval(comm, cells), alpha, lambda x: np.sin(np.pi * x[0]))
    return problem, lumped / (1 - lumped / 6 / cells**2)


@pytest.mark.parametrize("history", ["auto", pytest.param("full", marks=pytest.mark.serial)])
def test_plain_l1_is_the_papers_scheme_whatever_the_outputs(comm, history):
    alpha, steps = 0.4, 200
    problem, eigenvalue = sine_mode(comm, alpha)
    b = np.diff(np.arange(steps + 1) ** (1 - alpha)) * steps**alpha / math.gamma(2 - alpha)
    y = [1.0]
    for n in range(1, steps + 1):
        y.append((b[0] * y[-1] - b[1:n] @ np.diff(y)[::-1]) / (b[0] + eigenvalue))
    times = [0, 1e-9, 0.005, 0.29, 0.2937, 1]
    with pytest.warns(UserWarning, match="t = 0.005"):
        start, *later = norms(problem, times, fd.L1(steps, history=history))
    np.testing.assert_allclose(np.array(later)[[1, 2, 4]] / start, np.take(y, [1, 58, 200]), 1e-11)
    exact = fd.mittag_leffler(-eigenvalue * np.array([1e-9, 0.2937]) ** alpha, alpha)
    np.testing.assert_allclose(np.array(later)[[0, 3]] / start, exact, rtol=5e-3)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "error"), [({}, 1.6e-4), ({"grading": 3}, 2.4e-6), ({"corrected": True}, 4.4e-7)]
)
def test_l1_has_the_errors_of_an_independent_prototype(comm, options, error):
    problem = fd.Problem(fd.mesh.interval(comm, 64), 0.5, 1)
    (u,), (exact,) = (fd.solve(problem, [1], method=m) for m in (fd.L1(1600, **options), None))
    u.x.array[:] -= exact.x.array
    assert l2_norm(u) / l2_norm(exact) == pytest.approx(error, rel=0.05)


@pytest.mark.serial
@pytest.mark.parametrize("grading", [1, 3])
def test_l1_meets_output_times_between_its_steps(comm, grading):
    """The source is switched on just after an output, which must not feel it."""
    source = fd.Separable(lambda t: t > 0.7771, 1)
    problem = fd.Problem(fd.mesh.interval(comm, 4), 0.5, 0, source=source)
    before, after, _ = norms(problem, [0.7771, 0.7772, 1], fd.L1(100, grading=grading))
    assert before == 0 < after


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(fd.L1(20, grading=3, history="exponentials"), marks=pytest.mark.ranks),
        pytest.param(fd.BDF(3, 10), marks=pytest.mark.ranks),
        *(pytest.param(method, marks=pytest.mark.serial) for method in METHODS),
    ],
)
def test_neither_ranks_nor_exponentials_change_the_numbers(comm, method):
    def run(comm, method):
        problem = fd.Problem(
            fd.mesh.square(comm, 4),
            {0.7: 1, 0.3: 2},
            jump,
            diffusivity=lambda x, t: 1 + t * x[1],
            source=[fd.Separable(np.cos, 1), fd.Nonlinear(lambda u, x, t: u - u**3)],
            boundary=fd.Dirichlet(lambda x, t: t * x[0]),
        )
        return norms(problem, [0.456, 1], method)

    alone = run(MPI.COMM_SELF, replace(method, history="full"))
    np.testing.assert_allclose(run(comm, method), alone, rtol=1e-11)


@pytest.mark.ranks
def test_ranks_without_unknowns(comm):
    problem, eigenvalue = sine_mode(comm, 0.5, cells=2)
    for method in (fd.L1(20, grading=3, history="exponentials"), fd.BDF(3, 10)):
        start, end = norms(problem, [0, 1], method)
        assert end / start == pytest.approx(fd.mittag_leffler(-eigenvalue, 0.5), rel=3e-3)


@pytest.mark.parametrize("method", METHODS, ids=IDS)
@pytest.mark.parametrize("end", [pytest.param(1.0, marks=pytest.mark.serial), 1e9])
def test_an_insulated_domain_conserves_mass(comm, method, end):
    problem = fd.Problem(fd.mesh.interval(comm, 200), 0.9, jump, boundary=fd.Neumann(0))
    for u in fd.solve(problem, [0.4567 * end, end], method=method):
        assert integral(u) == pytest.approx(0.5, abs=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize(("grading", "most"), [(1, 1), ("optimal", 12)])
def test_factorisations_are_reused(comm, grading, most):
    problem = fd.Problem(fd.mesh.square(comm, 8), 0.5, jump)
    report = fd.solve(problem, [0.1234, 0.5, 1], method=fd.L1(1000, grading=grading)).report
    assert report.linear_solver == "cholesky" and report.counts["steps"] == 1000
    assert report.counts["setups"] <= most and report.counts["iterations"] < 3500


@pytest.mark.parametrize("grading", [1, "optimal"])
def test_multigrid_gives_what_cholesky_does(comm, grading):
    problem = fd.Problem(fd.mesh.cube(comm, 6), 0.5, jump)
    methods = (
        fd.L1(10, grading=grading, petsc_options={"pc_type": pc}) for pc in ("cholesky", "gamg")
    )
    np.testing.assert_allclose(*(norms(problem, [0.55, 1], m) for m in methods), rtol=1e-10)


@pytest.mark.parametrize("source", [0, fd.Nonlinear(lambda u, x, t: u - u**3)])
def test_a_linear_solver_that_fails_is_reported(comm, source):
    problem = fd.Problem(fd.mesh.square(comm, 8), 0.5, jump, source=source)
    method = fd.L1(5, petsc_options={"pc_type": "jacobi", "ksp_max_it": 1})
    with pytest.raises(fd.SolveError, match="linear solver"):
        fd.solve(problem, [1], method=method)


@pytest.mark.serial
def test_heat_decays_through_hundreds_of_decades(comm):
    problem, eigenvalue = sine_mode(comm, 1)
    start, end, _ = fd.solve(problem, [0, 30, 300], method=fd.L1(1000))
    ratio = end.x.array.max() / start.x.array.max()
    assert ratio == pytest.approx((1 + 0.3 * eigenvalue) ** -100, rel=1e-9, abs=0)


def test_a_negative_reaction_is_followed_or_refused(comm):
    problem, eigenvalue = sine_mode(comm, 0.5)

    def growth(reaction, end, method):
        changed = fd.Problem(problem.domain, 0.5, problem.initial, reaction=reaction)
        start, last = norms(changed, [0, end], method)
        return last / start

    # Diffusion outweighs the first reaction, however long the steps.
    for reaction, end in [(-5, 1e4), (-12, 1)]:
        exact = erfcx((eigenvalue + reaction) * end**0.5)
        assert growth(reaction, end, fd.BDF(4, 100)) == pytest.approx(exact, rel=1e-4)
    with pytest.raises(fd.InputError, match=r"too fast for 10 steps\. Take 640 steps"):
        growth(-20, 1, fd.L1(10))
    with pytest.raises(fd.SolveError, match="outgrows the step"):
        growth(lambda x, t: -100 * t + 0 * x[0], 1, fd.L1(4))


@pytest.mark.serial
@pytest.mark.parametrize(
    "function",
    [lambda u, x, t: u**2, lambda u, x, t: u**3, lambda u, x, t: ufl.exp(u)],
    ids=["square", "cube", "exp"],
)
def test_blow_up_stops_the_run_with_its_time(comm, function):
    mesh, source = fd.mesh.interval(comm, 4), fd.Nonlinear(function)
    problem = fd.Problem(mesh, 1, 1, source=source, boundary=fd.Neumann(0))
    evolution = fd.evolve(problem, [0.2, 2], method=fd.L1(100))
    assert next(evolution)[0] == 0.2
    with pytest.raises(fd.SolveError, match=r"step to t = 0\.\d+ did not converge.*more steps"):
        next(evolution)


def test_a_source_that_leaves_its_domain_stops_the_run(comm):
    source = fd.Nonlinear(lambda u, x, t: ufl.sqrt(u) - 10)
    problem = fd.Problem(fd.mesh.interval(comm, 4), 0.5, 1, source=source, boundary=fd.Neumann(0))
    with pytest.raises(fd.SolveError, match="did not converge"):
        fd.solve(problem, [1], method=fd.L1(3, petsc_options={"snes_max_it": 10}))


@pytest.mark.serial
def test_a_stiff_front_is_carried_over_its_folds(comm):
    """On this coarse mesh the front moves in jumps, at which Newton's method alone stalls."""
    source, insulated = fd.Nonlinear(lambda u, x, t: 100 * (u - u**3)), fd.Neumann(0)
    mesh = fd.mesh.square(comm, 12)
    problem = fd.Problem(
        mesh, 0.5, lambda x: np.tanh(10 * x[0] - 3), source=source, boundary=insulated
    )
    with pytest.raises(fd.SolveError, match="did not converge"):
        fd.solve(problem, [1], method=fd.L1(200, grading=3, petsc_options={"snes_max_it": 50}))
    (u,) = fd.solve(problem, [1], method=fd.L1(200, grading=3))
    assert integral(u) == pytest.approx(0.99788, abs=5e-5)  # from 20,000 steps of Newton alone


@pytest.mark.serial
@pytest.mark.parametrize("scale", [1e-7, 1e5])
def test_units_do_not_matter(comm, scale):
    def decay(scale):
        mesh = fd.mesh.cube(comm, 3)
        mesh.geometry.x[:] *= scale
        source = fd.Nonlinear(lambda u, x, t: -(u**3))
        problem = fd.Problem(mesh, 0.5, 1, diffusivity=scale**2, source=source)
        return norms(problem, [1], fd.L1(20, grading=3)) / scale**1.5

    assert decay(scale) == pytest.approx(decay(1), rel=1e-10)


@pytest.mark.parametrize("start", [0, 1])
def test_steady_states_stay_even_if_unstable(comm, start):
    source = fd.Nonlinear(lambda u, x, t: 100 * (u - u**3))
    mesh = fd.mesh.interval(comm, 4)
    problem = fd.Problem(mesh, 0.5, start, source=source, boundary=fd.Neumann(0))
    assert norms(problem, [1], fd.L1(20))[0] == pytest.approx(start, abs=1e-12)


@pytest.mark.serial
def test_a_history_that_cannot_fit_is_refused_at_once(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 50_000), 0.5, 1)
    with pytest.raises(fd.InputError, match="39,999 GB"):
        fd.evolve(problem, [1], method=fd.L1(10**8, history="full"))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 10**9}, "100,000,000"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": "10"}, "steps must be"),
        ({"grading": 0.5}, "1 or more"),
        ({"grading": "optmal"}, "Did you mean 'optimal'"),
        ({"grading": [2]}, "grading must be"),
        ({"grading": 2, "corrected": True}, "uniform steps"),
        ({"corrected": "yes"}, "true or false"),
        ({"history": "ful"}, "Did you mean 'full'"),
        ({"history": ["full"]}, "history cannot be"),
        ({"history_rtol": 0}, "history_rtol"),
        ({"estimate_error": 1}, "true or false"),
        ({"petsc_options": "gamg"}, "petsc_options"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.L1(**{"steps": 10, **options})


@pytest.mark.serial
@pytest.mark.parametrize("order", [0, 5, 1.5, True, 4])
def test_bad_bdf_order(order):
    with pytest.raises(fd.InputError, match="at least 4 steps" if order == 4 else "order must be"):
        fd.BDF(order, 3)
