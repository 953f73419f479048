from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import locate_entities, meshtags

import fracdolfinx as fd
from fracdolfinx.mesh.quality import cell_quality
from fracdolfinx.mesh.refinement.refined import Refinement
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.mesh.tags import tagged_entities

pytestmark = pytest.mark.ranks

MESHES = {
    "interval": lambda comm: fd.mesh.interval(comm, 12),
    "triangle": lambda comm: fd.mesh.square(comm, 4, family="perturbed"),
    "quadrilateral": lambda comm: fd.mesh.square(
        comm, 4, family="perturbed", cell_type="quadrilateral"
    ),
    "tetrahedron": lambda comm: fd.mesh.cube(comm, 2),
    "hexahedron": lambda comm: fd.mesh.cube(comm, 2, cell_type="hexahedron"),
}


def at_random(simplices, seed):
    """Halve and cut a third of the edges, chosen by their places so that all ranks agree."""
    for step in range(3):
        middles = simplices.x[:, simplices.edges].mean(axis=2)
        chosen = np.sin(1e3 * middles @ [1, 2.1, 3.3] + seed) > 0.5
        if step == 1:
            simplices = simplices.cut(np.where(chosen, 0.5, np.nan))
        else:
            simplices = simplices.bisected(chosen)
    return simplices


def measure(mesh, measure):
    local = fem.assemble_scalar(fem.form(fem.Constant(mesh, 1.0) * measure(domain=mesh)))
    return mesh.comm.allreduce(local)


@pytest.mark.parametrize("shape", MESHES)
def test_the_parts_fill_the_domain_and_meet_whole(comm, shape):
    coarse = MESHES[shape](comm)
    fine = Refinement(coarse, at_random(Simplices.of(coarse), 1)).mesh
    # A facet that met only part of another would count as boundary.
    assert measure(fine, ufl.dx) == pytest.approx(1, abs=1e-12)
    assert measure(fine, ufl.ds) == pytest.approx(2 * coarse.topology.dim, abs=1e-12)
    alone = at_random(Simplices.of(MESHES[shape](MPI.COMM_SELF)), 1)
    cells = fine.topology.index_map(fine.topology.dim)
    assert cells.size_global == alone.count > Simplices.of(coarse).count
    assert cells.size_local <= 1.3 * cells.size_global / comm.size + 1


def test_angles_do_not_decay_towards_a_point(comm):
    coarse = MESHES["triangle"](comm)
    simplices = Simplices.of(coarse)
    for _ in range(20):
        simplices = simplices.bisected(simplices.around(np.array([[0.3, 0.4, 0]])))
    before, after = (cell_quality(m) for m in (coarse, Refinement(coarse, simplices).mesh))
    assert after.h_min < 2**-20 * before.h_max and after.aspect_ratio < 2 * before.aspect_ratio


def test_curved_cells_keep_their_shape(comm):
    flat = fd.mesh.square(comm, 2)
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, flat.basix_cell(), 2, variant)
    coarse = fem.interpolate_geometry(flat, fem.coordinate_element(element))
    x = coarse.geometry.x
    x[:, 1] += 0.3 * x[:, 0] * (1 - x[:, 0]) + 0.2 * x[:, 1] ** 2
    fine = Refinement(coarse, at_random(Simplices.of(coarse), 2)).mesh
    assert measure(fine, ufl.dx) == pytest.approx(1.2, abs=1e-12)
    assert measure(fine, ufl.ds) == pytest.approx(measure(coarse, ufl.ds), rel=1e-3)


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("dim", range(4))
def test_groups_of_every_dimension_follow(comm, shape, dim):
    def inside(x):
        return (np.abs(x[dim:] - 0.5) < 1e-12).all(axis=0) & (x[0] < 0.5 + 1e-12)

    coarse, tags = MESHES[shape](comm), [None] * 4
    entities = locate_entities(coarse, dim, inside)
    tags[3 - dim] = meshtags(coarse, dim, entities, 7)
    domain = MeshData(coarse, *tags, {"part": PhysicalGroup(dim, 7)})
    fine = Refinement(domain, at_random(Simplices.of(coarse), 3))
    (group,) = fine.domain.groups
    assert (group.name, group.number, group.dim) == ("part", 7, dim)
    assert group.entities.tolist() == sorted(locate_entities(fine.mesh, dim, inside))
    assert dim == 3 or tagged_entities(fine.domain, "part")[0] == dim


@pytest.mark.parametrize("shape", [fd.mesh.square, fd.mesh.cube])
def test_periodic_sides_keep_matching(comm, shape):
    coarse = shape(comm, 3)
    simplices = Simplices.of(coarse, ["x"])
    for _ in range(3):
        simplices = simplices.bisected(simplices.around(np.array([[0, 0.4, 0]])))
    x = np.concatenate(comm.allgather(Refinement(coarse, simplices).mesh.geometry.x))
    left, right = (np.unique(x[x[:, 0] == side, 1:].round(12), axis=0) for side in (0, 1))
    assert len(left) > 4 ** (coarse.topology.dim - 1) and np.array_equal(left, right)
