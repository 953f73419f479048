"""Boundary conditions, as a problem states them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from fracdolfinx.problem.data import Data
from fracdolfinx.support.arrays import Floats

type Part = str | int | Callable[[Floats], ArrayLike]
type Where = Part | Sequence[Part] | None


@dataclass(frozen=True, kw_only=True)
class Condition:
    """What all boundary conditions say: where they hold, and for which species."""

    on: Where = None
    species: str | None = None


@dataclass(frozen=True)
class Dirichlet(Condition):
    """u = value.

    Args:
        value: Any data, `Separable`, or a list of terms to be added. It may depend on time.
        on: A physical name or number, which may lie inside the domain; a function of x that is
            true at the midpoints of the boundary facets meant; or a list of those.
            Left out: all of the boundary that no other condition names.
        species: The one species for which it holds. Left out: all that can move.
    """

    value: Data = 0


@dataclass(frozen=True)
class Neumann(Condition):
    """(k∇u − d u)·n = value, the flux into the domain beside what the velocity carries.

    Arguments as for `Dirichlet`; the value may also be `Nonlinear`.
    """

    value: Data = 0


@dataclass(frozen=True)
class Robin(Condition):
    """(k∇u − d u)·n + coefficient·u = value, with coefficient ≥ 0. Arguments as for `Neumann`."""

    coefficient: Data
    value: Data = 0


@dataclass(frozen=True)
class Inflow(Condition):
    """The velocity w brings in the concentration `value`: Robin with r = |w·n| and r·value.

    Arguments as for `Dirichlet`.
    """

    value: Data = 0


@dataclass(frozen=True)
class ReservoirWall(Condition):
    """The boundary joins a `Reservoir`, as an `Interface` from the reservoir to the domain.

    `on` and `species` are as for `Dirichlet`.

    Args:
        reservoir: Its name among the problem's `reservoirs`.
        partition: K > 0. At equilibrium u = K U.
        permeance: h ≥ 0, as any data in x. The flux per area into the domain is h (U − u/K). Left
            out, there is no resistance, and u = K U at all times.
    """

    reservoir: str
    _: KW_ONLY
    partition: float = 1.0
    permeance: Data = None
