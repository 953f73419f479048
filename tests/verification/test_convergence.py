from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import erfcx, gamma

import fracdolfinx as fd
from fracdolfinx.analysis import converge


def family(comm, shape, alpha, initial, mesh="uniform", **options):
    return lambda cells: fd.Problem(shape(comm, cells, family=mesh), alpha, initial, **options)


def errors(study):
    return np.array([[row.l2, row.h1] for row in study.rows])


def sine(x):
    return np.sin(np.pi * x[0])


@pytest.mark.parametrize(
    "reference", [None, "finer", lambda x, t: 3 * erfcx(np.pi**2 * t**0.5) * sine(x)]
)
def test_every_reference_gives_the_closed_form(comm, reference):
    problem_on = family(comm, fd.mesh.interval, 0.5, [sine, lambda x: 2 * sine(x)])
    space = fd.LumpedMass("interpolate")
    study = converge(problem_on, [24, 8, 8], [0, 0.01, 1], space=space, reference=reference)
    assert [(row.cells, row.dofs, row.t) for row in study.rows] == [
        (n, n + 1, t) for n in (8, 24) for t in (0.01, 1)
    ]
    for row in study.rows:
        # u = a sin πx and u_h = b I_h sin πx, whose inner products are known.
        rate = 4 * np.sin(np.pi * row.h / 2) ** 2 / row.h**2
        a, b = erfcx(np.array([np.pi**2, rate]) * row.t**0.5)
        l2 = a**2 - 2 * a * b * rate / np.pi**2 + b**2 * (1 - rate * row.h**2 / 6)
        h1 = (a * np.pi) ** 2 + rate * (b**2 - 2 * a * b)
        assert [row.l2, row.h1] == pytest.approx(np.sqrt([l2, h1]), rel=1e-5)
    assert study.normalized and study.method == "krylov"
    assert np.isnan(study.rows[0].l2_rate)
    assert study.rows[-1][6:8] == pytest.approx((2, 1), abs=0.02)


@pytest.mark.serial
def test_the_time_method_does_not_show_on_a_fine_mesh(comm):
    study = converge(family(comm, fd.mesh.interval, 0.9, 1), [512, 2048], [0.01, 0.1])
    assert [row.l2_rate for row in study.rows[2:]] == pytest.approx([2, 2], abs=2e-3)


@pytest.mark.parametrize(
    ("shape", "mesh", "cells"),
    [
        (fd.mesh.square, "uniform", [4, 8]),
        pytest.param(fd.mesh.square, "perturbed", [3, 7], marks=pytest.mark.serial),
        pytest.param(fd.mesh.cube, "uniform", [2, 4], marks=pytest.mark.serial),
    ],
)
def test_a_finer_mesh_agrees_with_the_series(comm, shape, mesh, cells):
    problem_on = family(comm, shape, 0.6, lambda x: x[0] < 0.4, mesh, source=2, reaction=1)
    series, finer = (converge(problem_on, cells, [0.05], reference=r) for r in (None, "finer"))
    assert "series" in series.reference and "finer" in finer.reference
    assert errors(finer) == pytest.approx(errors(series), rel=1e-3)


@pytest.mark.serial
def test_a_stepping_problem_is_compared_with_the_same_steps(comm):
    # For u = t sin πx.
    source = fd.Separable(lambda t: t**0.5 / gamma(1.5) + (1 + t) * np.pi**2 * t, sine)
    problem_on = family(
        comm, fd.mesh.interval, 0.5, 0, source=source, diffusivity=fd.Signal(lambda t: 1 + t)
    )
    finer, exact = (
        converge(problem_on, [8, 16], [1], method=fd.L1(20), reference=reference)
        for reference in (None, lambda x, t: t * sine(x))
    )
    assert "finer" in finer.reference and not finer.normalized
    assert errors(finer) == pytest.approx(errors(exact), rel=1e-3)


def test_data_outside_l2_give_absolute_errors(comm):
    study = converge(family(comm, fd.mesh.interval, 0.5, lambda x: x[0] ** -0.5), [32, 64], [0.1])
    assert not study.normalized
    assert study.rows[1].l2_rate == pytest.approx(1.9, abs=0.1)


@pytest.mark.ranks
def test_a_dirac_mass_in_2d_on_any_ranks(comm):
    shared, alone = (
        converge(family(c, fd.mesh.square, 0.5, fd.Points([[0.5, 0.5]])), [8, 16], [0.1])
        for c in (comm, MPI.COMM_SELF)
    )
    assert errors(shared) == pytest.approx(errors(alone), rel=1e-8)
    assert not shared.normalized and shared.rows[1].h1 == np.inf
    assert shared.rows[1].l2_rate == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("cells", "times", "reference", "cause"),
    [
        ([], [1], None, "at least one"),
        ([4, 0], [1], None, "cells"),
        ([4, 2.5], [1], None, "cells"),
        ([4], [0], None, "t > 0"),
        ([4], [1], "seris", "series"),
    ],
)
def test_bad_studies_are_refused(comm, cells, times, reference, cause):
    with pytest.raises(fd.InputError, match=cause):
        converge(family(comm, fd.mesh.interval, 0.5, 1), cells, times, reference=reference)


def test_errors_in_a_sphere_with_storage_carry_the_measure(comm):
    """u = E_½(−π²√t/2) sinc(r), whose start has ‖v‖² = 2/π."""

    def exact(x, t):
        return erfcx(np.pi**2 * t**0.5 / 2) * np.sinc(x[0])

    options = {"storage": 2, "coordinates": "spherical", "boundary": fd.Dirichlet(0, on="xmax")}
    problem_on = family(comm, fd.mesh.interval, 0.5, lambda x: np.sinc(x[0]), **options)
    finer, given = (converge(problem_on, [8, 16], [0.1], reference=r) for r in (None, exact))
    assert "finer" in finer.reference and errors(finer) == pytest.approx(errors(given), rel=1e-3)
    assert finer.rows[1][6:8] == pytest.approx((2, 1), abs=0.03)
    (u,), r = fd.solve(problem_on(16), [0.1]), (np.arange(16_000) + 0.5) / 16_000
    gap = fd.analysis.Probes(u.function_space, r[:, None])(u) - exact([r], 0.1)
    assert given.rows[1].l2 == pytest.approx(np.sqrt(np.mean(2 * (np.pi * r * gap) ** 2)), rel=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        {"storage": 2},
        {"velocity": 1},
        {"drift": lambda x: x[0]},
        {"tempering": 1},
        {"coordinates": "cylindrical"},
        {"alpha": lambda x: np.where(x[0] < 0.5, 0.4, 0.9)},
    ],
    ids=lambda terms: next(iter(terms)),
)
def test_the_series_refuses_what_it_does_not_solve(comm, terms):
    def problem_on(cells):
        return fd.Problem(fd.mesh.interval(comm, cells), **{"alpha": 0.5, "initial": sine, **terms})

    with pytest.raises(fd.InputError, match=f"no series .*{next(iter(terms))}"):
        converge(problem_on, [4], [1], reference="series")
    if "coordinates" not in terms:  # u = 0 cannot be held on the axis
        assert converge(problem_on, [16, 32], [1]).rows[1][6:8] == pytest.approx((2, 1), abs=0.03)


def test_the_series_takes_a_distributed_order(comm):
    problem_on = family(comm, fd.mesh.interval, {"density": lambda a: 2 * a}, lambda x: x[0] < 0.4)
    series, finer = (converge(problem_on, [8], [0.1], reference=r) for r in (None, "finer"))
    assert "series" in series.reference and errors(series) == pytest.approx(errors(finer), rel=1e-3)


def test_the_series_takes_an_order_above_one_with_its_rate(comm):
    def mode(beta, t):  # t^(β − 1) E_{3/2,β}(−π² t^(3/2)), by its power series
        k = np.arange(60)
        return t ** (beta - 1) * np.sum((-(np.pi**2) * t**1.5) ** k / gamma(1.5 * k + beta))

    problem_on = family(comm, fd.mesh.interval, 1.5, sine, initial_rate=lambda x: 3 * sine(x))
    references = None, lambda x, t: (mode(1, t) + 3 * mode(2, t)) * sine(x)
    series, given = (converge(problem_on, [16, 32], [0.3], reference=r) for r in references)
    assert "series" in series.reference and errors(series) == pytest.approx(errors(given), rel=1e-5)
    assert series.rows[1][6:8] == pytest.approx((2, 1), abs=0.02)


def test_the_errors_of_species_add_in_squares(comm):
    twins = {"a": fd.Species(initial=sine), "b": fd.Species(initial=lambda x: 2 * sine(x))}
    both = converge(family(comm, fd.mesh.interval, 0.5, None, species=twins), [8], [0.1])
    one = converge(family(comm, fd.mesh.interval, 0.5, sine), [8], [0.1])
    assert errors(both) == pytest.approx(errors(one), rel=1e-4)  # each is divided by its ‖v‖
    assert both.rows[0].linf == pytest.approx(one.rows[0].linf * 2 / 5**0.5, rel=1e-3)
