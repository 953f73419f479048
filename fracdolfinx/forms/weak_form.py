"""A weak form with Caputo derivatives, as its user states it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments, extract_coefficients

from fracdolfinx.fractional.memory import Memory, as_orders
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.problem.data import is_ufl
from fracdolfinx.support.errors import InputError

EXAMPLE = "F = fd.Caputo(u, 0.5) * v * dx + inner(grad(u), grad(v)) * dx"
_NO_TRIAL = (
    "The unknown u must be a Function, which holds the start, and not a TrialFunction. Write "
    f"u, v = fem.Function(V), ufl.TestFunction(V), and {EXAMPLE}."
)


class CaputoDerivative(ufl.Coefficient):
    """What stands for 𝒟(expression) in a form, until the form is taken apart."""

    def __init__(self, expression: Any, memory: Memory) -> None:
        domain = ufl.domain.extract_unique_domain(expression)
        # With a degree of 0, UFL would take its gradient for zero.
        element = basix.ufl.element("DG", domain.ufl_cell().cellname, 1, shape=expression.ufl_shape)
        super().__init__(ufl.FunctionSpace(domain, element))
        self.expression, self.memory = expression, memory


def Caputo(expression: Any, alpha: float | Mapping[float, float]) -> Any:
    """The Caputo derivative in time, as UFL for a `WeakForm`.

    The form must be linear in it, with a factor that depends on neither u nor t.

    Args:
        expression: Any UFL expression of u, of any shape, such as `stress(u)` or `u + u**3`.
        alpha: The order, 0 < α < 2; or {αᵢ: bᵢ} for a sum of several.
    """
    if is_ufl(expression) and extract_arguments(expression):
        raise InputError(f"Caputo takes no test or trial function. {_NO_TRIAL}")
    coefficients = extract_coefficients(expression) if is_ufl(expression) else []
    if not coefficients or expression.ufl_free_indices:
        raise InputError(
            f"Caputo cannot take {expression!s:.60}. Give an expression of the Function u with no "
            f"free index, as in {EXAMPLE}."
        )
    if any(isinstance(each, CaputoDerivative) for each in coefficients):
        raise InputError(
            "Caputo cannot be nested. Give one order, or make the inner derivative a further "
            "component of a mixed space."
        )
    order = float(alpha) if isinstance(alpha, fem.Constant) else alpha
    return CaputoDerivative(expression, Memory(as_orders(order)))


@dataclass(frozen=True, eq=False)
class UflCondition:
    """What `dirichletbc` returns."""

    value: Any
    dofs: Any
    space: fem.FunctionSpace


def dirichletbc(value: Any, dofs: ArrayLike, V: fem.FunctionSpace) -> UflCondition:
    """Like `dolfinx.fem.dirichletbc`, for a value in UFL that may depend on x and `Time`.

    Args:
        value: It has the shape of V's functions, and is interpolated in V.
        dofs: From DOLFINx's `locate_dofs_topological` or `locate_dofs_geometrical`.
        V: The space of u, or a subspace of it.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be the space of u or a subspace of it, not {V!r:.60}.")
    try:
        value = ufl.as_vector(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except ValueError:
        raise InputError(
            f"The Dirichlet value must be UFL or a number, not {value!r:.60}."
        ) from None
    if value.ufl_shape != V.value_shape:
        raise InputError(
            f"The Dirichlet value has the shape {value.ufl_shape}, but its space has "
            f"{V.value_shape}. For one component, give its subspace, such as V.sub(0)."
        )
    return UflCondition(value, dofs, V)


@dataclass(frozen=True, eq=False)
class WeakForm:
    """The equation F(u; v) = 0 for all v, which `solve`, `evolve` and `fit` take for a `Problem`.

    A form that is linear in u, with coefficients constant in time, is solved exactly in time. Any
    other is stepped. Components on which no `Caputo` acts are algebraic.

    Args:
        F: A form that is linear in a test function, with at least one `Caputo`. It may use `Time`.
        u: The `Function` that stands for the solution in F. It holds the start, and is not changed.
        bcs: Dirichlet conditions: DOLFINx's own, or those of our `dirichletbc`. The later one
            holds.
        initial_rate: u′(0), for orders above 1, as a `Function` or UFL. Left out: 0.
        breaks: Times at which the data jump or have a kink. Those of conditions in t alone are
            found without it.
        petsc_options: For the linear solver, where the time method gives none.
    """

    F: ufl.Form
    u: fem.Function
    bcs: Sequence[Any] = ()
    _: KW_ONLY
    initial_rate: Any = None
    breaks: ArrayLike = ()
    petsc_options: PetscOptions | None = None
    memory: Memory | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if isinstance(self.F, ufl.equation.Equation):
            raise InputError(f"Give the form alone, with all terms on one side, as in {EXAMPLE}.")
        if not isinstance(self.F, ufl.Form):
            raise InputError(f"F must be a UFL form, such as {EXAMPLE}, not {self.F!s:.60}.")
        arguments = extract_arguments(self.F)
        if not isinstance(self.u, fem.Function) or len(arguments) > 1:
            raise InputError(_NO_TRIAL)
        if [each.ufl_function_space() for each in arguments] != [self.u.function_space]:
            raise InputError(f"F needs a test function of the whole space of u, as in {EXAMPLE}.")
        derivatives = [each for each in self.F.coefficients() if isinstance(each, CaputoDerivative)]
        if not derivatives:
            raise InputError(
                f"The form has no Caputo derivative, so nothing evolves. Write {EXAMPLE}."
            )
        if any(self.u not in extract_coefficients(each.expression) for each in derivatives):
            raise InputError(
                "A Caputo derivative in the form does not act on u. Give WeakForm the Function "
                "that F is written in; for a mixed space, take its parts with ufl.split(u)."
            )
        bcs = list(self.bcs) if isinstance(self.bcs, list | tuple) else [self.bcs]
        object.__setattr__(self, "bcs", [] if self.bcs is None else bcs)
        for each in self.bcs:
            if not isinstance(each, fem.DirichletBC | UflCondition):
                raise InputError(
                    f"bcs cannot hold {each!r:.60}. Give what fem.dirichletbc or fd.dirichletbc "
                    "returns; other conditions are terms of the form."
                )

    @property
    def mesh(self) -> Mesh:
        """The mesh of u."""
        return self.u.function_space.mesh

    def with_memory(self, memory: Memory) -> "WeakForm":
        # The form with this memory in place of each Caputo derivative, as a fit's rivals have it.
        form = copy.copy(self)
        vars(form).update(memory=memory, initial_rate=None)
        return form
