"""Matrices and load vectors for data on one function space. Each is assembled once."""

import copy
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.coordinates import coordinates_of, measure_weight
from fracdolfinx.problem.datum import (
    ONE,
    ByRegion,
    Datum,
    Masses,
    Number,
    Timed,
    factored,
    product,
    vanishes,
)
from fracdolfinx.space.assembly.loads import in_measure, load_vector, measure_degree, point_load
from fracdolfinx.space.assembly.nodes import Nodes
from fracdolfinx.space.assembly.pattern import Pattern
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.data.coefficients import DISSIPATIVE, Coefficient, Requirement, checked
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.jit import compile_form


@dataclass(frozen=True)
class Bilinear:
    """A kind of term: its integrand for a coefficient, u and φ, and the gradients in that."""

    integrand: Callable[[Any, Any, Any], Any]
    gradients: int


MASS = Bilinear(lambda c, u, v: c * u * v, 0)
DIFFUSION = Bilinear(lambda k, u, v: ufl.dot(k * ufl.grad(u), ufl.grad(v)), 2)
ADVECTION = Bilinear(lambda w, u, v: ufl.dot(w, ufl.grad(u)) * v, 1)
DRIFT = Bilinear(lambda d, u, v: -u * ufl.dot(d, ufl.grad(v)), 1)


class Assembled(NamedTuple):
    """A matrix's entries on the pattern, or None if it is zero; and its coefficient's minimum."""

    entries: Floats | None
    lowest: float = 0.0


class Assembler:
    """Assembles in the measure of the space's coordinates. All methods are collective.

    What they return may be shared, and is not to be changed. Vectors hold all of this rank's own
    nodes, the Dirichlet nodes among them.
    """

    def __init__(self, domain: Mesh | MeshData, space: fem.FunctionSpace) -> None:
        self.domain, self.space = domain, space
        self._kept: dict[Hashable, Any] = {}
        self._earlier: dict[Hashable, Any] = {}
        self._forms: dict[Hashable, tuple[Any, fem.Form]] = {}
        self._mass_form = self.compile(ufl.TrialFunction(space) * ufl.TestFunction(space))
        self.pattern = Pattern(self._mass_form)

    def successor(self) -> "Assembler":
        """An assembler for changed data, which takes over from this one what it can use."""
        successor = copy.copy(self)
        successor._kept, successor._earlier = {}, self._earlier | self._kept
        # A fit returns to data that it had a few problems ago, so those stay too.
        for key in list(successor._earlier)[: -4 * len(self._kept)]:
            del successor._earlier[key]
        return successor

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, or gave for this key before."""
        if key not in self._kept:
            self._kept[key] = self._earlier.pop(key) if key in self._earlier else make()
        return self._kept[key]

    def measured(self, integrand: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        radius = ufl.SpatialCoordinate(self.space.mesh)[0]
        return integrand * measure_weight(coordinates_of(self.space), radius)

    def compile(self, integrand: ufl.core.expr.Expr) -> fem.Form:
        return compile_form(self.space.mesh.comm, self.measured(integrand) * ufl.dx)

    def field(self, datum: Datum, name: str, **shape: bool) -> Field:
        key = "field", datum, name, *shape.items()
        return self.once(key, lambda: Field(self.domain, datum, name, **shape))

    def matrix(
        self,
        term: Bilinear,
        datum: Datum,
        name: str,
        requirement: Requirement | None = None,
        t: float = 0.0,
    ) -> Assembled:
        """The term with this coefficient at time t, if the coefficient meets the requirement."""
        if vanishes(datum) and requirement is None:
            return Assembled(None)
        if self._earlier and term.gradients != 1 and _is_positive_by_region(datum):
            return self._by_region(term, datum, name)
        scale, unit = factored(datum)
        if isinstance(datum, Timed):
            scale, unit = float(datum.signal(np.array([t]))[0]), datum.profile
        # Only a positive factor leaves the requirement and the place of the minimum as they are.
        if scale <= 0 and (requirement or unit != ONE):
            scale, unit = 1.0, datum
        if unit.changes:
            return self._assemble(term, unit, name, requirement, t, scale)
        key = term, unit, requirement if unit != ONE else None
        entries, lowest = self.once(
            key, lambda: self._assemble(term, unit, name, requirement, t, scale)
        )
        scaled = entries if scale == 1 or entries is None else scale * entries
        return Assembled(scaled if scale else None, scale * lowest)

    def boundary_matrix(
        self,
        datum: Datum,
        part: BoundaryPart,
        t: float = 0.0,
        name: str = "Robin coefficient",
        requirement: Requirement | None = DISSIPATIVE,
    ) -> Floats | None:
        """The entries of ∫ r u φ over some facets; None if they are zero."""

        def assemble() -> Floats | None:
            entries = self.pattern.add_up(self.facet_matrices(datum, part, t, name, requirement))
            is_on = self._is_on(part)
            entries *= (
                self.pattern.by_row(is_on) * self.pattern.with_ghosts(is_on)[self.pattern.columns]
            )
            return entries if self.space.mesh.comm.allreduce(int(entries.any())) else None

        if vanishes(datum):
            return None
        return assemble() if datum.changes else self.once(("Robin", datum, part), assemble)

    def load(
        self,
        datum: Datum,
        name: str,
        part: BoundaryPart | None = None,
        t: float = 0.0,
        weight: Datum = ONE,
    ) -> Floats:
        """∫ weight·f φᵢ at time t, over the cells or over a part of the boundary."""
        masses = datum if isinstance(datum, Masses) else None
        scale, unit = factored(weight if masses else product(weight, datum))

        def assemble() -> Floats:
            field = self.field(unit, name)
            if masses:
                return point_load(self.space, masses, field)
            if part:
                return load_vector(
                    self.space, field, t, part.pieces(self.space.mesh)
                ) * self._is_on(part)
            return load_vector(self.space, field, t)

        vector = assemble() if unit.changes else self.once((unit, masses, part), assemble)
        return vector if scale == 1 else scale * vector

    def _is_on(self, part: BoundaryPart) -> Floats:
        """Which own nodes lie on these facets.

        The other basis functions are zero there only to rounding, which huge data would magnify.
        """
        nodes = partial(Nodes, self.space, part.dim, part.cells, part.numbers)
        return self.once(("nodes", part), lambda: nodes().counts > 0)

    def _by_region(self, term: Bilinear, datum: Any, name: str) -> Assembled:
        """A sum of one matrix for each region, for data that a fit changes again and again."""
        values = [value.value for value in datum.values]
        parts = (self.matrix(term, datum.only(index, ONE), name) for index in range(len(values)))
        scaled = (
            v * p.entries for v, p in zip(values, parts, strict=True) if p.entries is not None
        )
        return Assembled(sum(scaled), min(values))  # type: ignore[arg-type]

    def _assemble(
        self,
        term: Bilinear,
        datum: Datum,
        name: str,
        requirement: Requirement | None,
        t: float,
        scale: float,
    ) -> Assembled:
        if term is MASS and datum == ONE:
            return Assembled(self.pattern.assemble(self._mass_form), 1.0)
        field = self.field(datum, name, matrix=term is DIFFUSION, vector=term.gradients == 1)
        key = term, field.shape, field.uniform, field.cellwise
        if key not in self._forms:
            degree = 2 * self.space.ufl_element().degree + measure_degree(self.space)
            coefficient = Coefficient(field, degree - term.gradients * field.cell_map.affine)
            u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
            self._forms[key] = coefficient, self.compile(term.integrand(coefficient.ufl, u, v))
        coefficient, form = self._forms[key]
        lowest, highest = coefficient.update(field, t, requirement, scale)
        return Assembled(self.pattern.assemble(form) if lowest or highest else None, lowest)

    def facet_matrices(
        self, datum: Datum, part: BoundaryPart, t: float, name: str, requirement: Requirement | None
    ) -> Iterator[tuple[Indices, Floats]]:
        """Cells, and their element matrices of ∫ r u φ over some facets. A cell may come again."""
        space, field = self.space, self.field(datum, name)
        element, facets = space.ufl_element().basix_element, part.pieces(space.mesh)
        degree = 2 * element.degree + measure_degree(space)
        rule = adapted_rule(field, degree, t, over=facets, coefficient=True)
        for batch in checked(rule, field, requirement, t) if requirement else rule:
            basis = tabulate(element, batch.points)[0]
            weighted = in_measure(space, field, batch) * batch.values
            cells, which = np.unique(batch.cells, return_inverse=True)
            summed = np.zeros((len(cells), element.dim, element.dim))
            np.add.at(summed, which, basis.mT @ (weighted[..., None] * basis))
            yield cells, summed


def _is_positive_by_region(datum: Datum) -> bool:
    return (
        isinstance(datum, ByRegion)
        and all(isinstance(value, Number) and value.value > 0 for value in datum.values)
        and len(datum.values) > 1
    )
