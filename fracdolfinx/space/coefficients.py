"""Coefficients of the operator, in the form that DOLFINx assembles exactly."""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.cell_map import tabulate
from fracdolfinx.mesh.cells import owned_cells
from fracdolfinx.space.fields import Field
from fracdolfinx.space.loads import moments
from fracdolfinx.space.quadrature.rule import Batch, adapted_rule
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError, collective

type Requirement = tuple[Callable[[Floats], Mask], str]
"""A test of values (n, q, *shape), and what to say where it fails."""


def _is_positive_definite(values: Floats) -> Mask:
    if values.ndim == 2:
        return values > 0
    sizes = np.abs(values).max(axis=(2, 3), keepdims=True)
    scaled = values / np.where(sizes > 0, sizes, 1)
    passing = np.abs(scaled - scaled.mT).max(axis=(2, 3)) <= 1e-12
    for order in range(1, values.shape[-1] + 1):  # Sylvester's criterion, clear of rounding
        minor = scaled[..., :order, :order]
        diagonal = np.abs(np.diagonal(minor, axis1=2, axis2=3).prod(axis=-1))
        passing &= np.linalg.det(minor) > 1e-15 * diagonal
    return passing


POSITIVE_DEFINITE: Requirement = (
    _is_positive_definite,
    "It must be positive everywhere; a matrix must be symmetric positive definite.",
)
NOT_NEGATIVE: Requirement = (
    lambda values: values >= 0,
    "It must be zero or positive: in k∇u·n + r u = g, a positive r lets u flow out.",
)


def checked(
    batches: Iterable[Batch], field: Field, requirement: Requirement, t: float
) -> Iterator[Batch]:
    """Pass the batches on, then refuse the field on all ranks if any failed the requirement."""
    test, remedy = requirement
    complaint = None
    for batch in batches:
        if not complaint and not (passing := test(batch.values)).all():
            cell, point = np.argwhere(~passing)[0]
            value = np.vectorize(lambda entry: float(f"{entry:.6g}"))(batch.values[cell, point])
            place = field.where(batch.cells, batch.points, cell, point, t)
            complaint = f"The {field.name} is {value.tolist()} at {place}. {remedy}"
        yield batch
    with collective(field.mesh.comm):
        if complaint:
            raise InputError(complaint)


class Coefficient:
    """A field projected, cell by cell, on the polynomials of `degree` that it will multiply.

    The projection has the field's moments, so a form with it needs no further care for jumps.

    Attributes:
        ufl: A `Constant` or a `Function`, which `update` fills.
        lowest: The field's least value at the last update, if it is a scalar.
        vanishes: Whether it was zero throughout.
    """

    def __init__(self, field: Field, degree: int, requirement: Requirement | None = None) -> None:
        self.field, self._requirement, mesh = field, requirement, field.mesh
        self.lowest, self.vanishes = 0.0, False
        self._degree = 0 if field.cellwise else degree
        if field.uniform:
            self.ufl = fem.Constant(mesh, np.zeros(field.shape))
            return
        # The basis is orthonormal on the reference cell, so the moments are the dofs.
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), self._degree, variant, shape=field.shape
        )
        self.ufl = fem.Function(fem.functionspace(mesh, element))

    def update(self, t: float) -> None:
        """Evaluate the field at time t. Collective."""
        batches = self._fill_constant(t) if self.field.uniform else self._fill_function(t)
        if self._requirement:
            batches = checked(batches, self.field, self._requirement, t)
        extremes = np.full(2, np.inf)
        for batch in batches:
            extremes = np.minimum(extremes, [batch.values.min(), -batch.values.max()])
        self.field.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MIN)
        self.lowest, self.vanishes = float(extremes[0]), not extremes.any()

    def _fill_constant(self, t: float) -> Iterator[Batch]:
        field, cells = self.field, np.zeros(1, dtype=int)
        centre = basix.geometry(field.mesh.basix_cell()).mean(axis=0, keepdims=True)
        values = field(cells, centre, t)
        self.ufl.value = values[0, 0]
        with collective(field.mesh.comm):
            if owned_cells(field.mesh):
                field.check_finite(values, cells, centre, t)
                yield Batch(cells, centre, np.ones((1, 1)), values)

    def _fill_function(self, t: float) -> Iterator[Batch]:
        space = self.ufl.function_space
        element, dofs = space.ufl_element().basix_element, space.dofmap.list
        array = self.ufl.x.array.reshape(-1, space.dofmap.bs)
        array[:] = 0
        for batch in adapted_rule(self.field, self._degree, t, coefficient=True):
            basis, rows = tabulate(element, batch.points)[0], dofs[batch.cells].ravel()
            values = batch.values.reshape(*batch.weights.shape, -1)
            for entry in range(values.shape[-1]):
                weighted = batch.weights * values[..., entry]
                np.add.at(array[:, entry], rows, moments(weighted, basis).ravel())
            yield batch
