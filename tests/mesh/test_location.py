from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import geometry

from fracdolfinx import mesh as meshes
from fracdolfinx.mesh.geometry.location import locate
from fracdolfinx.mesh.shapes.families import unit_box
from fracdolfinx.support.errors import InputError

pytestmark = pytest.mark.ranks

DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n'
DISC += "Rotate{{0, 0, 1}, {0, 0, 0}, 0.2}{Surface{1};}\n"


def found(mesh, points):
    """Where DOLFINx's own map takes the answers, in the order of the points, and their cells."""
    rows, cells, reference = locate(mesh, points)
    assert (cells < mesh.topology.index_map(mesh.topology.dim).size_local).all()
    assert ((reference >= 0) & (reference <= 1)).all()
    nodes, cmap = mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.cmaps[0]
    answers = [
        (row, cmap.push_forward(X[None], nodes[mesh.geometry.dofmaps[0][cell]])[0], original)
        for row, cell, X, original in zip(
            rows, cells, reference, mesh.topology.original_cell_index[cells], strict=True
        )
    ]
    rows, images, originals = zip(
        *sorted(mesh.comm.allreduce(answers), key=lambda a: a[0]), strict=True
    )
    assert rows == tuple(range(len(points)))
    return np.array(images), originals


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize(
    ("dim", "shape"),
    [(1, None), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")],
)
def test_each_point_has_one_owner_also_on_vertices_and_borders(comm, dim, shape, cells):
    alone, mesh = (
        unit_box(c, dim, cells, family="perturbed", cell_type=shape) for c in (MPI.COMM_SELF, comm)
    )
    points = np.vstack([alone.geometry.x[:, :dim], np.random.default_rng(0).random((200, dim))])
    images, chosen = found(mesh, points)
    assert images == pytest.approx(points, abs=1e-13)
    assert chosen == found(alone, points)[1]


def test_a_point_in_a_cells_box_but_outside_the_mesh_is_refused(comm):
    mesh = meshes.polygon(comm, [(0, 0), (1, 0), (0, 1)], 3)
    edge = np.array([[1 / 7, 6 / 7], [0.1 + 0.2, 0.7], [-1e-13, 0.5], [1 + 1e-13, 0]])
    assert found(mesh, edge)[0] == pytest.approx(edge, abs=1e-12)
    with pytest.raises(InputError, match=r"The probe at \(0.5, 0.500001\) lies outside"):
        locate(mesh, [[0.1, 0.1], [0.5, 0.500001]], "probe")


def test_a_single_cell_near_one_point_and_far_from_another(comm, monkeypatch):
    search = geometry.compute_collisions_points

    def guarded(tree, points):
        # Whether the stray read crashes depends on what lies in memory, so the call is watched.
        assert tree.num_bboxes > 1
        return search(tree, points)

    monkeypatch.setattr(geometry, "compute_collisions_points", guarded)
    mesh = meshes.interval(comm, 30)
    assert found(mesh, [[0.11], [0.51], [0.91]])[0].ravel() == pytest.approx([0.11, 0.51, 0.91])
    rows, _, _ = locate(mesh, [[2.0], [0.51]], skip_outside=True)
    assert comm.allreduce(rows.tolist()) == [1]


@pytest.mark.parametrize("recombine", [0, 1])
def test_curved_cells_hold_the_points_that_they_bulge_over(comm, meshed, recombine):
    options = {"ElementOrder": 2, "MeshSizeMin": 0.5, "SubdivisionAlgorithm": recombine}
    mesh = meshes.read(comm, meshed(DISC, **options)).mesh
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert found(mesh, 0.9995 * circle)[0] == pytest.approx(0.9995 * circle, abs=1e-13)
    with pytest.raises(InputError, match="so do 180 more"):
        locate(mesh, 1.001 * circle)


def test_points_on_and_off_a_tilted_plane(comm, meshed):
    mesh = meshes.read(
        comm, meshed(DISC + "Rotate{{1, 0, 0}, {0, 0, 0}, Pi/4}{Surface{1};}\n")
    ).mesh
    points = np.array([[0.3, 0.2, 0.2], [-0.1, -0.5, -0.5]])
    assert found(mesh, points)[0] == pytest.approx(points, abs=1e-13)
    with pytest.raises(InputError, match="outside"):
        locate(mesh, [[0.3, 0.2, 0.2001]])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (10, 5e6), (1e9, 0)])
def test_tolerances_follow_the_scale(comm, scale, shift):
    mesh = meshes.square(comm, 4, family="perturbed")
    mesh.geometry.x[:, :2] = shift + scale * mesh.geometry.x[:, :2]
    points = shift + scale * np.array([[1, 1 / 3], [0.3, 0.6]])
    assert found(mesh, points)[0] == pytest.approx(points, rel=1e-13, abs=0)
    with pytest.raises(InputError, match="outside"):
        locate(mesh, shift + scale * np.array([[1 + 1e-6, 0.5]]))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.5]], "has 1 coordinates"),
        ([[0.5, np.nan]], "NaN"),
        ([[0.5, 0.5, 1]], "outside"),
        ("a", "numbers"),
    ],
)
def test_bad_points_are_refused(comm, points, message):
    with pytest.raises(InputError, match=message):
        locate(meshes.square(comm, 2), points)


def test_no_points_and_a_zero_third_coordinate(comm):
    mesh = meshes.square(comm, 2)
    assert [len(part) for part in locate(mesh, [])] == [0, 0, 0]
    assert found(mesh, [[0.2, 0.7, 0]])[0] == pytest.approx(np.array([[0.2, 0.7]]))
