"""A weak form as a `System`; and the way back from its vectors to functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from fracdolfinx.forms.dirichlet import GivenValues, interpolation
from fracdolfinx.forms.gauge import gauge_conditions
from fracdolfinx.forms.matrices import ROUNDING, is_definite, is_symmetric
from fracdolfinx.forms.separation import Kind, separate_form
from fracdolfinx.forms.signals import UflSignal
from fracdolfinx.forms.weak_form import CaputoDerivative, WeakForm
from fracdolfinx.fractional.memory import Memory, as_orders
from fracdolfinx.linalg.matrices import euclidean_norm, free_dropped, multiply, total
from fracdolfinx.linalg.spectrum import bounds
from fracdolfinx.problem.data import Time, time_set
from fracdolfinx.problem.signals import UNKNOWN, Signal
from fracdolfinx.space.assembly.pattern import Pattern
from fracdolfinx.space.constraints.reduction import EntrySelection
from fracdolfinx.space.system import Load, MemoryTerm, System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_form


def discretize_form(form: WeakForm) -> "FormDiscretization":
    """The form's discretization, with any constant that it leaves open fixed. Collective."""
    found = FormDiscretization(form, form.bcs)
    gauge = list(gauge_conditions(found.function_space, found.given.is_free, found.system))
    return FormDiscretization(form, [*form.bcs, *gauge]) if gauge else found


class FormDiscretization:
    """Assembles a weak form when it is made, and so refuses a bad one at once. Collective.

    Attributes:
        given: The Dirichlet values.
        signals: That of each g(t) in the loads and the Dirichlet values; None for the steady ones.
        character: What decides whether it needs steps, as a sentence.
    """

    def __init__(self, form: WeakForm, bcs: Sequence[Any]) -> None:
        self.problem, self.function_space = form, form.u.function_space
        space, self._comm = self.function_space, form.mesh.comm
        free_dropped(self._comm)
        self._start, self._u = form.u.copy(), fem.Function(space)
        self._start.x.scatter_forward()
        self._size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        self.given = GivenValues(space, bcs)
        terms = separate_form(form.F, form.u)
        amounts = self._amounts(
            {k: terms.pop(k) for k in list(terms) if isinstance(k, CaputoDerivative)}
        )
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._squares = widest = ufl.inner(trial, test) * ufl.dx
        if form.F.integrals_by_type("interior_facet"):
            widest += ufl.inner(trial("+"), test("-")) * ufl.dS
        self._pattern = Pattern(self._compile(widest))
        self._select = EntrySelection(self._comm, self._pattern, self.given.is_free)
        linear, stepped = (
            terms.pop(Kind.LINEAR, None),
            [k for k in (Kind.NONLINEAR, Kind.VARYING) if k in terms],
        )
        self._stiffness = (
            self._jacobian(linear)(self._start.x.array, 0.0) if linear else self._pattern.add_up([])
        )
        rest = -sum(map(terms.pop, stepped)) if stepped else None
        keys = [*self.given.profiles, *(key for key in terms if key is not Kind.INSEPARABLE)]
        self.signals = {
            k: None if k is Kind.STEADY else UflSignal(k, [k], form.breaks) for k in keys
        }
        self.system = self._system(amounts, terms, rest)
        kinds = [Kind.NONLINEAR] * self.system.has_content + stepped
        kinds += [Kind.INSEPARABLE] * bool(self.system.load_at)
        self.character = f"The form {[*kinds, Kind.LINEAR][0].value}."

    def updated(self, form: WeakForm) -> "FormDiscretization":
        return discretize_form(form)

    def check(self, values: Floats, t: float) -> None:
        """A form states no condition that its solution could break."""

    def function(self, values: Floats, t: float | None = 0.0) -> fem.Function:
        """A new function with these unknowns, and the Dirichlet values at time t or else zero."""
        function = fem.Function(self.function_space, name=self.problem.u.name)
        function.x.array[: self._size] = self._dofs(values, t)
        function.x.scatter_forward()
        return function

    def vector(self, form: ufl.Form) -> Callable[[Floats | None, float], Floats]:
        """A linear form on this rank's own dofs, as a function of u's dofs, if any, and of t."""
        compiled, clocks = self._prepared(form)
        work = la.vector(
            self.function_space.dofmap.index_map, self.function_space.dofmap.index_map_bs
        )

        def assemble(u: Floats | None, t: float) -> Floats:
            work.array[:] = 0
            with time_set(clocks, t):
                self._set(u)
                fem.assemble_vector(work.array, compiled)
            work.scatter_reverse(la.InsertMode.add)
            return work.array[: self._size].copy()

        return assemble

    def _jacobian(self, form: ufl.Form) -> Callable[[Floats, float], Floats]:
        """The entries of a linear form's derivative by u, likewise."""
        compiled, clocks = self._prepared(ufl.derivative(form, self.problem.u))

        def assemble(u: Floats, t: float) -> Floats:
            with time_set(clocks, t):
                self._set(u)
                return self._pattern.assemble(compiled)

        return assemble

    def _prepared(self, form: ufl.Form) -> tuple[fem.Form, list[Time]]:
        """The form in a Function of our own, so that the user's keeps the start."""
        form = ufl.replace(ufl.algorithms.expand_derivatives(form), {self.problem.u: self._u})
        return self._compile(form), [each for each in form.constants() if isinstance(each, Time)]

    def _compile(self, form: ufl.Form) -> fem.Form:
        return compile_form(self._comm, form)

    def _set(self, u: Floats | None) -> None:
        if u is not None:
            self._u.x.array[: self._size] = u[: self._size]
            self._u.x.scatter_forward()

    def _dofs(self, values: Floats, t: float | None) -> Floats:
        u = np.zeros(self._size) if t is None else self.given.remainder(t)
        for key, profile in () if t is None else self.given.profiles.items():
            u += profile * (signal(np.array([t]))[0] if (signal := self.signals[key]) else 1.0)
        u[self.given.is_free] = values
        return u

    def _amounts(self, terms: dict[CaputoDerivative, ufl.Form]) -> list[tuple[Memory, ufl.Form]]:
        """Each different memory, and the form of all that it acts on."""
        memories = [self.problem.memory or each.memory for each in terms]
        forms = [ufl.replace(form, {each: each.expression}) for each, form in terms.items()]
        distinct = [each for index, each in enumerate(memories) if each not in memories[:index]]
        return [
            (m, sum(f for own, f in zip(memories, forms, strict=True) if own == m))
            for m in distinct
        ]

    def _nonlinear(self, form: ufl.Form) -> "_NonlinearForm":
        vector, jacobian, free = self.vector(form), self._jacobian(form), self.given.is_free

        def matrix(values: Floats, t: float) -> PETSc.Mat:
            # Newton's method can do without a slope that is 0/0, as that of a root at 0 is.
            entries = np.nan_to_num(jacobian(self._dofs(values, t), t), posinf=0, neginf=0)
            return self._select.matrix(entries, symmetric=False)

        return _NonlinearForm(lambda values, t: vector(self._dofs(values, t), t)[free], matrix)

    def _memory_terms(
        self, amounts: list[tuple[Memory, ufl.Form]]
    ) -> list[tuple[MemoryTerm, Floats]]:
        """The terms, each with the entries of its mass matrix on all dofs."""
        terms: list[tuple[MemoryTerm, Floats]] = []
        start, rate, free = (
            self._start.x.array[: self._size],
            self._initial_rate,
            self.given.is_free,
        )
        for memory, form in amounts:
            is_linear = separate_form(form, self.problem.u).keys() <= {Kind.LINEAR, Kind.STEADY}
            entries = self._jacobian(form)(start, 0.0)
            if is_linear:
                amount = self._pattern.product(entries, start)
                if (
                    terms
                    and not terms[-1][0].content
                    and (ratio := self._ratio(entries, terms[-1][1]))
                ):
                    # Orders that act on one amount are one memory, which has modes.
                    first, orders = terms[-1][0], dict(terms[-1][0].memory.orders)
                    for order, weight in memory.orders.items():
                        orders[order] = orders.get(order, 0) + ratio * weight
                    terms[-1] = replace(first, memory=Memory(as_orders(orders))), terms[-1][1]
                    continue
            else:
                amount, entries = (
                    self.vector(form)(start, 0.0),
                    np.nan_to_num(entries, posinf=0, neginf=0),
                )
            rate_load = None if rate is None else self._pattern.product(entries, rate)[free]
            if not (is_linear or total(self._comm, np.abs(entries).sum())):
                entries = self._norm_entries  # a content that starts flat still needs a scale
            content = None if is_linear else self._nonlinear(form)
            term = MemoryTerm(memory, self._matrix(entries), amount[free], None, content, rate_load)
            terms.append((term, entries))
        return terms

    def _system(
        self,
        amounts: list[tuple[Memory, ufl.Form]],
        loads: dict[Any, ufl.Form],
        rest: ufl.Form | None,
    ) -> System:
        given, free, product = self.given, self.given.is_free, self._pattern.product
        terms, masses = map(list, zip(*self._memory_terms(amounts), strict=True))

        def offsets(values: Floats) -> list[Floats]:
            return [product(entries, values)[free] for entries in masses]

        mixed = self.vector(loads.pop(Kind.INSEPARABLE)) if Kind.INSEPARABLE in loads else None

        def load_at(t: float) -> Floats:
            load = mixed(None, t) if mixed else np.zeros(self._size)
            if given.inseparable:
                load += product(self._stiffness, given.remainder(t))
            return -load[free]

        # The loads of the Dirichlet values come last, as observations expect.
        separable = [
            Load(-self.vector(form)(None, 0.0)[free], self.signals[k]) for k, form in loads.items()
        ]
        for key, values in given.profiles.items():
            lifted = -product(self._stiffness, values)[free]
            separable.append(Load(lifted, self.signals[key], offsets(values), True))
        stiffness = self._matrix(self._stiffness)
        mass = self._matrix(sum(masses[1:], masses[0])) if terms[1:] else terms[0].mass
        vectors = [
            self._stiffness,
            *masses,
            *(each.vector for each in separable),
            *(t.initial_load for t in terms),
        ]
        if not np.isfinite(total(self._comm, sum(each.sum() for each in vectors))):
            raise InputError(
                "The form or the start is NaN or infinite somewhere. Look for a division by zero, "
                "or a root or logarithm of a negative number."
            )
        if not total(self._comm, sum(np.abs(each).sum() for each in masses)):
            raise InputError(
                "All Caputo terms of the form are zero. Check their factors and measures."
            )
        dim, start = self.problem.mesh.topology.dim, self._start.x.array[: self._size][free]
        are_symmetric = [
            all(each.isSymmetricKnown()) for each in (stiffness, *(t.mass for t in terms))
        ]
        definite = all(are_symmetric[1:]) and is_definite(mass)
        system = System(
            comm=self._comm,
            dim=dim,
            terms=terms,
            mass=mass,
            norm=mass if definite else self._matrix(self._norm_entries),
            stiffness=stiffness,
            loads=separable,
            symmetric=all(are_symmetric),
            definite=definite,
            null_vectors=self._null_vectors(stiffness) if definite and are_symmetric[0] else [],
            load_at=load_at if mixed or given.inseparable else None,
            offsets_at=(lambda t: offsets(given.remainder(t))) if given.inseparable else None,
            nonlinear=self._nonlinear(rest) if rest else None,
            initial_guess=start,
            **bounds(mass, stiffness, dim)._asdict(),
        )
        return replace(system, other_signals=self._other_signals(system, amounts, rest))

    def _other_signals(
        self, system: System, amounts: list[tuple[Memory, ufl.Form]], rest: ufl.Form | None
    ) -> list[Signal]:
        """What is known of how the parts that are no product g(t) h depend on time."""
        forms = [form for _, form in amounts] + [rest] * bool(rest)
        if not (system.load_at or any(isinstance(c, Time) for f in forms for c in f.constants())):
            return []
        watched = [
            each.integrand() for form in (self.problem.F, *forms) for each in form.integrals()
        ]
        watched += [
            each.value for each in self.problem.bcs if not isinstance(each, fem.DirichletBC)
        ]
        return [UNKNOWN, UflSignal(ufl.as_ufl(1.0), watched, self.problem.breaks)]

    def _matrix(self, entries: Floats) -> PETSc.Mat:
        matrix = self._select.matrix(entries, symmetric=False)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric(matrix))
        return matrix

    def _ratio(self, entries: Floats, other: Floats) -> float:
        """The positive number by which the entries are a multiple of the others; else 0."""
        overlap, square = total(self._comm, [entries @ other, other @ other])
        ratio = max(overlap / square, 0) if square else 0
        gap = euclidean_norm(self._comm, entries - ratio * other)
        return ratio * (gap <= ROUNDING * ratio * np.sqrt(square))

    def _null_vectors(self, stiffness: PETSc.Mat) -> list[Floats]:
        """The constants, if K annihilates them."""
        ones = np.ones(self.given.is_free.sum())
        sizes = self._pattern.row_sums(np.abs(self._stiffness))[self.given.is_free]
        misses = np.abs(multiply(stiffness, ones)) > ROUNDING / 100 * sizes
        return [] if total(self._comm, misses.sum()) else [ones]

    @cached_property
    def _norm_entries(self) -> Floats:
        return self._pattern.assemble(self._compile(self._squares))

    @cached_property
    def _initial_rate(self) -> Floats | None:
        if (rate := self.problem.initial_rate) is None:
            return None
        space = self.function_space
        if isinstance(rate, fem.Function) and rate.function_space == space:
            return rate.x.array[: self._size]
        try:
            value = ufl.as_ufl(rate)
        except ValueError:
            value = None
        if value is None or value.ufl_shape != space.value_shape or space.ufl_element().is_mixed:
            raise InputError(
                f"initial_rate cannot be {rate!s:.60}. Give a Function on the space of u, or UFL "
                "of the shape of u."
            )
        return interpolation(value, space, space)(0.0)[: self._size]


@dataclass
class _NonlinearForm:
    load: Callable[[Floats, float], Floats]
    jacobian: Callable[[Floats, float], PETSc.Mat]
    symmetric: bool = False
