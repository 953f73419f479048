from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx.analysis import gradient_error, recovered_gradient

pytestmark = pytest.mark.ranks
SHAPES = {1: fd.mesh.interval, 2: fd.mesh.square, 3: fd.mesh.cube}


def recovered(domain, formula, degree=1):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.interpolate(formula)
    return recovered_gradient(u)


def wave(x):
    return np.sin(2 * x[0] + x[1]) * np.exp(x[2])


def nodal(gradient):
    dim = gradient.ufl_shape[0]
    x = gradient.function_space.tabulate_dof_coordinates()
    return x[:, :dim], gradient.x.array.reshape(-1, dim)


@pytest.mark.parametrize("family", ["parallelogram", "symmetric"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_quadratics_are_exact_at_every_node_corners_included(comm, dim, family):
    form = np.random.default_rng(dim).normal(size=(dim, dim))
    domain = SHAPES[dim](comm, 5, family=family)
    x, values = nodal(recovered(domain, lambda x: np.sum(x[:dim] * (form @ x[:dim]), axis=0)))
    assert values == pytest.approx(x @ (form + form.T), abs=1e-7)


@pytest.mark.parametrize(("dim", "cells", "size"), [(2, 16, 3e-3), (3, 6, 5e-2)])
def test_second_order_up_to_the_boundary(comm, dim, cells, size):
    coarse, fine = (
        gradient_error(recovered(SHAPES[dim](comm, n), wave), wave) for n in (cells, 2 * cells)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1 * (dim - 1))
    assert fine < size


@pytest.mark.parametrize("cells", [1, 2, 7])
def test_any_mesh_keeps_linears_and_gives_the_same_on_any_ranks(comm, cells):
    domain, alone = (fd.mesh.square(c, cells, family="perturbed") for c in (comm, MPI.COMM_SELF))
    values = nodal(recovered(domain, lambda x: 2 * x[0] - x[1]))[1]
    assert values == pytest.approx(np.broadcast_to([2, -1], values.shape))
    shared, own = (gradient_error(recovered(mesh, wave), wave) for mesh in (domain, alone))
    assert shared == pytest.approx(own, rel=1e-8)


def test_only_p1_simplices(comm):
    quadrilaterals = fd.mesh.square(comm, 3, cell_type="quadrilateral")
    for domain, degree in [(fd.mesh.square(comm, 3), 2), (quadrilaterals, 1)]:
        with pytest.raises(fd.InputError, match="P1"):
            recovered(domain, wave, degree)
