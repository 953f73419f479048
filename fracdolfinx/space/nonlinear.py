"""A source that depends on the solution, and its Jacobian."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree

from fracdolfinx.problem.data import Nonlinear, Time
from fracdolfinx.space.pattern import Pattern
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form


class NonlinearSource:
    """N(U, t)ᵢ = (f(u, x, t), φᵢ) on the free nodes.

    Args:
        fill: Writes the values U at time t, and the Dirichlet values, into a function.
    """

    symmetric = True

    def __init__(
        self,
        terms: list[Nonlinear],
        space: fem.FunctionSpace,
        pattern: Pattern,
        free: Indices,
        fill: Callable[[fem.Function, Floats, float], None],
    ) -> None:
        mesh = space.mesh
        self._pattern, self._free, self._fill = pattern, free, fill
        self._u = u = fem.Function(space)
        try:
            arguments = u, ufl.SpatialCoordinate(mesh), Time(mesh)
            source = ufl.as_ufl(sum(term.function(*arguments) for term in terms))
            # The Constant keeps the Jacobian a form even where f is free of u.
            source += fem.Constant(mesh, 0.0) * u
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(
                f"The nonlinear source cannot be evaluated: {error}. It must take u, x and t and "
                "return a UFL scalar; use ufl.sin and its like, not NumPy or `math`."
            ) from error
        integrand, degree = source * ufl.TestFunction(space), space.ufl_element().degree
        # UFL's estimate has no bound. This one is still exact for a quintic in u.
        form = integrand * ufl.dx(
            degree=min(estimate_total_polynomial_degree(integrand), 6 * degree)
        )
        self._clocks = [constant for constant in form.constants() if isinstance(constant, Time)]
        self._load = compile_form(mesh.comm, form)
        self._jacobian = compile_form(mesh.comm, ufl.derivative(form, u))

    def load(self, values: Floats, t: float) -> Floats:
        self._set(values, t)
        vector = fem.assemble_vector(self._load)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self._free]

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        self._set(values, t)
        return self._pattern.matrix(self._pattern.assemble(self._jacobian))

    def _set(self, values: Floats, t: float) -> None:
        self._fill(self._u, values, t)
        for clock in self._clocks:
            clock.value = np.float64(t)
