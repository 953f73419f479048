"""The terms that depend on the solution, and their Jacobian, which UFL derives."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree

from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.problem import datum as kinds
from fracdolfinx.problem.data import Time
from fracdolfinx.problem.datum import Datum
from fracdolfinx.problem.equation import Equation
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.constraints.dirichlet import DirichletValues
from fracdolfinx.space.data.coefficients import Coefficient
from fracdolfinx.space.data.fields import Field, region_numbers
from fracdolfinx.space.terms.sources import Source
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form


def has_nonlinear_coefficient(equation: Equation) -> bool:
    robin = any(condition.coefficient.nonlinear for condition in equation.boundary)
    return robin or equation.diffusivity.nonlinear


class NonlinearTerms:
    """N(U, t)ᵢ = ∫ f(u) φᵢ − k(u) ∇u·∇φᵢ + ∫_boundary (g(u) − r(u) u) φᵢ. Collective."""

    def __init__(
        self,
        assembler: Assembler,
        equation: Equation,
        parts: list[BoundaryPart],
        sources: list[Source],
        dirichlet: DirichletValues,
    ) -> None:
        self._assembler, self._dirichlet, space = assembler, dirichlet, assembler.space
        self._u = u = fem.Function(space)
        self._updates: list[Callable[[float], object]] = []
        self.signals: list[Signal] = []
        self.symmetric = not equation.diffusivity.nonlinear
        self._diffusivity = (
            None if self.symmetric else self._in_ufl(equation.diffusivity, "diffusivity")
        )
        # The Constant keeps the Jacobian a form even where nothing depends on u.
        nothing, test = fem.Constant(space.mesh, 0.0) * u, ufl.TestFunction(space)
        self._fluxes: dict[BoundaryPart, Any] = {}
        integrand = nothing * test
        for datum, name, part in sources:
            if part:
                self._fluxes[part] = self._fluxes.get(part, nothing) + self._scalar(datum, name)
            else:
                integrand += self._scalar(datum, name) * test
        for part in parts:
            if (robin := equation.boundary[part.condition].coefficient).nonlinear:
                loss = self._scalar(robin, "Robin coefficient") * u
                self._fluxes[part] = self._fluxes.get(part, nothing) - loss
        if self._diffusivity is not None:
            self._field = Field(assembler.domain, self._diffusivity, "diffusivity", matrix=True)
            integrand -= ufl.dot(self._diffusivity * ufl.grad(u), ufl.grad(test))
        form = self._integral(integrand, ufl.dx)
        for flux, measure in zip(self._fluxes.values(), _measures(list(self._fluxes)), strict=True):
            form += self._integral(flux * test, measure)
        self._clocks = [constant for constant in form.constants() if isinstance(constant, Time)]
        self._load = compile_form(space.mesh.comm, form)
        self._vector = la.vector(space.dofmap.index_map)
        self._jacobian = compile_form(space.mesh.comm, ufl.derivative(form, u))

    def load(self, values: Floats, t: float) -> Floats:
        return self.whole_load(values, t)[self._assembler.free]

    def whole_load(self, values: Floats, t: float) -> Floats:
        """N on all of this rank's own dofs."""
        self._set(values, t)
        (entries := self._vector.array)[:] = 0
        fem.assemble_vector(entries, self._load)
        self._vector.scatter_reverse(la.InsertMode.add)
        return entries[: self._dirichlet.nodes.size].copy()

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        self._set(values, t)
        pattern = self._assembler.pattern
        # The slope of sqrt(max(u, 0)) is 0/0 for u ≤ 0. Newton's method can do without it.
        entries = np.nan_to_num(pattern.assemble(self._jacobian), copy=False, posinf=0, neginf=0)
        return pattern.matrix(entries, symmetric=self.symmetric)

    def inflow(self, part: BoundaryPart, facets: BoundaryPart) -> Callable[[Floats, float], float]:
        """This rank's share of ∫ g(u) − r(u) u over some `facets` of a part, for U and t."""
        if part not in self._fluxes:
            return lambda values, t: 0.0
        test, (measure,) = ufl.TestFunction(self._assembler.space), _measures([facets])
        form = self._integral(self._fluxes[part] * test, measure)
        compiled = compile_form(self._assembler.space.mesh.comm, form)

        def integral(values: Floats, t: float) -> float:
            self._set(values, t)
            return float(fem.assemble_vector(compiled).array.sum())

        return integral

    def check_diffusivity(self, values: Floats, t: float) -> None:
        """Refuse a solution for which k(u) is negative, by more than an undershoot explains."""
        if self._diffusivity is None:
            return
        self._set(values, t)
        field, mesh = self._field, self._assembler.space.mesh
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        extremes = np.zeros(2)
        for block in blocks(owned_cells(mesh)):
            k = np.nan_to_num(field(np.arange(block.start, block.stop), centre, t))
            k = np.linalg.eigvalsh(k) if field.shape else k
            extremes = np.maximum(extremes, [-k.min(), k.max()])
        mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        if extremes[0] > 0.01 * extremes[1]:
            raise InputError(
                f"The diffusivity falls to {-extremes[0]:.3g} at t = {t:g}. Make it positive for "
                "all values that u takes."
            )

    def _integral(self, integrand: Any, measure: ufl.Measure) -> ufl.Form:
        integrand = self._assembler.measured(integrand)
        # UFL's estimate has no bound. This one is still exact for a quintic in u.
        most = 6 * self._assembler.space.ufl_element().degree
        return integrand * measure(degree=min(estimate_total_polynomial_degree(integrand), most))

    def _scalar(self, datum: Datum, name: str) -> Any:
        if (value := self._in_ufl(datum, name)).ufl_shape:
            raise InputError(f"The nonlinear {name} has shape {value.ufl_shape}; give a scalar.")
        return value

    def _in_ufl(self, datum: Datum, name: str) -> Any:
        domain, mesh = self._assembler.domain, self._assembler.space.mesh
        if not datum.nonlinear:
            field = Field(domain, datum, name, matrix=name == "diffusivity")
            coefficient = Coefficient(field, 2 * self._assembler.space.ufl_element().degree)
            coefficient.update(field, 0.0)
            if datum.changes:
                self._updates.append(lambda t: coefficient.update(field, t))
            return coefficient.ufl
        if isinstance(datum, kinds.OfSolution):
            try:
                value = ufl.as_ufl(datum.function(self._u, ufl.SpatialCoordinate(mesh), Time(mesh)))
            except (TypeError, ValueError, AttributeError, IndexError) as error:
                raise InputError(
                    f"The nonlinear {name} cannot be evaluated: {error}. It must take u, x and t "
                    "and return UFL; use ufl.sin and its like, not NumPy or `math`."
                ) from error
            if not datum.signal:  # only now can it be seen whether a callable uses its t
                self.signals += kinds.UflExpression(value).signals
            return value
        parts = [self._in_ufl(part, name) for part in datum.parts]
        if isinstance(datum, kinds.Array):
            return ufl.as_tensor(
                np.array([*parts, None], object)[:-1].reshape(datum.shape).tolist()
            )
        assert isinstance(datum, kinds.ByRegion)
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

    def _set(self, values: Floats, t: float) -> None:
        self._dirichlet.fill(self._u, values, t)
        for clock in self._clocks:
            clock.value = np.float64(clock.value_at(t))
        for update in self._updates:
            update(t)


def _measures(parts: list[BoundaryPart]) -> list[ufl.Measure]:
    facets = [
        (number, np.column_stack([part.cells, part.numbers]).astype(np.int32).ravel())
        for number, part in enumerate(parts)
    ]
    return [ufl.Measure("ds", subdomain_id=number, subdomain_data=facets) for number, _ in facets]
