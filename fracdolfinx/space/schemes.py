"""The two space schemes of the paper."""

from dataclasses import dataclass
from typing import ClassVar

from fracdolfinx.support.errors import InputError, suggest, whole_number
from fracdolfinx.support.limits import MAX_DEGREE

PROJECTIONS = ("l2", "ritz", "lumped", "interpolate")


@dataclass(frozen=True)
class Galerkin:
    """The standard Galerkin scheme, (∂ₜᵅu_h, χ) + a(u_h, χ) = (f, χ) for all χ.

    Args:
        projection: How v becomes u_h(0). With bᵢ = (v, φᵢ): "l2" solves M U = b; "lumped" is
            D⁻¹b; "ritz" solves K U = a(v, φᵢ); "interpolate" takes v at the nodes.
        degree: The degree of the Lagrange elements.
    """

    projection: str = "l2"
    degree: int = 1

    def __post_init__(self) -> None:
        _check_projection(self.projection)
        object.__setattr__(self, "degree", whole_number("degree", self.degree, 1, MAX_DEGREE))


@dataclass(frozen=True)
class LumpedMass:
    """The lumped mass scheme on P1 simplices: M becomes D, the diagonal of its row sums.

    Args:
        projection: As for `Galerkin`.
    """

    projection: str = "l2"
    degree: ClassVar[int] = 1

    def __post_init__(self) -> None:
        _check_projection(self.projection)


type Scheme = Galerkin | LumpedMass


def _check_projection(name: str) -> None:
    if not isinstance(name, str) or name not in PROJECTIONS:
        raise InputError(f"There is no projection {name!r:.60}. {suggest(name, PROJECTIONS)}")
