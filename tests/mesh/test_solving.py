"""Meshes from files, all the way to a solution."""

import numpy as np
import pytest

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
    domain = fd.mesh.read(comm, shared / "meshes" / f"{name}.msh")
    problem = fd.Problem(domain, 0.5, 1, reaction=1, boundary=fd.Neumann(0))
    (u,) = fd.solve(problem, [1])
    assert u.x.array == pytest.approx(0.427583576155807, rel=1e-7)  # e·erfc(1)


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
