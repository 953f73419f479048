"""The transport equation against closed forms and an independent solver's values."""

import json

import mpmath
import numpy as np
import pytest
from scipy import special

import fracdolfinx as fd

CASES = [
    "column_pulse",
    "layers",
    "settling",
    "sphere_release",
    "swirl",
    "two_orders",
    "ultraslow",
    "well_recovery",
]


def observed(problem, times, *observations, degree=2, method=None):
    named = [fd.Observation(str(n), **keys) for n, keys in enumerate(observations)]
    options = {
        "space": fd.Galerkin(degree=degree),
        "method": method,
        "observe": named,
        "fields": False,
    }
    solution = fd.solve(problem, times, **options)
    assert method or solution.report.method["name"] == "krylov"
    return [solution.observations[each.name] for each in named]


def errors(found, expected):
    return np.abs(np.subtract(found, expected)).max() / np.abs(expected).max()


@pytest.mark.ranks
@pytest.mark.parametrize("name", CASES)
def test_the_public_cases_stay_on_the_fast_path(comm, shared, folder, name):
    path = shared / "transport" / f"{name}.toml"
    results = fd.run(fd.io.read_case(comm, path, ["output.fields=false"]), folder)
    assert results.report.method["name"] == "krylov"
    for key, expected in json.loads(path.with_suffix(".json").read_text())["observations"].items():
        assert errors(results.observations[key], expected) < 1e-5, key


def test_theis_drawdown_converges_at_the_order_of_the_elements(comm):
    rate, transmissivity, storativity, well, times = 788, 460, 2e-4, 1e-3, np.geomspace(1e-3, 1, 7)
    exact = special.exp1(10**2 * storativity / (4 * transmissivity * times))
    exact *= rate / (4 * np.pi * transmissivity)

    def error(cells):
        mesh = fd.mesh.interval(comm, cells, bounds=[well, 1e5], expansion=1e8 ** (1 - 1 / cells))
        pump = fd.Neumann(rate / (2 * np.pi * well), on="xmin")
        terms = {"storage": storativity, "diffusivity": transmissivity, "boundary": pump}
        problem = fd.Problem(mesh, 1, 0, coordinates="cylindrical", **terms)
        return errors(observed(problem, times, {"point": 10})[0], exact)

    coarse, fine = error(48), error(96)
    # The point is a vertex, where quadratic elements have order 4.
    assert fine < 2e-5 and np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(("peclet", "cells"), [(10, 200), (1000, 800)])
def test_ogata_banks_front(comm, peclet, cells):
    k, times = 1 / peclet, np.linspace(0.5, 1.5, 21)
    mesh = fd.mesh.interval(comm, cells, bounds=[0, 2 + 40 * k])
    problem = fd.Problem(mesh, 1, 0, velocity=1, diffusivity=k, boundary=fd.Dirichlet(1, on="xmin"))
    behind, ahead = ((1 + sign * times) / np.sqrt(4 * k * times) for sign in (-1, 1))
    exact = (special.erfc(behind) + np.exp(peclet - ahead**2) * special.erfcx(ahead)) / 2
    assert errors(observed(problem, times, {"point": 1}, degree=3)[0], exact) < 1e-6


@pytest.mark.parametrize("coordinates", ["cartesian", "spherical"])
@pytest.mark.parametrize("alpha", [0.6, 1])
def test_release_from_a_slab_and_a_sphere(comm, coordinates, alpha):
    def held(s):
        root = s ** (alpha / 2)
        tanh = mpmath.tanh(root)
        left = tanh / root if coordinates == "cartesian" else 3 * (root / tanh - 1) / root**2
        return (1 - left) / s

    times, area = [0.003, 0.05, 0.4], 1 if coordinates == "cartesian" else 4 * np.pi / 3
    mesh = fd.mesh.interval(comm, 40, expansion=0.05)
    boundary = fd.Dirichlet(0, on="xmax")
    problem = fd.Problem(mesh, alpha, 1, coordinates=coordinates, boundary=boundary)
    mean, flux = observed(problem, times, {"mean": True}, {"flux": "xmax"}, degree=3)
    assert errors(mean, [float(mpmath.invertlaplace(held, t)) for t in times]) < 1e-7
    leaving = [mpmath.invertlaplace(lambda s: s**alpha * (1 / s - held(s)), t) for t in times]
    assert errors(flux, area * np.array(leaving, dtype=float)) < 1e-6


@pytest.mark.ranks
def test_drift_settles_to_a_boltzmann_profile_and_keeps_the_mass(comm):
    def potential(x):
        return 4 * (x[0] - 0.3) ** 2 + x[1]

    drift = [lambda x: -8 * (x[0] - 0.3), -1]
    problem = fd.Problem(fd.mesh.square(comm, 12), 0.9, 1, drift=drift, boundary=fd.Neumann())
    points = np.array([[0.25, 0.5], [0.75, 0], [1, 1]])
    *values, mass = observed(
        problem, [0.1, 1e8], *({"point": point} for point in points), {"integral": True}
    )
    total = np.sqrt(np.pi) / 4 * (special.erf(1.4) + special.erf(0.6)) * (1 - np.exp(-1))
    assert errors(np.array(values)[:, -1], np.exp(-potential(points.T)) / total) < 2e-4
    np.testing.assert_allclose(mass, 1, rtol=1e-8)


def leaky_square(comm, alpha):
    boundary = [
        fd.Inflow(fd.Table([0, 0.25, 0.5], [0, 2, 0.5]), on="xmin"),
        fd.Dirichlet(lambda x: x[0], on="ymin"),
        fd.Robin(3, 1, on="ymax"),
    ]
    terms = {"velocity": [2, 0], "drift": [0, 0.5], "storage": 2.5, "source": 0.7}
    mesh = fd.mesh.square(comm, 6)
    return fd.Problem(mesh, alpha, lambda x: x[0] * (1 + x[1]), boundary=boundary, **terms)


@pytest.mark.ranks
def test_what_leaves_through_all_sides_is_what_the_store_loses(comm):
    """With α = 1/2 and backward Euler's quadrature, the balance holds step by step."""
    steps, sides = 16, [{"flux": side} for side in ("xmin", "xmax", "ymin", "ymax")]
    times, method = np.arange(steps + 1) / steps, fd.BDF(1, steps, single_run=True)
    store = {"integral": True, "scale": 2.5}
    stored, whole, *parts = observed(
        leaky_square(comm, 0.5), times, store, {"flux": True}, *sides, method=method
    )
    weights = special.binom(0.5, np.arange(steps + 1)) * (-1) ** np.arange(steps + 1)
    gained = np.convolve(stored - stored[0], weights)[: steps + 1] * steps**0.5
    np.testing.assert_allclose(np.sum(parts, axis=0)[1:], whole[1:], atol=1e-12)
    np.testing.assert_allclose((gained + whole)[1:], 0.7, atol=1e-9)


def test_the_balance_closes_on_the_fast_path(comm):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times = np.concatenate([[0.6], 0.8 + 0.2 * nodes, [1]])
    store = {"integral": True, "scale": 2.5}
    stored, flux = observed(
        leaky_square(comm, 1), times, store, {"flux": True}, method=fd.Krylov(1e-12)
    )
    assert stored[-1] - stored[0] == pytest.approx(0.2 * weights @ (0.7 - flux[1:-1]), abs=1e-11)


def test_observations_alone_build_no_field(comm, folder, monkeypatch):
    problem = fd.Problem(fd.mesh.interval(comm, 200), 0.5, lambda x: np.sin(np.pi * x[0]))
    monkeypatch.setattr("fracdolfinx.space.discretization.Discretization.function", None)
    times = np.linspace(1e-3, 1, 10_000)
    exact = fd.mittag_leffler(-(np.pi**2) * times**0.5, 0.5)
    assert errors(observed(problem, times, {"point": 0.5})[0], exact) < 1e-8
