"""The Dirichlet conditions of a weak form, as the values g(t) on the dofs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.forms.separation import Kind, separate
from fracdolfinx.forms.weak_form import UflCondition
from fracdolfinx.problem.data import Time, time_set
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_expression


class GivenValues:
    """Σ g(t) h + h(t) on this rank's own dofs, and zero on the free ones. Collective.

    Attributes:
        is_free: Which own dofs no condition holds.
        profiles: h for each g(t) in UFL, and under `Kind.STEADY` for the steady values.
        inseparable: The terms of h(t), as functions of t.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[Any]) -> None:
        self._space, dofmap = space, space.dofmap
        holders = la.vector(dofmap.index_map, dofmap.index_map_bs)
        size = dofmap.index_map.size_local * dofmap.index_map_bs
        self._holder = np.full(size, -1)
        for number, condition in enumerate(bcs):
            holders.array[:] = 0
            holders.array[self._dofs(condition)] = 1
            holders.scatter_reverse(la.InsertMode.add)
            self._holder[holders.array[:size] > 0] = number
        self.is_free = self._holder < 0
        self.profiles: dict[Any, Floats] = {}
        self.inseparable: list[Callable[[float], Floats]] = []
        for number, condition in enumerate(bcs):
            if isinstance(condition, UflCondition):
                for key, term in separate(condition.value).items():
                    self._add(key, number, interpolation(term, condition.space, space))
            else:
                self._add(Kind.STEADY, number, self._set_by(condition))

    def remainder(self, t: float) -> Floats:
        """h(t)."""
        return sum((term(t) for term in self.inseparable), np.zeros(len(self.is_free)))

    def _add(self, key: Any, number: int, values: Callable[[float], Floats]) -> None:
        def held(t: float) -> Floats:
            return np.where(self._holder == number, values(t)[: len(self._holder)], 0)

        if key is Kind.INSEPARABLE:
            self.inseparable.append(held)
        elif self._space.mesh.comm.allreduce(int((profile := held(0.0)).any())):
            self.profiles[key] = self.profiles.get(key, 0) + profile

    def _dofs(self, condition: Any) -> Indices:
        is_ours = isinstance(condition, UflCondition)
        own = condition.space._cpp_object if is_ours else condition._cpp_object.function_space
        if not self._space._cpp_object.contains(own):
            raise InputError(
                "A Dirichlet condition belongs to another space than u. Give it the space of u, "
                "or a subspace such as V.sub(0) that is not collapsed."
            )
        if not is_ours:
            return condition.dof_indices()[0]
        dofs, size = np.atleast_2d(condition.dofs)[0].astype(np.int32), condition.space.dofmap.bs
        return (size * dofs[:, None] + np.arange(size)).ravel()

    def _set_by(self, condition: fem.DirichletBC) -> Callable[[float], Floats]:
        if any(condition.g is clock._cpp_object for clock in Time.instances.values()):
            raise InputError(
                "DOLFINx's dirichletbc would take the time at t = 0 only. Use fd.dirichletbc."
            )
        values = fem.Function(self._space).x.array.copy()
        condition.set(values)
        return lambda t: values


def interpolation(
    value: Any, part: fem.FunctionSpace, space: fem.FunctionSpace
) -> Callable[[float], Floats]:
    """For any t, the dofs in `space` of UFL that is interpolated in a `part` of it, or in all."""
    mesh, whole = space.mesh, fem.Function(space)
    collapsed, places = (
        part.collapse() if part.component() else (part, np.arange(len(whole.x.array)))
    )
    function = fem.Function(collapsed)
    # The Constant gives a mere number the mesh that an Expression needs.
    value = value + fem.Constant(mesh, np.zeros(value.ufl_shape))
    compiled = compile_expression(mesh.comm, value, collapsed.element.interpolation_points)
    clocks = [each for each in traverse_unique_terminals(value) if isinstance(each, Time)]

    def at(t: float) -> Floats:
        with time_set(clocks, t):
            function.interpolate(compiled)
        whole.x.array[np.ravel(places)] = function.x.array
        return whole.x.array

    return at
