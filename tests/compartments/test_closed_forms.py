"""Interfaces, reservoirs, species and contents, against solutions that share no code with them."""

import mpmath
import numpy as np
import pytest
import ufl

import fracdolfinx as fd

pytestmark = pytest.mark.ranks

QUARTIC = fd.Galerkin(degree=4)


def inverse(transform, times):
    return [float(mpmath.invertlaplace(transform, t)) for t in times]


def observed(problem, times, space=QUARTIC, method=None, **observations):
    observe = [fd.Observation(name, **keys) for name, keys in observations.items()]
    solution = fd.solve(problem, times, space=space, method=method, observe=observe, fields=False)
    return solution.observations | {"method": solution.report.method["name"]}


def layers(*edges):
    return {
        name: lambda x, a=a, b=b: (a < x[0]) & (x[0] < b)
        for name, a, b in zip("abcd", edges, edges[1:], strict=False)
    }


def test_the_slug_test_of_cooper_bredehoeft_and_papadopulos(comm):
    radius, casing, storage, transmissivity, times = 0.1, 0.05, 1e-3, 2.0, [1e-4, 2e-3, 5e-2]

    def level(s):
        q = radius * mpmath.sqrt(s * storage / transmissivity)
        return 1 / (
            s + 2 * transmissivity * q * mpmath.besselk(1, q) / mpmath.besselk(0, q) / casing**2
        )

    problem = fd.Problem(
        fd.mesh.interval(comm, 40, bounds=[radius, 200], expansion=2000),
        1,
        0,
        storage=storage,
        diffusivity=transmissivity,
        coordinates="cylindrical",
        reservoirs={"well": fd.Reservoir(np.pi * casing**2, initial=1)},
        boundary=fd.ReservoirWall("well", on="xmin"),
    )
    found = observed(problem, times, level={"reservoir": "well"})
    np.testing.assert_allclose(found["level"], inverse(level, times), rtol=2e-6)


@pytest.mark.parametrize("method", [None, fd.Adaptive(), fd.BDF(3, 200)], ids=str)
def test_uptake_by_a_sphere_from_a_limited_bath(comm, method):
    volume, partition, times = 6.0, 2.5, [0.1, 0.5]

    def bath(s):
        q = mpmath.sqrt(s**0.7)
        taken = 4 * mpmath.pi * partition * (q * mpmath.coth(q) - 1) / q**2
        return volume / (s * (volume + taken))

    problem = fd.Problem(
        fd.mesh.interval(comm, 16),
        0.7,
        0,
        coordinates="spherical",
        reservoirs={"bath": {"capacity": volume, "initial": 1}},
        boundary=fd.ReservoirWall("bath", on="xmax", partition=partition),
    )
    found = observed(
        problem,
        times,
        method=method,
        bath={"reservoir": "bath"},
        falling={"reservoir": "bath", "rate": True, "scale": -1, "offset": 1},
        left={"outflow": "xmax"},
    )
    expected = np.array(inverse(bath, times))
    np.testing.assert_allclose(found["bath"], expected, rtol=1e-5)
    np.testing.assert_allclose(found["left"], volume * (expected - 1), rtol=1e-5)
    np.testing.assert_allclose(
        found["falling"], inverse(lambda s: 1 - s * bath(s), times), rtol=1e-3
    )


@pytest.mark.parametrize(("dim", "permeance"), [(1, None), (1, 3.0), (2, 3.0), (3, None), (3, 3.0)])
def test_the_time_lag_of_a_laminate(comm, dim, permeance):
    # With the resistance R(x) from the inlet, the lag is ∫ K R (R_total − R) dx / R_total.
    k, partition = {"a": 1.0, "b": 0.2}, 4.0
    film = 1 / permeance if permeance else 0
    first, second = 0.5 / k["a"], 0.5 / (partition * k["b"])
    whole = first + film + second

    def moment(low, high):
        return 0.5 * (whole * (low + high) / 2 - (low**2 + low * high + high**2) / 3)

    lag = (moment(0, first) + partition * moment(first + film, whole)) / whole
    shape = (fd.mesh.interval, fd.mesh.square, fd.mesh.cube)[dim - 1]
    problem = fd.Problem(
        shape(comm, [4, 2, 1][:dim]),
        1,
        0,
        diffusivity=k,
        regions=layers(0, 0.5, 1),
        interface=fd.Interface(["a", "b"], partition=partition, permeance=permeance),
        boundary=[fd.Dirichlet(1, on="xmin"), fd.Dirichlet(0, on="xmax")],
    )
    found = observed(
        problem,
        [40],
        fd.Galerkin(degree=3),
        passed={"outflow": "xmax"},
        across={"flux": {"between": ["a", "b"]}},
        back={"flux": {"between": ["b", "a"]}},
    )
    assert 40 - whole * found["passed"] == pytest.approx(lag, rel=1e-5)
    np.testing.assert_allclose([found["across"], -found["back"]], 1 / whole, rtol=1e-6)


def test_batemans_chain(comm):
    first, second, times = 1.5, 0.4, np.array([0.3, 2, 9])
    species = {
        "parent": fd.Species(initial=1, reaction=first),
        "daughter": {"source": fd.Nonlinear(lambda u, x, t: first * u["parent"] - second * u["u"])},
        "stable": {
            "source": fd.Nonlinear(lambda u, x, t: second * u["daughter"]),
            "diffusivity": 0,
        },
    }
    problem = fd.Problem(fd.mesh.square(comm, 3), 0.8, 0, species=species, boundary=fd.Neumann())
    found = observed(
        problem, times, fd.Galerkin(), **{n: {"mean": True, "species": n} for n in species}
    )
    parent, other = (fd.mittag_leffler(-rate * times**0.8, 0.8) for rate in (first, second))
    daughter = first * (other - parent) / (first - second)
    assert found["method"] == "krylov"
    for name, expected in zip(species, (parent, daughter, 1 - parent - daughter), strict=True):
        np.testing.assert_allclose(found[name], expected, atol=1e-7)


def test_species_that_feed_each_other_in_a_ring_oscillate(comm):
    names, times = ["a", "b", "c"], np.array([0.2, 0.7, 2.0])
    species = {
        name: {
            "source": fd.Nonlinear(lambda u, x, t, i=i: 5 * (u[names[i - 1]] - u["u"])),
            "initial": int(i == 0),
        }
        for i, name in enumerate(names)
    }
    problem = fd.Problem(fd.mesh.interval(comm, 4), 1, species=species, periodic="x")
    found = observed(problem, times, fd.Galerkin(), a={"point": 0.3, "species": "a"})
    expected = (1 + 2 * np.exp(-7.5 * times) * np.cos(2.5 * np.sqrt(3) * times)) / 3
    np.testing.assert_allclose(found["a"], expected, atol=1e-7)


@pytest.mark.parametrize("permeance", [None, 2.0])
def test_a_flow_carries_its_total_flux_across_an_interface(comm, permeance):
    # In the steady state w u − k u′ is the inflow throughout, so u = 1 beyond the interface.
    problem = fd.Problem(
        fd.mesh.interval(comm, 8),
        1,
        0,
        velocity=1,
        diffusivity=0.5,
        regions=layers(0, 0.5, 1),
        interface=fd.Interface(["a", "b"], partition=0.25, permeance=permeance),
        boundary=fd.Inflow(1, on="xmin"),
    )
    found = observed(
        problem,
        [200],
        inlet={"point": 0},
        outlet={"point": 1},
        across={"flux": {"between": ["a", "b"]}},
    )
    before = 4 + (1 / permeance if permeance else 0)
    expected = [1 + (before - 1) * np.exp(-1), 1, 1]
    np.testing.assert_allclose(
        [found[n][0] for n in ("inlet", "outlet", "across")], expected, rtol=1e-6
    )


def test_the_flux_between_two_regions_needs_no_interface(comm):
    def start(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problem = fd.Problem(fd.mesh.square(comm, 8), 0.5, start, regions=layers(0, 0.25, 1))
    found = observed(problem, [0.1], across={"flux": {"between": ["b", "a"]}})
    amplitude = fd.mittag_leffler(-2 * np.pi**2 * 0.1**0.5, 0.5)
    assert found["across"] == pytest.approx(np.sqrt(2) * amplitude, rel=1e-3)


def test_an_interface_holds_across_periodic_sides_and_between_unnamed_layers(comm):
    keys = {"interface": fd.Interface(["a", "b"], partition=3), "boundary": fd.Neumann()}
    mesh, points = fd.mesh.interval(comm, 8), {"left": {"point": 0.01}, "right": {"point": 0.99}}
    ring = fd.Problem(mesh, 1, 1, regions=layers(0, 0.5, 1), periodic="x", **keys)
    row = fd.Problem(mesh, 1, 1, regions=layers(0.25, 0.5, 0.75), **keys)
    for problem in (ring, row):
        found = observed(problem, [20], **points)
        np.testing.assert_allclose([found["left"], found["right"]], [[0.5], [1.5]], rtol=1e-7)


def test_species_with_partitions_of_their_own_in_a_coated_sphere(comm):
    partitions = {"drug": 5.0, "salt": 0.2}
    problem = fd.Problem(
        fd.mesh.interval(comm, 8),
        1,
        {"a": 1, "b": 0},
        coordinates="spherical",
        regions=layers(0, 0.5, 1),
        species={"drug": {}, "salt": {"diffusivity": 3}},
        interface=[
            fd.Interface(["a", "b"], partition=5, species="drug"),
            fd.Interface(["b", "a"], partition=5, permeance=4, species="salt"),
        ],
        boundary=fd.Neumann(),
    )
    found = observed(problem, [30], **{name: {"mean": "a", "species": name} for name in partitions})
    for name, partition in partitions.items():
        assert found[name] == pytest.approx(1 / (1 + 7 * partition), rel=1e-7)


@pytest.mark.parametrize(
    "space", [fd.Galerkin(degree=2), fd.LumpedMass()], ids=["galerkin", "lumped"]
)
def test_competing_isotherms_store_what_the_sources_bring(comm, space):
    def langmuir(u, x, t):
        return u["u"] + 3 * u["u"] / (1 + u["a"] + 2 * u["b"])

    problem = fd.Problem(
        fd.mesh.interval(comm, 3),
        0.5,
        content=fd.Nonlinear(langmuir),
        species={"a": {"initial": 1, "source": 2}, "b": {"initial": 0.5}},
        boundary=fd.Neumann(),
    )
    found = observed(
        problem, [0.8], space, **{name: {"mean": True, "species": name} for name in "ab"}
    )
    u = {name: found[name][0] for name in "ab"}
    amounts = [langmuir(u | {"u": u[name]}, 0, 0) for name in "ab"]
    np.testing.assert_allclose(amounts, [2 + 4 * np.sqrt(0.8 / np.pi), 1], rtol=2e-5)


def test_a_content_converges_to_a_manufactured_solution_with_its_flux(comm):
    # With θ = u² and u = √(1 + t) (1 + x), the memory acts on (1 + t)(1 + x)².
    mesh = fd.mesh.interval(comm, 4)
    x, t = ufl.SpatialCoordinate(mesh)[0], fd.Time(mesh)
    problem = fd.Problem(
        mesh,
        0.5,
        1 + x,
        content=fd.Nonlinear(lambda u, x, t: u**2),
        source=fd.Separable(lambda t: 2 * np.sqrt(t / np.pi), (1 + x) ** 2),
        boundary=fd.Dirichlet(ufl.sqrt(1 + t) * (1 + x)),
    )
    found = observed(problem, [0.5, 3], fd.Galerkin(), middle={"point": 0.5}, out={"flux": "xmin"})
    np.testing.assert_allclose(found["middle"], 1.5 * np.sqrt([1.5, 4]), rtol=1e-5)
    np.testing.assert_allclose(found["out"], np.sqrt([1.5, 4]), rtol=1e-4)


def test_freundlichs_isotherm_fills_from_nothing(comm):
    content = fd.Nonlinear(lambda u, x, t: u + 2 * u**0.6)
    problem = fd.Problem(
        fd.mesh.interval(comm, 3), 1, 0, content=content, source=1, boundary=fd.Neumann()
    )
    u = observed(problem, [0.1, 3], fd.Galerkin(), mean={"mean": True})["mean"]
    np.testing.assert_allclose(u + 2 * u**0.6, [0.1, 3], rtol=2e-5)


def test_a_linear_content_is_a_storage(comm):
    keys = {
        "domain": fd.mesh.interval(comm, 8),
        "alpha": 0.5,
        "initial": lambda x: np.sin(np.pi * x[0]),
    }
    problem = fd.Problem(**keys, content=fd.Nonlinear(lambda u, x, t: u + 2 * u))
    found = observed(problem, [1], middle={"point": 0.5})
    assert found["method"] == "krylov"
    assert found["middle"] == pytest.approx(fd.mittag_leffler(-(np.pi**2) / 3, 0.5), rel=1e-6)


def test_a_reservoir_has_its_own_memory_source_and_reaction(comm):
    tank = fd.Reservoir(2, initial=1, reaction=3, source=[1, np.cos], alpha=1)
    problem = fd.Problem(
        fd.mesh.interval(comm, 8),
        0.5,
        0,
        reservoirs={"tank": tank},
        boundary=[
            fd.ReservoirWall("tank", on="xmin", partition=2, permeance=4),
            fd.Dirichlet(on="xmax"),
        ],
    )

    def value(s):
        q = s**0.25
        return (2 + 1 / s + s / (s**2 + 1)) / (2 * s + 3 + 1 / (1 / 4 + mpmath.tanh(q) / (2 * q)))

    found = observed(problem, [0.1, 1], tank={"reservoir": "tank"})
    np.testing.assert_allclose(found["tank"], inverse(value, [0.1, 1]), rtol=1e-6)
