"""Data that depend on the solution, as UFL."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.problem.data import Time
from fracdolfinx.problem.datum import Array, ByRegion, Datum, OfSolution, UflExpression
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.data.coefficients import Coefficient
from fracdolfinx.space.data.fields import Field, region_numbers
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


def evaluated(
    datum: OfSolution,
    mesh: Mesh,
    fields: Sequence[Any],
    species: Sequence[str],
    own: int,
    name: str,
) -> Any:
    """f(u, x, t) in UFL, where u is the one field or, with species, a dict of the `fields`."""
    u = dict(zip(species, fields, strict=True), u=fields[own]) if species else fields[own]
    try:
        return ufl.as_ufl(datum.function(u, ufl.SpatialCoordinate(mesh), Time(mesh)))
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        fields_hint = (
            f" Here u is a dict of the species, as in u[{species[0]!r}]." if species else ""
        )
        raise InputError(
            f"The nonlinear {name} cannot be evaluated: {error}. It must take u, x and t and "
            f"return UFL; use ufl.sin and its like, not NumPy or `math`.{fields_hint}"
        ) from error


class SolutionFields:
    """A `Function` for each species, and data as UFL in those. Collective.

    Attributes:
        signals: Those that only the UFL of a callable has shown.
    """

    def __init__(
        self, domain: Mesh | MeshData, space: fem.FunctionSpace, species: Sequence[str]
    ) -> None:
        self._domain, self._space, self._species = domain, space, species
        self.functions = [fem.Function(space) for _ in species or ["u"]]
        self.signals: list[Signal] = []
        self._updates: list[Callable[[float], object]] = []

    def set(self, nodal: Floats, t: float) -> None:
        """Take u from a nodal vector, and the data's values at time t."""
        size = self._space.dofmap.index_map.size_local
        for species, function in enumerate(self.functions):
            function.x.array[:size] = nodal[species * size : (species + 1) * size]
            function.x.scatter_forward()
        for update in self._updates:
            update(t)

    def scalar(self, datum: Datum, name: str, own: int) -> Any:
        if (value := self.in_ufl(datum, name, own)).ufl_shape:
            raise InputError(f"The nonlinear {name} has shape {value.ufl_shape}; give a scalar.")
        return value

    def in_ufl(self, datum: Datum, name: str, own: int) -> Any:
        """A datum of the species with the number `own`."""
        domain, mesh = self._domain, self._space.mesh
        if not datum.nonlinear:
            field = Field(domain, datum, name, matrix=name == "diffusivity")
            coefficient = Coefficient(field, 2 * self._space.ufl_element().degree)
            coefficient.update(field, 0.0)
            if datum.changes:
                self._updates.append(lambda t: coefficient.update(field, t))
            return coefficient.ufl
        if isinstance(datum, OfSolution):
            value = evaluated(datum, mesh, self.functions, self._species, own, name)
            if not datum.signal:  # only now can it be seen whether a callable uses its t
                self.signals += UflExpression(value).signals
            return value
        parts = [self.in_ufl(part, name, own) for part in datum.parts]
        if isinstance(datum, Array):
            entries = np.array([*parts, None], object)[:-1]
            return ufl.as_tensor(entries.reshape(datum.shape).tolist())
        assert isinstance(datum, ByRegion)
        if shape := max(part.ufl_shape for part in parts):
            parts = [part if part.ufl_shape else part * ufl.Identity(shape[0]) for part in parts]
        number = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        number.x.array[number.function_space.dofmap.list[:, 0]] = region_numbers(
            domain, datum, name
        )
        value = parts[0]
        for index, part in enumerate(parts[1:], 1):
            value = ufl.conditional(ufl.eq(number, index), part, value)
        return value
