"""What an instrument sees of the solution."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import ufl
from numpy.typing import ArrayLike

from fracdolfinx.problem.boundary import Part, Where
from fracdolfinx.problem.compartments import two_regions
from fracdolfinx.support.errors import InputError, real_number

KINDS = ("point", "mean", "integral", "flux", "outflow", "reservoir")

type Surface = Literal[True] | Where | Mapping[str, Sequence[str | int]]


@dataclass(frozen=True, eq=False)
class Observation:
    """One number for each time: scale·value + offset. Give one of the seven kinds of value.

    Args:
        name: What to call it in results.
        point: u at these coordinates.
        mean: The mean of u over the domain if True; or over a region, by its physical name or
            number, or by a function of x that is true in it. That function may also be a weight.
        integral: ∫u, likewise.
        flux: All that leaves, ∫(−k∇u + (w + d) u)·n: through the whole boundary if True, or through
            a part of it, named as in `Dirichlet`. {"between": [a, b]} is all that passes from
            region a to region b.
        outflow: The amount that has left so far, with the choices of `flux`. It is that flux under
            the inverse of the memory at that boundary.
        reservoir: The value U of the reservoir with this name.
        functional: For a `WeakForm`, a form that is linear in u, such as `u[1] * ds(1)`.
        species: Which field is meant, where there are several.
        rate: Whether to take the ordinary derivative in time of the value.
        scale: A factor on the value.
        offset: What is added then.
        lag: The instrument's delay: what it reads at t is the value at t − lag, and until then the
            value at t = 0.
        unit: A label for pictures and tables, such as "m".
    """

    name: str
    _: KW_ONLY
    point: ArrayLike | None = None
    mean: Literal[True] | Part | None = None
    integral: Literal[True] | Part | None = None
    flux: Surface = None
    outflow: Surface = None
    reservoir: str | None = None
    functional: ufl.Form | None = None
    species: str | None = None
    rate: bool = False
    scale: float = 1.0
    offset: float = 0.0
    lag: float = 0.0
    unit: str = ""

    def __post_init__(self) -> None:
        check_names([self.name])
        if len(self._given()) != 1:
            raise InputError(
                f"Give the observation {self.name!r:.60} exactly one of {', '.join(KINDS)} and "
                "functional."
            )
        if not isinstance(self.functional, ufl.Form | None):
            raise InputError(
                f"functional must be a form such as u * dx, not {self.functional!s:.60}."
            )
        if not isinstance(self.rate, bool):
            raise InputError(f"rate must be true or false, not {self.rate!r:.60}.")
        self.between  # noqa: B018  # refuses a bad pair now
        for key in ("scale", "offset", "lag"):
            object.__setattr__(self, key, real_number(key, getattr(self, key)))
        checked_unit("unit", self.unit)
        if self.kind == "point":
            try:
                coordinates = np.array(self.point, dtype=float).ravel()
            except (TypeError, ValueError, OverflowError):
                coordinates = np.zeros(0)
            if not 1 <= coordinates.size <= 3:
                raise InputError(
                    f"The point of {self.name!r:.60} cannot be {self.point!r:.60}. Give the "
                    "coordinates of one point, and an observation for each."
                )
            object.__setattr__(self, "point", tuple(coordinates.tolist()))

    @property
    def kind(self) -> str:
        return self._given()[0]

    @property
    def between(self) -> tuple[str | int, str | int] | None:
        # The two regions, for what passes from one to the other.
        if not isinstance(surface := getattr(self, self.kind), Mapping):
            return None
        if self.kind not in ("flux", "outflow") or set(surface) != {"between"}:
            raise InputError(
                f"The {self.kind} of {self.name!r:.60} cannot be {surface!r:.60}. Only a flux or "
                "an outflow takes a table, as in {'between': ['patch', 'skin']}."
            )
        return two_regions(surface["between"])

    def _given(self) -> list[str]:
        values = {kind: getattr(self, kind) for kind in (*KINDS, "functional")}
        return [kind for kind, value in values.items() if value is not None and value is not False]


type Observations = (
    Observation | ufl.Form | Sequence[Observation | ufl.Form] | Mapping[str, ufl.Form]
)
"""What `observe` takes."""


def checked_unit(key: str, unit: object) -> str:
    if not isinstance(unit, str) or not unit.isprintable():
        raise InputError(f'{key} must be a label such as "m" or "days", not {unit!r:.60}.')
    return unit


def as_observations(observe: object) -> list[Observation]:
    """One observation or several, as a list with distinct names. A UFL form stands for one."""
    if isinstance(observe, Mapping):
        observe = [Observation(name, functional=form) for name, form in observe.items()]
    given: list[Any] = [
        Observation(f"functional_{number}", functional=each) if isinstance(each, ufl.Form) else each
        for number, each in enumerate(
            observe if isinstance(observe, list | tuple) else [observe], 1
        )
    ]
    for observation in given:
        if not isinstance(observation, Observation):
            raise InputError(
                f"observe cannot hold {observation!r:.60}. Give a list such as "
                "[Observation('well', point=[0.5, 0.5])]."
            )
    check_names([observation.name for observation in given])
    return given


def check_names(names: list[Any]) -> None:
    """Refuse names that could not head the columns of a table of observations."""
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"An observation needs a name, such as 'well', not {name!r:.60}.")
        if name == "t":
            raise InputError("The name 't' belongs to the column of times. Choose another.")
        if name in seen:
            raise InputError(f"Two observations are named {name!r:.60}. Rename one.")
        seen.add(name)
