"""Thin layers and narrow peaks, against their integrals in closed form."""

import json
import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfc

import fracdolfinx as fd
from fracdolfinx.space.assembly.loads import load_vector
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.boxes import gauss, slabs
from fracdolfinx.space.quadrature.pieces import Pieces

ROOT_PI, P = np.sqrt(np.pi), np.array([[0.3137], [0.4721], [0.0]])


def moments(mesh, data):
    """∫f and the height of its centre, from the load vector."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    load = load_vector(space, Field(mesh, data, "source"))
    y = space.tabulate_dof_coordinates()[: len(load), 1]
    mass, first = mesh.comm.allreduce(np.array([load.sum(), load @ y]))
    return mass, first / mass


def bell(a):
    return np.exp(-(a**2))


def radius(x):
    return np.linalg.norm(x - P, axis=0)


def lorentzian_moments(w):
    mass = np.arctan(0.37 / w) + np.arctan(0.63 / w)
    return mass, 0.37 + w / 2 * np.log((0.63**2 + w**2) / (0.37**2 + w**2)) / mass


# For a width w: the data, their integral over the unit square, and the height of their centre.
SHAPES = {
    "wall": lambda w: (lambda x: np.exp((x[1] - 1) / w), w, 1 - w),
    "oblique": lambda w: (lambda x: bell((x[0] + x[1] / 2 - 0.8) / w), w * ROOT_PI, 0.5),
    "cusp": lambda w: (lambda x: np.exp(-abs(x[1] - 0.37) / w), 2 * w, 0.37),
    "strip": lambda w: (lambda x: abs(x[1] - 0.37) < w, 2 * w, 0.37),
    "sech": lambda w: (lambda x: 1 - np.tanh((x[1] - 0.37) / w) ** 2, 2 * w, 0.37),
    "lorentzian": lambda w: (lambda x: w / ((x[1] - 0.37) ** 2 + w**2), *lorentzian_moments(w)),
    "peak": lambda w: (lambda x: bell(radius(x) / w), np.pi * w**2, P[1, 0]),
    "product": lambda w: (
        lambda x: bell((x[0] - 0.7) / w) * bell((x[1] - 0.2) / (3 * w)),
        3 * np.pi * w**2,
        0.2,
    ),
    "ring": lambda w: (lambda x: bell((radius(x) - 0.2) / w), 0.4 * np.pi**1.5 * w, P[1, 0]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_layers_and_peaks_of_any_width(comm, shape):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    for low, cell_type in ((-3.5, "triangle"), (-5, "triangle"), (-4, "quadrilateral")):
        data, mass, centre = SHAPES[shape](10 ** rng.uniform(low, low + 1.3))
        family = "perturbed" if cell_type == "triangle" else "alternating"
        mesh = fd.mesh.square(comm, int(rng.integers(3, 60)), family=family, cell_type=cell_type)
        assert moments(mesh, data) == pytest.approx((mass, centre), rel=1e-6, abs=0)


@pytest.mark.ranks
def test_a_narrow_beam_absorbed_in_a_thin_layer(comm):
    def beam(x):
        return np.exp(-((x[0] - 0.31) ** 2 + (x[1] - 0.47) ** 2) / 1e-6) * np.exp(-x[2] / 1e-6)

    found = moments(fd.mesh.cube(comm, 3), beam)
    assert found == pytest.approx((np.pi * 1e-12, 0.47), rel=1e-6, abs=0)


def test_a_layer_in_ufl_on_a_background_in_3d(comm):
    mesh = fd.mesh.cube(comm, 10, family="perturbed")
    y = ufl.SpatialCoordinate(mesh)[1]
    assert moments(mesh, y + ufl.exp(-y / 1e-6) / 1e-6) == pytest.approx(
        (1.5, (1 / 3 + 1e-6) / 1.5)
    )


def test_an_exponential_that_is_used_twice(comm):
    def data(x):
        layer = bell((x[1] - 0.37) / 1e-5)
        return layer * bell((x[0] - 0.5) / 1e-3) + layer

    expected = 1e-5 * ROOT_PI * (1 + 1e-3 * ROOT_PI)
    assert moments(fd.mesh.square(comm, 8), data)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.ranks
def test_a_narrow_flux_and_a_layer_of_storage(comm):
    """What enters is 1 a unit of time. It spreads at once, over a storage of 2 in all."""
    inlet = fd.Neumann(lambda x: bell((x[0] - 0.3137) / 1e-6) / (1e-6 * ROOT_PI), on="ymin")
    problem = fd.Problem(
        fd.mesh.square(comm, 8),
        1,
        0,
        diffusivity=1e7,
        storage=lambda x: 1 + np.exp(-x[0] / 1e-5) / 1e-5,
        boundary=inlet,
    )
    (u,) = fd.solve(problem, [1])
    assert u.x.array == pytest.approx(0.5, rel=2e-6)


@pytest.mark.parametrize("name", ["space_thin_layer", "space_thinner_layer"])
def test_the_public_cases(comm, shared, name):
    (expected,) = json.loads((shared / "faults" / f"{name}.json").read_text())["integral"]
    (u,) = fd.solve(fd.io.read_case(comm, shared / "faults" / f"{name}.toml").problem, [1])
    assert fd.analysis.integral(u) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("width", [1e-4, 1e-6, 1e-8])
def test_a_layer_that_cannot_be_traced_gets_a_warning_that_covers_its_error(comm, width):
    with pytest.warns(UserWarning, match="finer than the mesh") as warned:
        mass, _ = moments(
            fd.mesh.square(comm, 16), lambda x: 1e-9 + np.exp(-np.array(x[1]) / width)
        )
    stated = re.search(r"up to (\S+) of", str(warned[0].message))
    assert abs(mass / (width + 1e-9) - 1) < (float(stated[1]) if stated else np.inf)
    assert stated or "wholly wrong" in str(warned[0].message)


@pytest.mark.parametrize("t", [0.5, 1.3, 2.77])
def test_the_far_tail_of_a_moving_peak(comm, t):
    space = fem.functionspace(fd.mesh.interval(comm, 32), ("Lagrange", 1))
    load = load_vector(space, Field(space.mesh, lambda x, t: bell(14 * (x[0] - t)), "source"), t)
    expected = ROOT_PI / 28 * (erfc(14 * (t - 1)) - erfc(14 * t))
    assert comm.allreduce(load.sum()) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.ranks
def test_a_pole_inside_a_layer(comm):
    mesh = fd.mesh.square(comm, 50)
    mass, _ = moments(mesh, lambda x: np.exp(-x[1] / 1e-4) * x[1] ** -0.25)
    assert mass == pytest.approx(1e-3 * 1.2254167024651776, rel=1e-6)  # Γ(3/4)
    with pytest.raises(fd.InputError, match="infinit"):
        moments(mesh, lambda x: np.exp(-x[1] / 1e-4) / x[1])


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_slabs_and_their_parts_keep_the_volume(dim):
    rng = np.random.default_rng(dim)
    pieces = Pieces(np.arange(50), rng.random((50, dim + 1, dim)))
    boxes = slabs(pieces, np.column_stack([np.full(50, -1), rng.integers(3, size=(50, dim))]))
    boxes = boxes.divided(rng.integers(dim, size=len(boxes)), rng.random(len(boxes)))
    volumes = np.bincount(boxes.cells, boxes.volumes([gauss(2)[0]] * dim, None).mean(axis=1))
    assert volumes == pytest.approx(pieces.reference_volumes[:, 0] / (1, 2, 6)[dim - 1])
