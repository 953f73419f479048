import itertools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import exterior_facet_indices

from fracdolfinx import mesh as meshes
from fracdolfinx.mesh.quality import check_cells
from fracdolfinx.mesh.shapes.families import FAMILIES, unit_box
from fracdolfinx.support.errors import InputError

MEMBERS = [(d, f) for d in (1, 2, 3) for f in FAMILIES if (d, f) != (1, "unstructured")]


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "family"), MEMBERS)
def test_a_family_fills_the_box_alike_on_any_ranks(comm, midpoints, volume, dim, family):
    mesh = unit_box(comm, dim, 5, family=family, seed=3)
    assert volume(mesh) == pytest.approx(1, rel=1e-12)
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = midpoints(mesh, dim - 1, exterior_facet_indices(mesh.topology))[:, :dim]
    assert np.abs(outer - 0.5).max(axis=1) == pytest.approx(0.5)
    if comm.size > 1:
        alone = unit_box(MPI.COMM_SELF, dim, 5, family=family, seed=3)
        assert midpoints(mesh) == pytest.approx(midpoints(alone), abs=1e-15)


@pytest.mark.ranks
@pytest.mark.parametrize("family", ["uniform", "symmetric"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_there_may_be_more_ranks_than_cells(comm, volume, dim, family):
    mesh = unit_box(comm, dim, 1, family=family)
    check_cells(mesh)
    assert volume(mesh) == pytest.approx(1)
    assert meshes.is_symmetric(mesh)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "family"), [m for m in MEMBERS if m != (3, "unstructured")])
def test_families_are_quasi_uniform(comm, dim, family):
    cells = (64, 32, 8)[dim - 1]
    coarse, fine = (
        meshes.cell_quality(unit_box(comm, dim, n, family=family)) for n in (cells, 2 * cells)
    )
    assert coarse.h_max / fine.h_max == pytest.approx(2, rel=0.15)
    assert fine.quasi_uniformity < 1.25 * coarse.quasi_uniformity < 20


def test_quality_of_the_uniform_square(comm):
    h = np.sqrt(2) / 4
    assert meshes.cell_quality(meshes.square(comm, 4)) == pytest.approx(
        (h, h, 1 + 2**0.5, 1 + 2**0.5)
    )
    boxes = meshes.cube(comm, 2, cell_type="hexahedron")
    assert meshes.cell_quality(boxes).quasi_uniformity == pytest.approx(3**0.5)


def test_alternating_columns_have_widths_one_and_two(comm):
    x = np.vstack(comm.allgather(meshes.square(comm, 4, family="alternating").geometry.x))
    assert np.unique(x[:, 0]) * 6 == pytest.approx([0, 1, 3, 4, 6])
    assert np.unique(x[:, 1]) * 4 == pytest.approx([0, 1, 2, 3, 4])


@pytest.mark.serial
def test_the_seed_picks_an_even_perturbation():
    first, second = (
        np.sort(meshes.interval(MPI.COMM_SELF, 4000, family="perturbed", seed=s).geometry.x[:, 0])
        * 4000
        - np.arange(4001)
        for s in (0, 1)
    )
    assert np.abs(first).max() <= 0.3
    assert first.std() == pytest.approx(0.3 / np.sqrt(3), rel=0.03)
    assert np.abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 0.05


@pytest.mark.serial
@pytest.mark.parametrize(
    ("vertices", "measure"),
    [
        ([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)], 3),
        ([(5e6, 1e6), (5e6, 1e6 + 30), (5e6 + 20, 1e6)], 300),
        ([*np.eye(3) * 1e-6, *np.eye(3) * -1e-6], 4e-18 / 3),
        ([(x, y, z) for x, y in [(0, 0), (1, 0), (0.5, 0), (0, 1)] for z in (0, 2)], 1),
    ],
)
def test_polytopes_are_filled(comm, volume, vertices, measure):
    make = meshes.polygon if len(vertices[0]) == 2 else meshes.polyhedron
    mesh = make(comm, vertices, 6)
    assert volume(mesh) == pytest.approx(measure, rel=1e-9, abs=0)
    assert 0.9 < meshes.cell_quality(mesh).h_max * 6 / np.ptp(vertices, axis=0).max() < 2.3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: meshes.square(c, 0), "whole number"),
        (lambda c: meshes.square(c, 2.5), "whole number"),
        (lambda c: meshes.interval(c, 10**9), "limit"),
        (lambda c: meshes.cube(c, 10**9, family="unstructured"), "limit"),
        (lambda c: meshes.square(c, 4, family="pertubed"), "Did you mean 'perturbed'"),
        (lambda c: meshes.square(c, 4, cell_type="hexahedron"), "triangle, quadrilateral"),
        (lambda c: meshes.interval(c, 4, family="unstructured"), "in 1D"),
        (lambda c: meshes.polygon(c, [(0, 0), (1, 0), (0, 1), (1, 1)], 4), "Sides 2 and 4"),
        (lambda c: meshes.polygon(c, [(0, 0), (1, 1), (2, 2)], 4), "one line"),
        (lambda c: meshes.polygon(c, [(0, 0), (1, 0), (1, 0), (0, 1)], 4), "twice"),
        (lambda c: meshes.polygon(c, [0, 1, 2], 4), "rows of 2"),
        (lambda c: meshes.polygon(c, [(0, 0), (1, 0), (0, 1)], 10**9), "limit"),
        (
            lambda c: meshes.polyhedron(c, [*itertools.product((0, 2), repeat=3), (1, 1, 1)], 4),
            "Vertex 9",
        ),
    ],
)
def test_bad_arguments_are_refused(comm, make, message):
    with pytest.raises(InputError, match=message):
        make(comm)
