"""Data anywhere in the unit box, free of the mesh and the partition that they came with."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.mesh.partition import partitioner
from fracdolfinx.problem.data import Data, Points, is_ufl
from fracdolfinx.space.data.fields import Field
from fracdolfinx.verification.transfer import LocalCopy

SCALE = 4.0
"""The point x has the reference coordinates x/SCALE, with no rounding."""


def is_portable(data: Data) -> bool:
    """Whether the data can be evaluated away from the problem's own mesh."""
    if is_ufl(data) and not isinstance(data, fem.Function):
        bound = ufl.classes.Coefficient | ufl.classes.GeometricQuantity
        return all(
            isinstance(terminal, ufl.SpatialCoordinate) or not isinstance(terminal, bound)
            for terminal in traverse_unique_terminals(data)
        )
    return isinstance(data, Points | int | float | np.number) or callable(data)


def portable_field(comm: MPI.Comm, dim: int, data: Data, name: str) -> Field:
    """The data on a mesh of which every rank has one cell: a simplex around the unit box."""
    cell = ("interval", "triangle", "tetrahedron")[dim - 1]
    mesh = create_mesh(
        comm,
        np.arange(dim + 1)[None] + comm.rank * (dim + 1),
        basix.ufl.element("Lagrange", cell, 1, shape=(dim,)),
        SCALE * basix.geometry(basix.CellType[cell]),
        partitioner(comm, comm.size),
    )
    if isinstance(data, fem.Function):
        copy = LocalCopy([data], np.array([np.zeros(3), np.arange(3) < dim]))
        return Field(mesh, lambda x: copy(np.asarray(x)[..., None].clip(0, 1))[0][0, :, 0], name)
    if is_ufl(data):
        moved = {ufl.SpatialCoordinate(d): ufl.SpatialCoordinate(mesh) for d in _domains(data)}
        return Field(mesh, ufl.replace(data, moved), name)
    # Field tries a callable at the cell's centre, which lies outside the box.
    return Field(mesh, (lambda x: data(x.clip(0, 1))) if callable(data) else data, name)


def _domains(expression: ufl.core.expr.Expr) -> list[ufl.Mesh]:
    terminals = traverse_unique_terminals(expression)
    return [t.ufl_domains()[0] for t in terminals if isinstance(t, ufl.SpatialCoordinate)]
