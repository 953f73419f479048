"""The series and the errors against it, checked by plain sine series and closed forms."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from pymittagleffler import mittag_leffler
from scipy.special import erfcx, gamma, j1

import fracdolfinx as fd
from fracdolfinx.analysis import ExactSolution, error_norms, h1_seminorm, l2_norm

SHAPES = {1: fd.mesh.interval, 2: fd.mesh.square, 3: fd.mesh.cube}
ROOT2 = np.sqrt(2)


def by_signs(transform, omega):
    """(v, Π √2 sin ωᵢxᵢ) from the Fourier transform ∫ v exp(i ω·x) dx."""
    signs = itertools.product((1, -1), repeat=len(omega))
    terms = (np.prod(s) * transform([a * w for a, w in zip(s, omega, strict=True)]) for s in signs)
    return (sum(terms) / (ROOT2 * 1j) ** len(omega)).real


def sine_errors(u, cells, alpha, t, coefficients, modes, tail_order=None):
    """‖u − u_h‖² = ‖u‖² − 2(u, u_h) + ‖u_h‖² for P1 on the uniform mesh, and likewise in H¹.

    A hat function there is a box spline, whose Fourier transform is a product of sincs.
    """
    space, dim = u.function_space, u.function_space.mesh.topology.dim
    own = space.dofmap.index_map.size_local
    nodes = np.rint(space.tabulate_dof_coordinates()[:own, :dim] * cells).astype(int)
    values = np.zeros((cells + 1,) * dim)
    values[*nodes.T] = u.x.array[:own]
    values = space.mesh.comm.allreduce(values)

    def transform(omega):
        total = values
        for w in omega:
            total = np.tensordot(total, np.exp(1j * np.outer(range(cells + 1), w) / cells), (0, 0))
        sincs = [np.sinc(w / (2 * np.pi * cells)) for w in [*omega, sum(omega)]]
        return total * functools.reduce(np.multiply, sincs) / cells**dim

    omega = np.ix_(*[np.pi * np.arange(1, modes + 1)] * dim)
    rates = sum(w**2 for w in omega)
    if alpha == 0.5:
        decay = erfcx(rates * t**alpha)
    else:
        distinct, where = np.unique(rates.round(6), return_inverse=True)
        decay = mittag_leffler(-distinct * t**alpha, alpha, 1.0).real[where]
    exact = coefficients(omega) * decay
    terms = exact * (exact - 2 * by_signs(transform, omega))
    l2 = terms.sum()
    if tail_order:  # Richardson, for the slow tail of a Dirac mass
        l2 += (l2 - terms[*[slice(modes // 2)] * dim].sum()) / (2**tail_order - 1)
    return np.sqrt([l2 + l2_norm(u) ** 2, abs(np.sum(rates * terms) + h1_seminorm(u) ** 2)])


def box(*ends):
    """The indicator of [0, a] × [0, b] × …"""

    def coefficients(omega):
        factors = (ROOT2 * (1 - np.cos(a * w)) / w for a, w in zip(ends, omega, strict=True))
        return functools.reduce(np.multiply, factors)

    return lambda x: np.all(ends > x[: len(ends)].T, axis=1), coefficients


def radial(centre, data, spectrum):
    def transform(omega):
        phase = sum(c * w for c, w in zip(centre, omega, strict=True))
        return np.exp(1j * phase) * spectrum(np.sqrt(sum(w**2 for w in omega)))

    def initial(x):
        return data(np.linalg.norm(x[: len(centre)].T - centre, axis=1))

    return initial, functools.partial(by_signs, transform)


def triangle(omega):
    """The sine coefficients of the indicator of x + y < 1."""
    j, k = (np.rint(w / np.pi) for w in omega)
    odd = (j + k) % 2
    with np.errstate(all="ignore"):
        mixed = np.where(odd, 2 * j / (j**2 - k**2), 0)
    return 2 / (np.pi**2 * k) * ((1 - (-1) ** j) / j - (-1) ** k * mixed)


DISC = radial([0.45, 0.6], lambda r: r < 0.3, lambda k: 0.6 * np.pi * j1(0.3 * k) / k)
BALL = radial(
    [0.45, 0.6, 0.5],
    lambda r: r < 0.3,
    lambda k: 4 * np.pi * (np.sin(0.3 * k) - 0.3 * k * np.cos(0.3 * k)) / k**3,
)
BELL = radial(
    [0.45, 0.6, 0.5],
    lambda r: np.exp(-100 * r**2),
    lambda k: (np.pi / 100) ** 1.5 * np.exp(-(k**2) / 400),
)
slow = functools.partial(pytest.param, marks=pytest.mark.serial)


@pytest.mark.parametrize(
    ("dim", "cells", "alpha", "t", "data", "modes"),
    [
        (1, 16, 0.1, 3.0, box(1 / np.pi), 4096),
        (1, 8, 0.95, 1e-5, box(1 / np.pi), 2**15),
        (1, 32, 1.0, 1e-3, box(0.7), 512),
        pytest.param(2, 12, 0.5, 1e-3, box(1 / np.pi, 0.6), 512, marks=pytest.mark.ranks),
        slow(2, 8, 0.9, 1e-3, (lambda x: x[0] + x[1] < 1, triangle), 400),
        slow(2, 96, 0.5, 0.01, DISC, 1024),
        slow(3, 6, 0.5, 0.01, box(0.5, 1, 0.3), 96),
        slow(3, 6, 0.5, 1e-3, BELL, 48),
        slow(3, 4, 0.5, 0.1, BALL, 64),
    ],
)
@pytest.mark.filterwarnings("ignore:u falls to")
def test_errors_match_a_long_sine_series(comm, dim, cells, alpha, t, data, modes):
    problem = fd.Problem(SHAPES[dim](comm, cells), alpha, data[0])
    u = fd.solve(problem, [t], space=fd.LumpedMass("interpolate" if dim == 3 else "l2"))[0]
    errors = error_norms(u, ExactSolution(problem), t)
    expected = sine_errors(u, cells, alpha, t, data[1], modes)
    assert [errors.l2, errors.h1] == pytest.approx(expected, rel=2e-4)
    assert errors.l2_reference < 0.03 * errors.l2 and errors.h1_reference < 0.03 * errors.h1


@pytest.mark.parametrize(
    ("point", "cells", "modes"),
    [([0.3], 16, 2**14), ([0.5, 0.5], 8, 768), slow([0.3, 0.41], 8, 768), slow([0.5] * 3, 4, 128)],
)
def test_errors_for_a_dirac_mass(comm, point, cells, modes):
    dim = len(point)
    problem = fd.Problem(SHAPES[dim](comm, cells), 0.5, fd.Points([point], [2]))
    u = fd.solve(problem, [0.01])[0]
    errors = error_norms(u, ExactSolution(problem), 0.01)

    def coefficients(omega):
        factors = (ROOT2 * np.sin(x * w) for x, w in zip(point, omega, strict=True))
        return 2 * functools.reduce(np.multiply, factors)

    l2, h1 = sine_errors(u, cells, 0.5, 0.01, coefficients, modes, tail_order=4 - dim)
    assert errors.l2 == pytest.approx(l2, rel=5e-4)
    assert errors.h1 == (pytest.approx(h1, rel=1e-3) if dim == 1 else np.inf)


def test_a_layer_far_thinner_than_the_cells_is_found(comm):
    # Heat: a wall contributes 1/√(2πt) to ‖∇u‖², and an inner jump half of that.
    problem, t = fd.Problem(fd.mesh.interval(comm, 4), 1, lambda x: x[0] < 1 / np.pi), 1e-11
    zero = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    errors = error_norms(zero, ExactSolution(problem), t)
    assert errors.h1 == pytest.approx(np.sqrt(1.5 / np.sqrt(2 * np.pi * t)), rel=1e-4)


@pytest.mark.serial
def test_a_tail_that_cannot_be_controlled_is_reported(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 4), 0.99, 1)
    zero = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    exact = ExactSolution(problem)
    with pytest.warns(UserWarning, match="may be off"):
        error_norms(zero, exact, 1e-18)
    with pytest.warns(UserWarning, match="misses rtol"):
        exact.at(1e-18)


def test_the_heat_equation_smooths_a_dirac_mass(comm):
    problem, t = fd.Problem(fd.mesh.square(comm, 2), 1, fd.Points([[0.4, 0.55]])), 1e-4
    u = ExactSolution(problem).at(t)
    assert u(np.array([[0.41], [0.55], [0]])) == pytest.approx(np.exp(-0.25) / (4 * np.pi * t))
    assert u.h1_seminorm == pytest.approx(1 / np.sqrt(16 * np.pi * t**2), rel=1e-6)


def test_a_manufactured_solution_with_everything(comm):
    """u = (1 + t²) sin πx sin 2πy, with two orders, anisotropy, a negative reaction and UFL."""
    domain = fd.mesh.square(comm, 2)
    x, rate = ufl.SpatialCoordinate(domain), np.pi**2 * (3 + 4 * 0.5) - 40
    shape = fem.Constant(domain, 1.0) * ufl.sin(np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])
    varying = fd.Separable(lambda t: 4 * t + 2 * t**1.7 / gamma(2.7) + rate * t**2, shape)
    problem = fd.Problem(
        domain,
        {1: 2, 0.3: 1},
        shape,
        source=[rate * shape, varying],
        diffusivity=[[3, 0], [0, 0.5]],
        reaction=-40,
    )
    points = np.random.default_rng(0).random((3, 20))
    expected = 1.49 * np.sin(np.pi * points[0]) * np.sin(2 * np.pi * points[1])
    assert ExactSolution(problem).at(0.7)(points) == pytest.approx(expected, abs=1e-8)


def test_a_point_source_tends_to_greens_function(comm):
    problem = fd.Problem(fd.mesh.interval(comm, 2), 1, 0, source=fd.Points([[0.3]], [2]))
    x = np.linspace(0, 1, 12)[None]
    expected = 2 * np.minimum(0.7 * x[0], 0.3 * (1 - x[0]))
    assert ExactSolution(problem).at(10)(x) == pytest.approx(expected, abs=1e-10)


def test_a_box_with_no_flux_has_cosines(comm):
    problem = fd.Problem(
        fd.mesh.square(comm, 2), 0.5, lambda x: np.cos(np.pi * x[1]), source=3, boundary=[]
    )
    x = np.random.default_rng(1).random((3, 10))
    expected = erfcx(0.2 * np.pi**2) * np.cos(np.pi * x[1]) + 3 * 0.2 * 2 / np.sqrt(np.pi)
    assert ExactSolution(problem).at(0.04)(x) == pytest.approx(expected, abs=1e-9)


@pytest.mark.ranks
def test_a_function_as_initial_data(comm):
    domain = fd.mesh.square(comm, 3, family="perturbed")
    v = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    v.interpolate(formula := lambda x: x[0] * x[1] + 1)
    x = np.random.default_rng(2).random((3, 10))
    first, second = (ExactSolution(fd.Problem(domain, 0.4, d)).at(0.1)(x) for d in (v, formula))
    assert first == pytest.approx(second, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"diffusivity": lambda x: 1 + x[0]}, "plain numbers"),
        ({"diffusivity": [[2, 1], [1, 2]]}, "not diagonal"),
        ({"diffusivity": -1}, "positive"),
        ({"boundary": fd.Dirichlet(1)}, "boundary"),
        ({"boundary": fd.Dirichlet(0, on=lambda x: x[0] == 0)}, "boundary"),
        ({"source": lambda x, t: np.sin(x[0] * t)}, "source"),
        ({"source": fd.Nonlinear(lambda u, x, t: u)}, "source"),
        ({"source": fd.Points([[0.5, 1.5]])}, "outside"),
    ],
)
def test_problems_without_a_series_are_refused(comm, options, cause):
    with pytest.raises(fd.InputError, match=cause):
        ExactSolution(fd.Problem(fd.mesh.square(comm, 3), 0.5, 1, **options))


def test_other_domains_and_time_zero_are_refused(comm):
    with pytest.raises(fd.InputError, match="unit interval"):
        ExactSolution(fd.Problem(create_rectangle(comm, [[0, 0], [1, 0.5]], [4, 4]), 0.5, 1))
    with pytest.raises(fd.InputError, match="t > 0"):
        ExactSolution(fd.Problem(fd.mesh.interval(MPI.COMM_SELF, 4), 0.5, 1)).at(0)
