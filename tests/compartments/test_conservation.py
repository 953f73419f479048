"""In a closed system with one memory the total amount holds, whatever is combined."""

import numpy as np
import pytest

import fracdolfinx as fd

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:.* falls to")]

REGIONS = {
    "core": lambda x: x[0] < 0.25,
    "wall": lambda x: (x[0] > 0.25) & (x[0] < 0.5),
    "rest": lambda x: x[0] > 0.5,
}


def closed_system(comm, seed, is_nonlinear):
    random = np.random.default_rng(seed)

    def size():
        return float(10 ** random.uniform(-1, 1))

    def law():
        return {"partition": size(), "permeance": size() if random.random() < 0.5 else None}

    forth, back, power = size(), size(), 1 + is_nonlinear
    trapping = fd.Nonlinear(lambda u, x, t: forth * u["free"] ** power - back * u["bound"])
    release = fd.Nonlinear(lambda u, x, t: -trapping.function(u, x, t))
    dim = seed % 2 + 1
    return fd.Problem(
        (fd.mesh.interval, fd.mesh.square)[dim - 1](comm, [8, 2][:dim]),
        random.uniform(0.3, 1),
        {"core": 1, "wall": 0.5, "rest": 0.2},
        diffusivity={name: size() for name in REGIONS},
        regions=REGIONS,
        periodic=["y"] * (seed % 4 == 1),
        species={
            "free": {"source": release},
            "bound": {"source": trapping, "diffusivity": seed % 3},
        },
        interface=[fd.Interface(pair, **law()) for pair in (["core", "wall"], ["rest", "wall"])],
        reservoirs={"bath": fd.Reservoir(size(), initial=2)},
        boundary=fd.ReservoirWall("bath", on="xmax", species="free", **law()),
    )


@pytest.mark.parametrize(
    ("seed", "method"),
    [
        *((seed, None) for seed in range(4)),
        (4, fd.Adaptive(1e-3)),
        (5, fd.L1(16)),
        (6, "nonlinear"),
    ],
    ids=str,
)
def test_the_total_amount_holds_to_rounding(comm, seed, method):
    problem = closed_system(comm, seed, method == "nonlinear")
    capacity = problem.reservoirs["bath"].capacity
    observe = [fd.Observation(name, integral=True, species=name) for name in problem.species]
    observe += [
        fd.Observation("bath", reservoir="bath", scale=capacity),
        fd.Observation("passed", outflow="xmax", species="free"),
    ]
    method = fd.Adaptive(1e-3) if method == "nonlinear" else method
    found = fd.solve(problem, [0.5, 2], space=fd.Galerkin(degree=2), method=method, observe=observe)
    values = found.observations
    total = values["free"] + values["bound"] + values["bath"]
    np.testing.assert_allclose(total, 2 * 0.475 + 2 * capacity, rtol=1e-10)
    assert np.ptp(values["bath"]) > 1e-4 * capacity
    np.testing.assert_allclose(
        values["passed"], values["bath"] - 2 * capacity, atol=2e-3 * capacity
    )


def test_a_content_of_rough_data_holds_to_rounding(comm):
    def content(u, x=0, t=0):
        return u + u**3

    mesh = fd.mesh.interval(comm, 8)
    problem = fd.Problem(
        mesh, 1, lambda x: 1 + (x[0] < 0.3), content=fd.Nonlinear(content), boundary=fd.Neumann()
    )
    found = fd.solve(problem, [60], observe=fd.Observation("level", point=0.5)).observations
    assert content(found["level"]) == pytest.approx(0.3 * content(2) + 0.7 * content(1), rel=1e-7)


def test_resistances_round_a_corner_may_have_any_partitions(comm):
    regions = {
        "a": lambda x: x[0] < 0.5,
        "b": lambda x: (x[0] > 0.5) & (x[1] < 0.5),
        "c": lambda x: (x[0] > 0.5) & (x[1] > 0.5),
    }
    interface = [
        fd.Interface(["a", "b"], partition=2),
        fd.Interface(["b", "c"], partition=3),
        fd.Interface(["c", "a"], partition=4, permeance=1),
    ]
    keys = {"regions": regions, "interface": interface, "boundary": fd.Neumann()}
    observe = [fd.Observation(a + b, flux={"between": [a, b]}) for a, b in ("ab", "bc", "ca")]
    observe.append(fd.Observation("total", integral=True))
    problem = fd.Problem(fd.mesh.square(comm, 8), 1, 1, **keys)
    found = fd.solve(problem, [50], observe=observe).observations
    # Such a ring is a pump: in the steady state the same flux passes each border.
    assert found["total"] == pytest.approx(1, rel=1e-10) and found["ca"] > 0.1
    np.testing.assert_allclose([found["ab"], found["bc"]], found["ca"][0], rtol=1e-6)
