"""The right-hand side, sorted by how it depends on time."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fracdolfinx.problem.boundary import Dirichlet
from fracdolfinx.problem.data import Data, Nonlinear, Separable, depends_on_time, is_zero
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.conditions import Placed
from fracdolfinx.space.dirichlet import DirichletNodes
from fracdolfinx.space.fields import Field
from fracdolfinx.space.forms import Forms
from fracdolfinx.space.loads import data_load, load_vector
from fracdolfinx.space.quadrature.pieces import Pieces, whole_facets
from fracdolfinx.space.system import Load
from fracdolfinx.support.arrays import Floats


class Sources:
    """The source, the boundary fluxes and the pull of the Dirichlet values, on the free nodes.

    Attributes:
        loads: The terms that are assembled once.
        changing: The terms that are assembled at each time.
    """

    def __init__(
        self,
        problem: Problem,
        space: fem.FunctionSpace,
        placed: list[Placed],
        forms: Forms,
        dirichlet: DirichletNodes,
    ) -> None:
        self._domain, self._space, self._free = problem.domain, space, dirichlet.free
        self.loads: list[Load] = []
        self.changing: list[Callable[[float], Floats]] = []
        self._steady: list[Floats] = []
        for term in problem.source_terms:
            if not isinstance(term, Nonlinear):
                self._add(term, "source", None)
        for part in placed:
            if not isinstance(part.condition, Dirichlet):
                facets = whole_facets(space.mesh, part.cells, part.numbers)
                self._add(part.condition.value, f"{type(part.condition).__name__} value", facets)
        if self._steady:
            self.loads.append(Load(np.sum(self._steady, axis=0)))

        def lifting(t: float) -> Floats:
            return -forms.pattern.lift(forms.stiffness(t), dirichlet.values(t))

        if not dirichlet.homogeneous:
            if dirichlet.changes or forms.changes:
                self.changing.append(lifting)
            else:
                self.loads.append(Load(lifting(0), lifting=True))

    def load_at(self, t: float) -> Floats:
        return np.sum([term(t) for term in self.changing], axis=0)

    def _add(self, data: Data, name: str, over: list[Pieces] | None) -> None:
        domain, space, free = self._domain, self._space, self._free
        if isinstance(data, Separable):
            vector = data_load(domain, space, data.profile, name)[free]
            self.loads.append(Load(vector, data.signal))
        elif depends_on_time(data):
            field = Field(domain, data, name)
            self.changing.append(lambda t: load_vector(space, field, t, over)[free])
        elif not is_zero(data):
            self._steady.append(data_load(domain, space, data, name, over)[free])
