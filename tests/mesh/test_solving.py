"""Meshes from files, all the way to a solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh, create_submesh, locate_entities
from scipy.special import erfcx

import fracdolfinx as fd

PUBLIC = """annulus beams box cuubat cylinder_stokes interface internal oriented_squares
quadratic_tri square tagged_gmsh4"""

PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence; MeshSize{:} = 0.1;
Physical Surface("all") = {1, 2}; Physical Curve("wall") = {2};
"""


@pytest.mark.serial
@pytest.mark.parametrize("name", PUBLIC.split())
def test_every_public_mesh_solves(comm, shared, name):
    """u = E_½(−√t)·(a·x) on any domain, if the boundary takes its flux: a wrong K would show."""
    domain = fd.mesh.read(comm, shared / "meshes" / f"{name}.msh")
    mesh, slope = domain.mesh, np.array([1, -2, 3.0])
    x = ufl.SpatialCoordinate(mesh)
    slope = slope[: len(x)]
    flux = ufl.dot(ufl.as_vector(slope), ufl.FacetNormal(mesh))
    boundary = fd.Neumann(fd.Separable(lambda t: erfcx(np.sqrt(t)), flux))
    problem = fd.Problem(
        domain, 0.5, lambda x: slope @ x[: len(slope)], reaction=1, boundary=boundary
    )
    (u,) = fd.solve(problem, [1], space=fd.Galerkin(degree=mesh.geometry.cmaps[0].degree))
    exact = erfcx(1) * u.function_space.tabulate_dof_coordinates()[:, : len(x)] @ slope
    assert u.x.array == pytest.approx(exact, abs=1e-6 * np.abs(exact).max())


@pytest.mark.serial
def test_the_mixed_public_mesh_is_refused_by_name(comm, shared):
    assert {p.stem for p in (shared / "meshes").glob("*.msh")} >= set(PUBLIC.split())
    with pytest.raises(fd.InputError, match=r"mixed mesh, of quadrilateral .* and triangle"):
        fd.mesh.read(comm, shared / "meshes" / "mixedtriquad.msh")


@pytest.mark.ranks
@pytest.mark.parametrize(
    "motion",
    ["", "Translate{0, 0, 7}{Surface{:};}", "Rotate{{1, 0, 0}, {0, 0, 0}, 1}{Surface{:};}"],
    ids=["flat", "raised", "tilted"],
)
def test_dirichlet_data_on_an_inner_line(comm, meshed, motion):
    """With u = 0 at x = 1 and no flux elsewhere, |sin(π(x − 1)/2)| is an eigenfunction."""
    geometry = PLATE.replace("Coherence;", f"{motion} Coherence;")
    domain = fd.mesh.read(comm, meshed(geometry))

    def mode(x):
        return np.abs(np.cos(np.pi * x[0] / 2))

    problem = fd.Problem(domain, 0.5, lambda x: 3 + mode(x), boundary=fd.Dirichlet(3, on="wall"))
    (u,) = fd.solve(problem, [0.1])
    x = u.function_space.tabulate_dof_coordinates().T
    decay = fd.mittag_leffler(-(np.pi**2) / 4 * 0.1**0.5, 0.5)
    assert u.x.array == pytest.approx(3 + decay * mode(x), abs=2e-3)
    assert (u.x.array[np.isclose(x[0], 1)] == 3).all()


def tensor_product_square(comm, n):
    """Quadrilaterals of the second order, whose nodes are listed row by row."""
    variant = basix.LagrangeVariant.equispaced
    scalar = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, 2, variant
    )
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(scalar), shape=(2,))
    grid = np.indices((2 * n + 1,) * 2).reshape(2, -1).T
    corners = grid[(grid % 2 == 0).all(axis=1) & (grid.max(axis=1) < 2 * n)]
    cells = (corners[:, None] + np.rint(2 * scalar.points).astype(int)) @ [2 * n + 1, 1]
    mine = slice(None if comm.rank == 0 else 0)
    return create_mesh(comm, cells[mine], element, grid[mine] / (2 * n))


def left_half(comm, n):
    mesh = fd.mesh.square(comm, n, bounds=[[0, 2], [0, 1]])
    return create_submesh(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 1 + 1e-9))[0]


@pytest.mark.ranks
@pytest.mark.parametrize("make", [left_half, tensor_product_square])
def test_probes_and_point_masses_on_meshes_that_dolfinx_makes(comm, make):
    mesh, points = make(comm, 6), np.array([[0.21, 0.67], [0.9, 0.13], [0.5, 0.5]])
    problem = fd.Problem(mesh, 0.5, fd.Points(points[:1]), boundary=fd.Neumann(0))
    (u,) = fd.solve(problem, [0])
    x = ufl.SpatialCoordinate(mesh)
    moments = [comm.allreduce(fem.assemble_scalar(fem.form(u * x[k] * ufl.dx))) for k in (0, 1)]
    assert moments == pytest.approx(points[0])
    u.interpolate(lambda x: x[0] + 10 * x[1])
    assert fd.analysis.Probes(u.function_space, points)(u) == pytest.approx(points @ [1, 10])
