from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx import analysis
from fracdolfinx.analysis import error_norms


def interpolant(domain, formula, degree=1):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.interpolate(formula)
    return u


def wave(x):
    return np.sin(3 * x[0] + x[1]) * np.exp(x[2])


def norms(errors):
    return [errors.l2, errors.h1]


@pytest.mark.parametrize(
    ("shape", "options", "degree"),
    [
        (fd.mesh.interval, {}, 1),
        (fd.mesh.square, {}, 1),
        (fd.mesh.square, {"cell_type": "quadrilateral"}, 3),
        (fd.mesh.cube, {}, 3),
        (fd.mesh.cube, {"cell_type": "hexahedron"}, 1),
    ],
)
def test_a_formula_gives_what_dolfinx_assembles(comm, shape, options, degree):
    domain = shape(comm, 3, family="perturbed", **options)
    u, x = interpolant(domain, wave, degree), [*ufl.SpatialCoordinate(domain), 0, 0]
    exact = ufl.sin(3 * x[0] + x[1]) * ufl.exp(x[2])
    gap, dx = u - exact, ufl.dx(degree=12)
    squares = gap**2 * dx, ufl.inner(ufl.grad(gap), ufl.grad(gap)) * dx
    expected = [np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(form)))) for form in squares]
    for reference in (exact, lambda x, t: t * wave(x) / 2):
        assert norms(error_norms(u, reference, t=2)) == pytest.approx(expected, rel=1e-4)


def test_kinks_and_poles_inside_cells(comm):
    zero = interpolant(fd.mesh.square(comm, 3), lambda x: 0 * x[0])
    kink = error_norms(zero, lambda x: np.maximum(x[0] - 0.4, 0))
    assert norms(kink) == pytest.approx(np.sqrt([0.6**3 / 3, 0.6]), rel=1e-3)
    zero = interpolant(fd.mesh.interval(comm, 3), lambda x: 0 * x[0])
    pole = error_norms(zero, lambda x: x[0] ** 0.75)
    assert norms(pole) == pytest.approx(np.sqrt([0.4, 1.125]), rel=1e-3)


def test_a_reference_with_a_jump_has_no_h1_error_to_trust(comm):
    zero = interpolant(fd.mesh.interval(comm, 3), lambda x: 0 * x[0])
    with pytest.warns(UserWarning, match="jump"):
        assert error_norms(zero, lambda x: x[0] < 0.4).l2 == pytest.approx(np.sqrt(0.4), rel=1e-4)


def test_a_function_in_the_space_has_no_error(comm):
    u = interpolant(fd.mesh.square(comm, 4), lambda x: 1 + x[0] * x[1], degree=2)
    assert norms(error_norms(u, lambda x: 1 + x[0] * x[1])) == pytest.approx([0, 0], abs=1e-9)
    assert norms(error_norms(u, u)) == [0, 0]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("shape", "cells"), [(fd.mesh.interval, 1), (fd.mesh.square, 5), (fd.mesh.cube, 2)]
)
def test_nested_meshes_in_other_partitions(comm, shape, cells):
    coarse = interpolant(shape(comm, cells), wave)
    fine = interpolant(shape(comm, 2 * cells), wave)
    # The coarse function lies in the fine space, so DOLFINx can take the difference there.
    space = fine.function_space
    own = np.arange(len(space.dofmap.list), dtype=np.int32)
    gap, data = (
        fem.Function(space),
        fem.create_interpolation_data(space, coarse.function_space, own, 1e-9),
    )
    gap.interpolate_nonmatching(coarse, own, data)
    gap.x.array[:] -= fine.x.array
    expected = [analysis.l2_norm(gap), analysis.h1_seminorm(gap)]
    assert norms(error_norms(coarse, fine)) == pytest.approx(expected, rel=1e-10)
    assert norms(error_norms(fine, coarse)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "cell_type", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.serial)]
)
def test_meshes_that_are_not_nested(comm, cell_type):
    def measure(comm):
        coarse = interpolant(fd.mesh.square(comm, 5, family="perturbed", cell_type=cell_type), wave)
        fine = interpolant(fd.mesh.square(comm, 13, family="perturbed", seed=3), wave, degree=4)
        return norms(error_norms(coarse, fine)), norms(error_norms(coarse, wave))

    against_fine, against_formula = measure(comm)
    assert against_fine == pytest.approx(against_formula, rel=3e-4)
    if comm.size > 1:
        assert against_fine == pytest.approx(measure(MPI.COMM_SELF)[0], rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("initial", [lambda x: x[0] + 2 * x[1] < 1.1, fd.Points([[0.5, 0.3]])])
def test_the_same_digits_on_any_number_of_ranks(comm, initial):
    def measure(comm):
        problem = fd.Problem(fd.mesh.square(comm, 6, family="perturbed"), 0.8, initial)
        u = interpolant(problem.mesh, wave)
        return norms(error_norms(u, analysis.ExactSolution(problem), 1e-3))

    assert measure(comm) == pytest.approx(measure(MPI.COMM_SELF), rel=1e-10)


def test_bad_references_are_refused_on_every_rank(comm):
    u, far = (interpolant(fd.mesh.square(comm, n), wave) for n in (4, 8))
    far.function_space.mesh.geometry.x[:, 0] += 0.9
    line = interpolant(fd.mesh.interval(comm, 4), wave)
    for reference, cause in [
        (far, "same domain"),
        (line, "same domain"),
        (fd.Points([[0.5, 0.5]]), "Dirac"),
        (lambda x: np.sqrt(x[0] - 0.1), "NaN"),
        (analysis.recovered_gradient(u), "scalar"),
    ]:
        with pytest.raises(fd.InputError, match=cause):
            error_norms(u, reference)


def test_midpoint_sampling(comm):
    # The secant of x³ misses its slope at the midpoint by h²/4.
    u = interpolant(fd.mesh.interval(comm, 10), lambda x: x[0] ** 3)
    assert analysis.midpoint_error(u, lambda x: x[0] ** 3) == pytest.approx(0.0025, rel=1e-5)
    with pytest.raises(fd.InputError, match="intervals"):
        analysis.midpoint_error(interpolant(fd.mesh.square(comm, 2), wave), wave)


@pytest.mark.ranks
@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 3), ("quadrilateral", 2)])
def test_norms_and_probes(comm, cell_type, degree):
    domain = fd.mesh.square(comm, 3, cell_type=cell_type)
    u = interpolant(domain, lambda x: x[0] ** 2 * x[1], degree)
    v = fem.Function(u.function_space)
    v.x.array[:] = 2 * u.x.array
    found = [
        norm(w)
        for w in (u, v)
        for norm in (analysis.l2_norm, analysis.h1_seminorm, analysis.integral)
    ]
    assert found == pytest.approx(np.outer([1, 2], [15**-0.5, (29 / 45) ** 0.5, 1 / 6]).ravel())
    probes = analysis.Probes(u.function_space, [[0.2, 0.7], [1 / 3, 1 / 3], [1, 1]])
    assert probes(u) == pytest.approx([0.028, 1 / 27, 1])
    with pytest.raises(fd.InputError, match="probe"):
        analysis.Probes(u.function_space, [[1.1, 0]])


@pytest.mark.ranks
def test_a_series_taken_at_the_vertices_gives_the_same_errors(comm, monkeypatch):
    problem = fd.Problem(fd.mesh.square(comm, 100, family="perturbed"), 0.5, lambda x: x[0] < 0.4)
    (u,), exact = fd.solve(problem, [0.01]), analysis.ExactSolution(problem)
    by_quadrature = norms(error_norms(u, exact, 0.01))
    monkeypatch.setattr("fracdolfinx.verification.error._MANY_CELLS", 0)
    at_vertices = norms(error_norms(u, exact, 0.01))
    assert at_vertices == pytest.approx(by_quadrature, rel=2e-4) and at_vertices != by_quadrature
