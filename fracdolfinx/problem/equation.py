"""A problem's data, classified and checked. Assembly sees only these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fracdolfinx.problem.boundary import Condition, Dirichlet, Inflow, Neumann, Robin, Where
from fracdolfinx.problem.data import Data, summands
from fracdolfinx.problem.datum import (
    ONE,
    ZERO,
    Applied,
    Datum,
    Masses,
    NormalComponent,
    Timed,
    as_datum,
    product,
    terms_of,
    vanishes,
    walk,
)
from fracdolfinx.problem.orders import Derivative
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.errors import InputError


@dataclass(frozen=True)
class BoundaryCondition:
    """u = Σ values if `kind` is Dirichlet; otherwise (k∇u − d u)·n + coefficient·u = Σ values."""

    kind: type[Condition]
    on: Where
    values: list[Datum]
    coefficient: Datum = ZERO

    @property
    def is_dirichlet(self) -> bool:
        return self.kind is Dirichlet


@dataclass(frozen=True)
class Equation:
    """The attributes of a `Problem` as data. Lists hold terms to be added, none of them zero."""

    derivatives: list[Derivative]
    tempering: Datum
    exchange: tuple[Datum, Datum]
    storage: Datum
    velocity: Datum
    drift: Datum
    diffusivity: Datum
    reaction: Datum
    source: list[Datum]
    initial: list[Datum]
    boundary: list[BoundaryCondition]

    @property
    def has_flow(self) -> bool:
        return not (vanishes(self.velocity) and vanishes(self.drift))

    def other_signals(self) -> Iterator[Signal]:
        """The signals of all data but the terms g(t) f(x) of the source and the boundary values."""
        terms = self.source + [term for part in self.boundary for term in part.values]
        data = [self.velocity, self.drift, self.diffusivity, self.reaction]
        data += [part.coefficient for part in self.boundary]
        data += [term for term in terms if not isinstance(term, Timed)]
        return (signal for datum in data for signal in datum.signals)


def checked_datum(data: Data, name: str, variables: str = "", *, masses: bool = False) -> Datum:
    """The datum, if it depends on none but x and the `variables` among t and u."""
    datum = as_datum(data, name)
    if datum.nonlinear and "u" not in variables:
        raise InputError(
            f"{name} cannot depend on u. Only the source, the diffusivity and the values of "
            "Neumann and Robin conditions can."
        )
    if datum.changes and "t" not in variables:
        raise InputError(f"{name} cannot depend on t. Give a function of x alone.")
    allowed = datum.profile if isinstance(datum, Timed) else datum
    if any(isinstance(part, Masses) and not (masses and part is allowed) for part in walk(datum)):
        raise InputError(
            f"{name} cannot be Points. They stand only as terms of the initial data or the source."
        )
    return datum


def checked_terms(data: Data, name: str, variables: str, *, masses: bool = False) -> list[Datum]:
    terms = (checked_datum(term, name, variables, masses=masses) for term in summands(data))
    return [part for term in terms for part in terms_of(term) if not vanishes(part)]


def checked_exchange(exchange: Mapping[str, Data] | None) -> tuple[Datum, Datum]:
    """The capacity and the rate of the immobile store. With no store the capacity is 0."""
    if exchange is None:
        return ZERO, ONE
    if not isinstance(exchange, Mapping) or set(exchange) != {"capacity", "rate"}:
        raise InputError(
            f"exchange cannot be {exchange!r:.60}. Give its capacity and its rate, as in "
            "{'capacity': 2, 'rate': 0.1}."
        )
    capacity = checked_datum(exchange["capacity"], "The exchange capacity")
    return capacity, checked_datum(exchange["rate"], "The exchange rate")


def checked_condition(condition: Condition, velocity: Datum) -> BoundaryCondition:
    kind = next((k for k in (Dirichlet, Neumann, Robin, Inflow) if isinstance(condition, k)), None)
    if kind is None:
        raise InputError(
            f"boundary takes Dirichlet, Neumann, Robin and Inflow, not {condition!r:.60}."
        )
    variables = "tu" if kind in (Neumann, Robin) else "t"
    values = checked_terms(condition.value, f"The {kind.__name__} value", variables)
    coefficient: Datum = ZERO
    if isinstance(condition, Robin):
        coefficient = checked_datum(condition.coefficient, "The Robin coefficient", "tu")
    elif kind is Inflow:
        if vanishes(velocity):
            raise InputError(
                "An inflow boundary needs a flow, but the velocity is 0. Give a velocity, or "
                "state the flux with a Neumann condition."
            )
        coefficient = Applied(np.abs, (NormalComponent(velocity),))
        values = [product(value, coefficient) for value in values]
    return BoundaryCondition(kind, condition.on, values, coefficient)
