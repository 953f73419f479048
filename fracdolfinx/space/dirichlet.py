"""The nodes whose values are given, and the free ones that remain."""

import numpy as np
from dolfinx import fem

from fracdolfinx.problem.boundary import Dirichlet
from fracdolfinx.problem.data import is_zero
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.conditions import Placed
from fracdolfinx.space.fields import Field
from fracdolfinx.space.nodes import Nodes
from fracdolfinx.support.arrays import Floats


class DirichletNodes:
    """All Dirichlet conditions of a problem together. Where two meet, the later one holds.

    Attributes:
        free: This rank's own dofs that no condition fixes.
        exist: Whether any rank has a fixed dof.
        homogeneous: Whether the values are zero.
        changes: Whether they depend on time.
    """

    def __init__(self, problem: Problem, space: fem.FunctionSpace, placed: list[Placed]) -> None:
        given = [part for part in placed if isinstance(part.condition, Dirichlet)]
        self._parts = [
            (
                Nodes(space, part.dim, part.cells, part.numbers),
                Field(problem.domain, part.condition.value, "Dirichlet value"),
            )
            for part in given
        ]
        self._size = space.dofmap.index_map.size_local
        is_free = np.ones(self._size, dtype=bool)
        for nodes, _ in self._parts:
            is_free[nodes.dofs] = False
        self.free = np.flatnonzero(is_free)
        self.exist = bool(given)
        self.homogeneous = all(is_zero(part.condition.value) for part in given)
        self.changes = any(field.changes for _, field in self._parts)
        self._latest = (0.0, self._evaluate(0.0))

    def values(self, t: float) -> Floats:
        """The values on this rank's own dofs, zero on the free ones. Collective; do not change."""
        if self.changes and t != self._latest[0]:
            self._latest = (t, self._evaluate(t))
        return self._latest[1]

    def _evaluate(self, t: float) -> Floats:
        values = np.zeros(self._size)
        for nodes, field in [] if self.homogeneous else self._parts:
            values[nodes.dofs] = nodes.values(field, t)
        return values
