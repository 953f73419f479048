from collections import Counter

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from scipy.special import gamma

import fracdolfinx as fd
from fracdolfinx.support.jit import compile_form

STEADY = [1e30]


def distance(u, exact):
    comm = u.function_space.mesh.comm
    form = compile_form(comm, (u - exact) ** 2 * ufl.dx(degree=8))
    return comm.allreduce(fem.assemble_scalar(form)) ** 0.5


def tagged_square(comm, cells):
    """Regions left and right of x = ½; the lines x = 0, x = 1 and x = ½."""
    mesh = fd.mesh.square(comm, cells)

    def tags(dim, tests):
        found = [meshes.locate_entities(mesh, dim, test) for test in tests]
        entities, values = (
            np.hstack(found),
            np.repeat([1, 2, 3][: len(found)], list(map(len, found))),
        )
        order = entities.argsort()
        return meshes.meshtags(mesh, dim, entities[order], values[order].astype(np.int32))

    regions = tags(2, [lambda x: x[0] < 0.501, lambda x: x[0] > 0.499])
    lines = tags(1, [lambda x, a=a: np.isclose(x[0], a) for a in (0, 1, 0.5)])
    names = {"clay": (2, 1), "sand": (2, 2), "inlet": (1, 1), "outlet": (1, 2), "drain": (1, 3)}
    return MeshData(
        mesh, regions, lines, None, None, {k: PhysicalGroup(*v) for k, v in names.items()}
    )


@pytest.mark.parametrize(
    ("shape", "cell_type", "space", "cells", "size"),
    [
        (fd.mesh.square, "triangle", fd.Galerkin(), 8, 3e-3),
        (fd.mesh.square, "triangle", fd.LumpedMass(), 8, 3e-3),
        (fd.mesh.square, "triangle", fd.Galerkin(degree=3), 3, 2e-5),
        (fd.mesh.square, "quadrilateral", fd.Galerkin(degree=2), 4, 1e-4),
        (fd.mesh.cube, "tetrahedron", fd.Galerkin(), 5, 1e-2),
        (fd.mesh.cube, "hexahedron", fd.Galerkin(), 2, 4e-2),
    ],
)
def test_manufactured_solution_with_every_term(comm, shape, cell_type, space, cells, size):
    errors = []
    for mesh in (shape(comm, n, cell_type=cell_type) for n in (cells, 2 * cells)):
        x, normal, dim = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), mesh.topology.dim
        exact, c, r = ufl.exp(x[0] / 2) * ufl.cos(x[1] + x[dim - 1]), 1 + x[1], 2 + x[0]
        k = (1 + x[0] ** 2) * ufl.Identity(dim) + 0.3 * ufl.outer(x, x)
        flux = ufl.dot(k * ufl.grad(exact), normal)
        boundary = [
            fd.Neumann(flux),
            fd.Robin(r, flux + r * exact, on=lambda x: x[1] > 0.999),
            fd.Dirichlet(exact, on=lambda x: x[0] < 0.001),
        ]
        source = c * exact - ufl.div(k * ufl.grad(exact))
        problem = fd.Problem(
            mesh, 0.5, exact, source=source, diffusivity=k, reaction=c, boundary=boundary
        )
        errors.append(distance(fd.solve(problem, [0.3], space=space)[0], exact))
    assert errors[1] < size
    assert np.log2(errors[0] / errors[1]) == pytest.approx(space.degree + 1, abs=0.05 * dim)


@pytest.mark.ranks
def test_two_materials_in_series(comm):
    domain = tagged_square(comm, 6)
    boundary = [fd.Dirichlet(1, on="inlet"), fd.Robin(2, on=2)]
    diffusivity = {"clay": 0.1, "sand": [[2, 0], [0, 7]]}
    u = fd.solve(fd.Problem(domain, 0.5, 0, diffusivity=diffusivity, boundary=boundary), STEADY)[0]
    flux = 1 / (0.5 / 0.1 + 0.5 / 2 + 1 / 2)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, np.interp(x, [0, 0.5, 1], [1, 1 - 5 * flux, flux / 2]))


@pytest.mark.ranks
def test_dirichlet_values_on_an_inner_line(comm):
    boundary = [fd.Dirichlet(2, on="drain"), fd.Neumann(1, on=["inlet", "outlet"])]
    u = fd.solve(fd.Problem(tagged_square(comm, 6), 0.5, 0, boundary=boundary), STEADY)[0]
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, 2 + abs(x - 0.5))


@pytest.mark.ranks
@pytest.mark.parametrize("space", [fd.Galerkin(), fd.LumpedMass(), fd.Galerkin(degree=2)])
@pytest.mark.parametrize(
    "method",
    [
        fd.Krylov(),
        fd.Krylov(1e-4, petsc_options={"pc_type": "gamg"}),
        fd.Spectral(),
        fd.Spectral(3),
    ],
)
def test_sealed_domain_conserves_mass(comm, space, method):
    data = {"diffusivity": {"clay": 1e-3, "sand": 1}, "boundary": []}
    problem = fd.Problem(tagged_square(comm, 14), 0.7, {"clay": 2, "sand": 0}, **data)
    solution = fd.solve(problem, [1e-3, 1, 1e20], space=space, method=method)
    assert [fd.analysis.integral(u) for u in solution] == pytest.approx([1] * 3, abs=1e-13)
    np.testing.assert_allclose(solution[-1].x.array, 1, atol=1e-9)


@pytest.mark.ranks
def test_inflow_through_part_of_a_facet_adds_up(comm):
    inflow = fd.Neumann(lambda x: x[1] < 1 / np.pi, on=lambda x: x[0] == 0)
    problem = fd.Problem(
        fd.mesh.cube(comm, 3), 0.4, 0, source=fd.Points([0.2] * 3), boundary=inflow
    )
    expected = (1 + 1 / np.pi) * 2**0.4 / gamma(1.4)
    assert fd.analysis.integral(fd.solve(problem, [2])[0]) == pytest.approx(expected, rel=1e-10)


def test_jump_in_a_coefficient_inside_a_cell_is_averaged_exactly(comm):
    data = {
        "diffusivity": lambda x: 1 + 9 * (x[0] > 0.6),
        "reaction": lambda x: 30.0 * (x[0] < 0.3),
    }
    (eigenvalue,), _ = fd.eigenpairs(fd.Problem(fd.mesh.interval(comm, 2), 1, 0, **data))
    assert eigenvalue == pytest.approx(3 * (4 * (0.6 + 4) + 30 * 4 * 0.3**3 / 3), rel=1e-10)


def test_disc_converges_at_second_order(comm):
    def disc(x):
        return np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3

    # ∫u(t) from the sine series, where a disc's coefficients are Bessel functions.
    from scipy.special import erfcx, j1

    m, n = np.meshgrid(*[np.pi * np.arange(1, 1200, 2)] * 2)
    k = np.hypot(m, n)
    coefficients = 4 * np.sin(m / 2) * np.sin(n / 2) * 2 * np.pi * 0.3 * j1(0.3 * k) / k
    exact = (coefficients * erfcx(k**2 * 0.1) * 4 / (m * n)).sum()
    solutions = [
        fd.solve(fd.Problem(fd.mesh.square(comm, n), 0.5, disc), [0.01]) for n in (16, 32, 64)
    ]
    errors = np.array([abs(fd.analysis.integral(u) / exact - 1) for (u,) in solutions])
    assert errors[-1] < 1e-3
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.05)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusivity": 0}, "must be positive"),
        ({"diffusivity": lambda x: x[0] - 0.05}, "must be positive"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusivity": [[1, 1], [1, 1]]}, "positive definite"),
        ({"diffusivity": [[2, 1], [0, 2]]}, "symmetric"),
        ({"diffusivity": np.eye(3)}, "2 × 2"),
        ({"diffusivity": [[1, 0], [1]]}, "2 × 2"),
        ({"diffusivity": np.full((2, 2), np.nan)}, "NaN"),
        ({"diffusivity": {"clay": 1}}, "lie in none"),
        ({"diffusivity": {"clay": 1, "snad": 2}}, "Did you mean 'sand'"),
        ({"reaction": lambda x: np.log(x[1] - 0.1)}, "reaction is NaN"),
        ({"source": fd.Points([[2, 0]])}, "outside the mesh"),
        ({"boundary": fd.Dirichlet(lambda x: 1 / x[0])}, "Dirichlet value is NaN or infinite"),
        ({"boundary": fd.Dirichlet(on="inlte")}, "Did you mean 'inlet'"),
        ({"boundary": fd.Dirichlet(on=lambda x: x[0] > 2)}, "selects no facet"),
        ({"boundary": fd.Dirichlet(on=lambda x: x[0])}, "true or false"),
        ({"boundary": fd.Dirichlet(on=1.5)}, "physical name or number"),
        ({"boundary": fd.Neumann(1, on="drain")}, "only take a Dirichlet"),
        ({"boundary": fd.Robin(-1)}, "zero or positive"),
        ({"source": fd.Nonlinear(lambda u, x, t: np.sin(u))}, "use ufl.sin"),
    ],
)
def test_bad_data_are_refused_before_any_solve(comm, data, message):
    with pytest.raises(fd.InputError, match=message):
        fd.evolve(fd.Problem(tagged_square(comm, 4), 0.5, 1, **data), [1])


def test_only_what_changes_is_assembled_again(comm):
    calls = Counter()

    def steady(x):
        calls["steady"] += 1
        return 1 + x[0]

    def changing(x, t):
        calls["changing"] += 1
        return t * x[0]

    boundary = [fd.Robin(steady, changing), fd.Dirichlet(steady, on=lambda x: x[0] == 0)]
    data = {"source": [steady, changing], "diffusivity": steady, "reaction": changing}
    problem = fd.Problem(fd.mesh.square(comm, 4), 0.5, steady, boundary=boundary, **data)
    evolution = fd.evolve(problem, [1], method=fd.L1(5))
    calls.clear()
    next(evolution)
    assert calls["steady"] == 0 < calls["changing"]


def test_lumping_is_refused_on_boxes(comm):
    problem = fd.Problem(fd.mesh.square(comm, 2, cell_type="quadrilateral"), 0.5, 1)
    with pytest.raises(fd.InputError, match="only for P1 elements on simplices"):
        fd.solve(problem, [1], space=fd.LumpedMass())
