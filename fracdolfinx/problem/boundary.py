"""Boundary conditions, as a problem states them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from fracdolfinx.problem.data import Data
from fracdolfinx.support.arrays import Floats

type Part = str | int | Callable[[Floats], ArrayLike]
type Where = Part | Sequence[Part] | None


@dataclass(frozen=True)
class Dirichlet:
    """u = value.

    Args:
        value: Any data, `Separable`, or a list of terms to be added. It may depend on time.
        on: A physical name or number, which may lie inside the domain; a function of x that is
            true at the midpoints of the boundary facets meant; or a list of those.
            Left out: all of the boundary that no other condition names.
    """

    value: Data = 0
    on: Where = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Neumann:
    """(k∇u − d u)·n = value, the flux into the domain beside what the velocity carries.

    Arguments as for `Dirichlet`; the value may also be `Nonlinear`.
    """

    value: Data = 0
    on: Where = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Robin:
    """(k∇u − d u)·n + coefficient·u = value, with coefficient ≥ 0. Arguments as for `Neumann`."""

    coefficient: Data
    value: Data = 0
    on: Where = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Inflow:
    """The velocity w brings in the concentration `value`: Robin with r = |w·n| and r·value.

    Arguments as for `Dirichlet`.
    """

    value: Data = 0
    on: Where = field(default=None, kw_only=True)


type Condition = Dirichlet | Neumann | Robin | Inflow
