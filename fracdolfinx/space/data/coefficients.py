"""Coefficients of the operator, in the form that DOLFINx assembles exactly."""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.space.assembly.loads import moments
from fracdolfinx.space.data.barriers import watched_for_barriers
from fracdolfinx.space.data.fields import Field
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
POSITIVE: Requirement = (lambda values: values > 0, "It must be positive everywhere.")
NOT_NEGATIVE: Requirement = (lambda values: values >= 0, "It must be zero or positive.")
DISSIPATIVE: Requirement = (
    lambda values: values >= 0,
    "It must be zero or positive: in k∇u·n + r u = g, a positive r lets u flow out.",
)


def checked(
    batches: Iterable[Batch], field: Field, requirement: Requirement, t: float, scale: float = 1
) -> Iterator[Batch]:
    """Pass the batches on, then refuse the field on all ranks if any failed the requirement.

    Args:
        scale: The user's data are this positive multiple of the field.
    """
    test, remedy = requirement
    complaint = None
    for batch in batches:
        if not complaint and not (passing := test(batch.values)).all():
            cell, point = np.argwhere(~passing)[0]
            value = np.vectorize(lambda entry: float(f"{entry:.6g}"))(
                scale * batch.values[cell, point]
            )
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
        ufl: A `Constant` or a `Function`, which `update` fills from any field `like` the first.
    """

    def __init__(self, like: Field, degree: int) -> None:
        self._degree, mesh = 0 if like.cellwise else degree, like.mesh
        if like.uniform:
            self.ufl = fem.Constant(mesh, np.zeros(like.shape))
            return
        # The basis is orthonormal on the reference cell, so the moments are the dofs.
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), self._degree, variant, shape=like.shape
        )
        self.ufl = fem.Function(fem.functionspace(mesh, element))

    def update(
        self, field: Field, t: float, requirement: Requirement | None = None, scale: float = 1
    ) -> tuple[float, float]:
        """Take the field's values at time t, and return their least and largest. Collective."""
        batches = (self._fill_constant if field.uniform else self._fill_function)(field, t)
        if requirement:
            batches = checked(batches, field, requirement, t, scale)
        if requirement is POSITIVE_DEFINITE and t == 0 and not field.cellwise:
            batches = watched_for_barriers(batches, field)
        extremes = np.full(2, np.inf)
        for batch in batches:
            extremes = np.minimum(extremes, [batch.values.min(), -batch.values.max()])
        field.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MIN)
        return float(extremes[0]), float(-extremes[1])

    def _fill_constant(self, field: Field, t: float) -> Iterator[Batch]:
        cells = np.zeros(1, dtype=int)
        centre = basix.geometry(field.mesh.basix_cell()).mean(axis=0, keepdims=True)
        values = field(cells, centre, t)
        self.ufl.value = values[0, 0]
        with collective(field.mesh.comm):
            if owned_cells(field.mesh):
                field.check_finite(values, cells, centre, t)
                yield Batch(cells, centre, np.ones((1, 1)), values)

    def _fill_function(self, field: Field, t: float) -> Iterator[Batch]:
        space = self.ufl.function_space
        element, dofs = space.ufl_element().basix_element, space.dofmap.list
        array = self.ufl.x.array.reshape(-1, space.dofmap.bs)
        array[:] = 0
        for batch in adapted_rule(field, self._degree, t, coefficient=True):
            basis, rows = tabulate(element, batch.points)[0], dofs[batch.cells].ravel()
            values = batch.values.reshape(*batch.weights.shape, -1)
            for entry in range(values.shape[-1]):
                weighted = batch.weights * values[..., entry]
                np.add.at(array[:, entry], rows, moments(weighted, basis).ravel())
            yield batch
