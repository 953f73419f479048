"""Random combinations of all terms, with a solution that quadratic elements hold exactly."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special

import fracdolfinx as fd

TIMES = np.array([0.03, 0.4, 2.0])
SHAPES = [(1, "spherical"), (2, "cylindrical"), (2, "cartesian"), (3, "cartesian")]


def of_time(order, rate):
    """The tempered derivative of u = t, from the symbol ((s + λ)^α − λ^α) / s²."""

    def derivative(t):
        untempered = t ** (1 - order) / math.gamma(2 - order)
        return untempered * special.hyp1f1(-order, 2 - order, -rate * t) - rate**order * t

    return derivative if order < 1 else np.ones_like


def manufactured(comm, seed, is_nonlinear=False):
    """A problem whose solution is (1 + t) q(x), its observations, and their values at t = 0."""
    rng = np.random.default_rng(seed)
    dim, coordinates = SHAPES[seed % len(SHAPES)]
    make = (fd.mesh.interval, fd.mesh.square, fd.mesh.cube)[dim - 1]
    mesh = make(comm, [6, 4, 2][dim - 1], bounds=np.squeeze([[0.5, 1.5]] * dim).tolist())
    x, power = ufl.SpatialCoordinate(mesh), {"spherical": 2, "cylindrical": 1}.get(coordinates, 0)

    def linear(least):
        return least + sum(float(rng.random()) * x[axis] for axis in range(dim))

    def div(vector):
        return ufl.div(x[0] ** power * vector) / x[0] ** power

    q, storage, k, c, weight = linear(1) * linear(0), linear(1), linear(1), linear(-1), linear(0)
    w, d = (ufl.as_vector([linear(least) for _ in range(dim)]) for least in (0.5, -1))
    (low, high), other, rate = np.sort(rng.uniform(0.2, 1, 2)), 1.0, rng.choice([0, 1.5])
    is_left, n = ufl.conditional(x[0] < 1, 1.0, 0.0), ufl.FacetNormal(mesh)
    orders = [lambda x: np.where(x[0] < 1, low, high), other]
    shares = [(low, is_left), (high, 1 - is_left), (other, weight)]
    source = [fd.Separable(of_time(order, rate), storage * share * q) for order, share in shares]
    flux, growth = k * ufl.grad(q) - d * q, fd.Signal(lambda t: 1 + t)
    source.append(fd.Separable(growth, ufl.dot(w, ufl.grad(q)) - div(flux) + c * q))
    inward, speed = ufl.dot(flux, n), -ufl.dot(w, n)
    conditions = [
        lambda on: fd.Dirichlet(fd.Separable(growth, q), on=on),
        lambda on: fd.Neumann(fd.Separable(growth, inward), on=on),
        lambda on: fd.Robin(k, fd.Separable(growth, inward + k * q), on=on),
        lambda on: fd.Inflow(fd.Separable(growth, inward / speed + q), on=on),
    ]
    sides = [f"{axis}{end}" for axis in "xyz"[:dim] for end in ("min", "max")]
    boundary = [conditions[rng.integers(4 if "min" in on else 3)](on) for on in sides]
    if is_nonlinear:
        source.append(fd.Nonlinear(lambda u, x, t: ((1 + t) * q) ** 2 - u**2))
    terms = {"storage": storage, "diffusivity": k, "reaction": c, "velocity": w, "drift": d}
    problem = fd.Problem(
        mesh,
        {"orders": orders, "weights": [1, weight]},
        q,
        source=source,
        boundary=boundary,
        tempering=rate,
        coordinates=coordinates,
        **terms,
    )
    measure = [1, 2 * np.pi, 4 * np.pi][power] * x[0] ** power
    integrals = {"integral": q * measure * ufl.dx, "flux": (-speed * q - inward) * measure * ufl.ds}
    return problem, {
        kind: comm.allreduce(fem.assemble_scalar(fem.form(form)))
        for kind, form in integrals.items()
    }


@pytest.mark.parametrize(
    ("seed", "method"),
    [
        (0, "krylov"),
        pytest.param(1, "krylov", marks=pytest.mark.ranks),
        (6, "krylov"),
        (4, "adaptive"),
    ],
)
@pytest.mark.filterwarnings("ignore:The velocity")  # any velocity suits a manufactured solution
def test_the_manufactured_solution_is_found(comm, seed, method):
    problem, expected = manufactured(comm, seed, is_nonlinear=method == "adaptive")
    observe = [fd.Observation(kind, **{kind: True}) for kind in expected]
    solution = fd.solve(problem, TIMES, space=fd.Galerkin(degree=2), observe=observe)
    assert solution.report.method["name"] == method
    rtol = 1e-7 if method == "krylov" else 1e-4
    for kind, value in expected.items():
        np.testing.assert_allclose(solution.observations[kind], value * (1 + TIMES), rtol=rtol)
