import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.space.data.fields import Field
from fracdolfinx.support.jit import compile_expression

POINTS = np.array([[0.1, 0.2], [0.6, 0.3]])


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_ufl_is_evaluated_as_ffcx_would(comm, cell_type):
    mesh = fd.mesh.square(comm, 3, cell_type=cell_type)
    mesh.geometry.x[:, 0] *= 1 + mesh.geometry.x[:, 1] / 3
    x, c = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.array([[2.0, 1], [0, 3]]))
    f = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    f.interpolate(lambda x: np.sin(x[0]) + x[1] ** 3)
    g = fem.Function(fem.functionspace(mesh, ("DG", 1, (2,))))
    g.interpolate(lambda x: [x[0] * x[1], 1 - x[0]])
    scalar = (
        ufl.div(c * ufl.grad(ufl.cos(x[0] * x[1]) ** 2))
        + ufl.dot(ufl.grad(f), g) * ufl.div(g)
        + ufl.conditional(ufl.And(x[0] < 0.5, ufl.Not(x[1] > 0.6)), abs(f - 1), ufl.erf(x[0]))
        + ufl.max_value(ufl.atan2(x[0], 1 + x[1]), ufl.ln(1 + f)) / ufl.sqrt(ufl.CellDiameter(mesh))
        + ufl.diff((s := ufl.variable(x[0])) ** 3, s)
    )
    matrix = scalar * ufl.Identity(2) + ufl.outer(g, x) + ufl.inv(c)
    cells = np.arange(owned_cells(mesh), dtype=np.int32)
    expected = compile_expression(comm, matrix, POINTS).eval(mesh, cells)
    field = Field(mesh, matrix, "datum", matrix=True)
    np.testing.assert_allclose(field(cells, POINTS), expected, atol=1e-12)
    own_points = np.tile(POINTS, (len(cells), 1, 1))
    np.testing.assert_allclose(field(cells, own_points), expected, atol=1e-12)


def test_all_spellings_of_a_matrix_agree(comm):
    mesh = fd.mesh.square(comm, 3)
    x, cells = ufl.SpatialCoordinate(mesh), np.arange(owned_cells(mesh))

    def rows(x):
        return [[2 + x[0], x[1]], [x[1], 3 + 0 * x[0]]]

    functions = []
    for symmetry in (None, True):
        element = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=symmetry)
        functions.append(fem.Function(fem.functionspace(mesh, element)))
        functions[-1].interpolate(lambda x: np.reshape(rows(x), (4, -1)))
    spellings = [
        ufl.as_matrix(rows(x)),
        [[lambda x: 2 + x[0], x[1]], [lambda x: x[1], 3]],
        lambda x: np.reshape(rows(x), (4, -1)),
        *functions,
    ]
    expected = Field(mesh, rows, "datum", matrix=True)(cells, POINTS)
    for data in spellings:
        np.testing.assert_allclose(Field(mesh, data, "k", matrix=True)(cells, POINTS), expected)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda x: math.sin(x[0]), "use NumPy"),
        (lambda x: 1 if x[0] < 0.5 else 0, "use NumPy"),
        (lambda x: x, "one value for each point"),
        (lambda x: None, "no real numbers"),
        (lambda x: 1j * x[0], "no real numbers"),
        (np.ones(16), "give a scalar"),
        ({"soil": 1}, "no region 'soil'"),
    ],
)
def test_faulty_data_are_named(comm, data, message):
    with pytest.raises(fd.InputError, match=message):
        fd.solve(fd.Problem(fd.mesh.square(comm, 3), 0.5, data), [1])


def test_function_on_another_mesh_is_refused(comm):
    other = fem.Function(fem.functionspace(fd.mesh.square(comm, 2), ("Lagrange", 1)))
    with pytest.raises(fd.InputError, match="another mesh"):
        Field(fd.mesh.square(comm, 3), other, "datum")
