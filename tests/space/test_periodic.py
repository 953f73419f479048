"""Opposite sides that are one, against the Fourier modes of a torus."""

import numpy as np
import pytest
from dolfinx import mesh as meshes

import fracdolfinx as fd

pytestmark = pytest.mark.ranks

SHAPES = {1: fd.mesh.interval, 2: fd.mesh.square, 3: fd.mesh.cube}


def wave(x):
    return np.cos(2 * np.pi * x.sum(axis=0) + 1)


def exact(dim, t):
    amplitude = fd.mittag_leffler(-4 * np.pi**2 * dim * 0.05 * t**0.6, 0.6)
    return lambda x: amplitude * wave(x)


def error(comm, dim, cells, degree=1, method=None, space=None, **options):
    mesh = SHAPES[dim](comm, cells, **options)
    problem = fd.Problem(mesh, 0.6, wave, diffusivity=0.05, periodic=list("xyz"[:dim]))
    (u,) = fd.solve(problem, [0.5], space=space or fd.Galerkin(degree=degree), method=method)
    x = u.function_space.tabulate_dof_coordinates().T
    return max(comm.allgather(np.abs(u.x.array - exact(dim, 0.5)(x)).max(initial=0)))


@pytest.mark.parametrize(
    ("dim", "cells", "degree", "options", "size"),
    [
        (1, 16, 1, {}, 2e-3),
        (2, 6, 3, {"family": "symmetric"}, 4e-4),
        (2, 5, 3, {"cell_type": "quadrilateral", "expansion": 1.5}, 4e-4),
        (3, 3, 3, {}, 2e-2),
    ],
)
def test_a_fourier_mode_converges_at_the_order_of_the_element(
    comm, dim, cells, degree, options, size
):
    coarse, fine = (error(comm, dim, n, degree, **options) for n in (cells, 2 * cells))
    assert fine < size
    assert np.log2(coarse / fine) > degree + 0.5


@pytest.mark.parametrize(
    "method",
    [
        fd.Spectral(),
        fd.Adaptive(),
        fd.L1(300, grading="optimal"),
        fd.BDF(3, 60),
        fd.Alikhanov(60, grading="optimal"),
    ],
    ids=lambda method: method.name,
)
def test_every_method_treats_it(comm, method):
    assert error(comm, 1, 12, 4, method) < 1e-4


@pytest.mark.parametrize(
    "space",
    [fd.LumpedMass("lumped"), fd.Galerkin("ritz"), fd.Galerkin("interpolate")],
    ids=lambda space: space.projection,
)
def test_every_projection_treats_it(comm, space):
    assert error(comm, 1, 128, space=space) < 3e-4


def test_the_other_sides_hold_zero_and_the_flux_passes_the_periodic_ones(comm):
    def start(x):
        return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])

    mesh = meshes.create_unit_square(comm, 8, 8)  # with ghost cells
    problem = fd.Problem(mesh, 0.5, start, periodic="x")
    observe = [fd.Observation(side, flux=side) for side in ("xmin", "xmax")]
    observe.append(fd.Observation("point", point=[0.25, 0.5]))
    found = fd.solve(problem, [0.1], space=fd.Galerkin(degree=4), observe=observe).observations
    amplitude = fd.mittag_leffler(-5 * np.pi**2 * 0.1**0.5, 0.5)
    assert found["point"] == pytest.approx(amplitude, rel=1e-4)
    assert found["xmin"] == pytest.approx(4 * amplitude, rel=1e-3)
    assert found["xmax"] == pytest.approx(-found["xmin"], rel=1e-8)


def test_a_dirichlet_value_on_one_of_two_joined_nodes_holds_at_both(comm):
    left = fd.Dirichlet(1, on=lambda x: (x[1] < 1e-9) & (x[0] < 0.5))
    problem = fd.Problem(fd.mesh.square(comm, 4), 1, 1, periodic="x", boundary=left)
    observe = [fd.Observation("far", point=[1, 0]), fd.Observation("mean", mean=True)]
    found = fd.solve(problem, [0.1], observe=observe).observations
    np.testing.assert_allclose([found["far"], found["mean"]], 1, rtol=1e-8)


def case(comm, folder, mesh):
    if comm.rank == 0:
        text = 'alpha = 0.6\ntimes = [0.5]\ninitial = "cos(2*pi*(x + y) + 1)"\ndiffusivity = 0.05\n'
        table = f'mesh = {{ {mesh}, periodic = ["x", "y"] }}\nspace.degree = 4\n'
        (folder / "torus.toml").write_text(f"{text}{table}observe = [{{ point = [1, 0.3] }}]\n")
    comm.Barrier()
    return fd.run(fd.io.read_case(comm, folder / "torus.toml"), folder).observations["point_1"]


def test_a_perturbed_square_of_a_case_has_matching_sides(comm, folder):
    found = case(comm, folder, 'shape = "square", cells = 8, family = "perturbed"')
    assert found == pytest.approx(exact(2, 0.5)(np.array([1, 0.3])), abs=1e-4)


def test_a_mesh_file_with_matching_sides(comm, folder):
    from dolfinx.io import XDMFFile

    with XDMFFile(comm, folder / "cell.xdmf", "w") as file:
        file.write_mesh(fd.mesh.square(comm, 8, family="unstructured"))
    found = case(comm, folder, 'file = "cell.xdmf"')
    assert found == pytest.approx(exact(2, 0.5)(np.array([1, 0.3])), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "keys", "message"),
    [
        ("perturbed", {"periodic": "y"}, "ymin and ymax do not match"),
        ("uniform", {"periodic": "z"}, "periodic cannot hold 'z'"),
        ("uniform", {"periodic": "x", "coordinates": "cylindrical"}, "radius"),
        ("uniform", {"periodic": "x", "boundary": fd.Robin(1, on="xmax")}, "on a periodic side"),
    ],
)
def test_what_cannot_be_periodic_is_refused(comm, family, keys, message):
    with pytest.raises(fd.InputError, match=message):
        fd.solve(fd.Problem(fd.mesh.square(comm, 4, family=family), 0.5, 1, **keys), [1])
