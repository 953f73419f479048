import math

import numpy as np
import pytest
import ufl

import fracdolfinx as fd
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.rule import adapted_rule

SHAPES = {1: fd.mesh.interval, 2: fd.mesh.square, 3: fd.mesh.cube}


def integrate(mesh, data, weight=lambda x: 1, degree=1):
    field = Field(mesh, data, "datum")
    local = sum(
        (
            batch.weights * batch.values * weight(field.cell_map.points(batch.cells, batch.points))
        ).sum()
        for batch in adapted_rule(field, degree)
    )
    return mesh.comm.allreduce(local)


def volume_below(normal, offset):
    """Of the unit box, where normal·x < offset: inclusion and exclusion over its corners."""
    dim = len(normal)
    corners = np.array(list(np.ndindex(*[2] * dim)))
    heights = np.maximum(offset - corners @ normal, 0) ** dim
    return (-1) ** corners.sum(axis=1) @ heights / math.factorial(dim) / np.prod(normal)


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "cells"), [(1, 7), (1, 2000), (2, 5), (2, 50), (3, 2), (3, 11)])
def test_flat_jumps_are_integrated_exactly(comm, dim, cells):
    mesh, rng = SHAPES[dim](comm, cells), np.random.default_rng(dim)
    first_moment = integrate(mesh, lambda x: x[0] < 1 / np.pi, lambda x: x[0])
    assert first_moment == pytest.approx(0.5 / np.pi**2, rel=1e-10)
    normal, offset = rng.uniform(0.3, 1, dim), rng.uniform(0.1, 0.3) * dim
    oblique = integrate(mesh, lambda x: normal @ x[:dim] < offset)
    assert oblique == pytest.approx(volume_below(normal, offset), rel=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_jump_between_smooth_sides_in_ufl(comm, dim):
    mesh = SHAPES[dim](comm, 4)
    x, a = ufl.SpatialCoordinate(mesh), 1 / np.pi
    data = ufl.conditional(ufl.lt(x[0], a), ufl.exp(x[0]), ufl.sin(3 * x[0]))
    expected = np.expm1(a) + (np.cos(3 * a) - np.cos(3)) / 3
    assert integrate(mesh, data) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_flat_jump_on_boxes(comm, cell_type):
    mesh = SHAPES[2 + (cell_type == "hexahedron")](comm, 3, cell_type=cell_type)
    assert integrate(mesh, lambda x: x[0] + x[1] < 0.7) == pytest.approx(0.245, rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("dim", "data", "expected", "rel"),
    [
        (1, lambda x: abs(x[0] - 0.31) < 0.002, 0.004, 1e-9),
        (1, lambda x: x[0] ** -0.25, 4 / 3, 1e-8),
        (1, lambda x: abs(x[0] - 0.5) ** -0.5, 8**0.5, 1e-5),
        (1, lambda x: np.log(x[0]), -1, 1e-8),
        (2, lambda x: 1 + 1e-3 * (x[0] < 0.377) + x[1] ** 2, 4 / 3 + 0.377e-3, 1e-7),
        (2, lambda x: (x[0] < 0.31) & (x[1] > 0.43), 0.31 * 0.57, 1e-6),
        (2, lambda x: abs(x[0] - 0.3), 0.29, 1e-6),
        (2, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.47) < 0.3, np.pi * 0.09, 1e-6),
        (2, lambda x: np.exp(-2000 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)), np.pi / 2000, 1e-7),
        (3, lambda x: (x[0] < 0.31) & (x[1] > 0.43) & (x[2] < 0.77), 0.31 * 0.57 * 0.77, 1e-4),
        (3, lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.3, 0.036 * np.pi, 6e-4),
    ],
)
def test_rough_data_on_a_coarse_mesh(comm, dim, data, expected, rel):
    assert integrate(SHAPES[dim](comm, 4), data) == pytest.approx(expected, rel=rel)


@pytest.mark.serial
def test_only_cut_cells_cost_more(comm):
    def evaluations(cells, border):
        counts = []
        integrate(fd.mesh.square(comm, cells), lambda x: counts.append(x.shape[1]) or x[0] < border)
        return sum(counts)

    extra = [evaluations(n, 1 / np.pi) - evaluations(n, 0.5) for n in (64, 128)]
    assert 0 < extra[1] < 2.5 * extra[0]


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "data",
    [
        lambda x: np.sqrt(x[0] - 0.1),
        lambda x: np.where(x[0] > 0.9, np.inf, 1),
        lambda x: 1 / x[0],
        lambda x: 1 / (x[0] - 0.5),
        lambda x: 1 / (x[0] - 1 / np.pi) ** 2,
    ],
)
def test_data_that_cannot_be_integrated_are_refused(comm, dim, data):
    with pytest.raises(fd.InputError, match=r"infinit.* at x = "):
        integrate(SHAPES[dim](comm, 8), data)


def test_smooth_data_that_vary_within_a_cell(comm):
    def wave(x):
        return np.sin(64 * np.pi * x[0]) ** 2 * x[1]

    mesh = fd.mesh.square(comm, 64, family="alternating")
    assert integrate(mesh, wave) == pytest.approx(0.25, rel=1e-6)


def test_unresolved_data_give_a_warning(comm):
    with pytest.warns(UserWarning, match="finer than the mesh"):
        integrate(fd.mesh.square(comm, 4), lambda x: np.sin(1e4 * x[0] * x[1]) > 0)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cutting_and_subdividing_keep_the_volume(dim):
    rng = np.random.default_rng(dim)
    pieces = Pieces(np.arange(50), rng.random((50, dim + 1, dim)))
    heights = rng.normal(size=(50, dim + 1))
    first, second = np.triu_indices(dim + 1, 1)
    along = heights[:, first] / (heights[:, first] - heights[:, second])
    parts, _ = pieces.cut(np.where((along > 0) & (along < 1), along, np.nan))
    assert len(parts) > 50
    for divided in (parts, pieces.subdivided(2)):
        volumes = np.bincount(divided.cells, divided.reference_volumes[:, 0])
        np.testing.assert_allclose(volumes, pieces.reference_volumes[:, 0], rtol=1e-9)
