"""The equation of one species or one reservoir, with its data classified and checked."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.problem.boundary import (
    Condition,
    Dirichlet,
    Inflow,
    Neumann,
    ReservoirWall,
    Robin,
    Where,
)
from fracdolfinx.problem.compartments import Interface, Reservoir, Species
from fracdolfinx.problem.data import Data, is_ufl, summands
from fracdolfinx.problem.datum import (
    ONE,
    ZERO,
    Applied,
    Datum,
    Masses,
    NormalComponent,
    Number,
    Timed,
    as_datum,
    factored,
    product,
    signal_apart,
    terms_of,
    vanishes,
    walk,
)
from fracdolfinx.problem.orders import Derivative, as_derivatives, uniform_orders
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.errors import InputError, real_number


class TransferLaw(NamedTuple):
    """The law h (u_a − u_b/K) of the flux from a to b. With no permeance h, u_b = K u_a."""

    partition: float = 1.0
    permeance: Datum | None = None


@dataclass(frozen=True)
class BoundaryCondition:
    """u = Σ values if `kind` is Dirichlet; otherwise (k∇u − d u)·n + coefficient·u = Σ values.

    Attributes:
        reservoir: The reservoir that a `ReservoirWall` joins, by the law `transfer`.
        coupling: The factor on each other species, by its number, that adds to the values.
    """

    kind: type[Condition]
    on: Where
    values: list[Datum]
    coefficient: Datum = ZERO
    reservoir: str | None = None
    transfer: TransferLaw = field(default_factory=TransferLaw)
    coupling: dict[int, Datum] = field(default_factory=dict)

    @property
    def is_dirichlet(self) -> bool:
        return self.kind is Dirichlet


@dataclass(frozen=True)
class Equation:
    """All that a problem says of one species. Lists hold terms to be added, none of them zero.

    Attributes:
        exchange: The capacity and the rate of the immobile store; the capacity is 0 with none.
        content: θ(u), or None where the amount stored is u itself.
        interfaces: The law at each interface, by its regions a and b.
        is_mobile: False for a species that neither diffuses nor flows.
        coupling: The factor on each other species, by its number, that adds to the source.
    """

    derivatives: list[Derivative]
    tempering: Datum
    exchange: tuple[Datum, Datum]
    storage: Datum
    content: Datum | None
    velocity: Datum
    drift: Datum
    diffusivity: Datum
    reaction: Datum
    source: list[Datum]
    initial: list[Datum]
    initial_rate: list[Datum]
    boundary: list[BoundaryCondition] = field(default_factory=list)
    interfaces: dict[tuple[str | int, ...], TransferLaw] = field(default_factory=dict)
    is_mobile: bool = True
    coupling: dict[int, Datum] = field(default_factory=dict)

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


class ReservoirEquation(NamedTuple):
    """All that a problem says of one reservoir.

    Attributes:
        species: The number of the species that it holds.
        source: The factor on each signal; under None, the steady part.
    """

    species: int
    memory: Memory
    capacity: float
    initial: float
    initial_rate: float
    reaction: float
    source: dict[Signal | None, float]


def checked_equation(keys: Species) -> Equation:
    """The equation inside the domain, from keys that have all been given or have their defaults."""
    for key in ("alpha", "initial"):
        if getattr(keys, key) is None:
            raise InputError(f"{key} is missing. Give it for the problem, or for every species.")
    content = None if keys.content is None else checked_datum(keys.content, "content", "u")
    if content and not all(part.nonlinear for part in (content, *content.parts)):
        raise InputError(
            "The content must depend on u everywhere, as in u + 6*u/(1 + 2*u). Give a plain factor "
            "as the storage."
        )
    rate = 0 if keys.initial_rate is None else keys.initial_rate
    return Equation(
        derivatives=as_derivatives(keys.alpha),
        tempering=checked_datum(keys.tempering, "tempering"),
        exchange=checked_exchange(keys.exchange),
        storage=checked_datum(keys.storage, "storage"),
        content=content,
        velocity=checked_datum(keys.velocity, "velocity", "t"),
        drift=checked_datum(keys.drift, "drift", "t"),
        diffusivity=checked_datum(keys.diffusivity, "diffusivity", "tu"),
        reaction=checked_datum(keys.reaction, "reaction", "t"),
        source=checked_terms(keys.source, "source", "tu", masses=True),
        initial=checked_terms(keys.initial, "initial", "", masses=True),
        initial_rate=checked_terms(rate, "initial_rate", "", masses=True),
    )


def checked_datum(data: Data, name: str, variables: str = "", *, masses: bool = False) -> Datum:
    """The datum, if it depends on none but x and the `variables` among t and u."""
    datum = as_datum(data, name)
    if datum.nonlinear and "u" not in variables:
        raise InputError(
            f"{name} cannot depend on u. Only the source, the diffusivity, the content and the "
            "values of Neumann and Robin conditions can."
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
    if isinstance(condition, ReservoirWall):
        transfer = checked_transfer(condition)
        return BoundaryCondition(
            ReservoirWall, condition.on, [], ZERO, condition.reservoir, transfer
        )
    kind = next(kind for kind in (Dirichlet, Neumann, Robin, Inflow) if isinstance(condition, kind))
    variables = "tu" if kind in (Neumann, Robin) else "t"
    values = checked_terms(vars(condition)["value"], f"The {kind.__name__} value", variables)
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


def checked_transfer(given: Interface | ReservoirWall) -> TransferLaw:
    permeance = None if given.permeance is None else checked_datum(given.permeance, "permeance")
    return TransferLaw(_positive("partition", given.partition), permeance)


def checked_reservoir(given: Reservoir, species: int, defaults: Species) -> ReservoirEquation:
    """The equation of a reservoir that holds this species, and by default has this memory."""
    source: dict[Signal | None, float] = {}
    for term in summands(given.source):
        is_of_time = callable(term) and not (is_ufl(term) or isinstance(term, Signal))
        datum = as_datum(Signal(term) if is_of_time else _constant(term), "source")
        signal, profile = signal_apart(datum)
        factor, rest = factored(profile)
        if rest != ONE:
            raise InputError("A reservoir's source can depend on t alone. Take x and u out of it.")
        if factor:
            source[signal] = source.get(signal, 0) + factor
    memory = defaults if given.alpha is None else Species(alpha=given.alpha, tempering=0)
    numbers = {
        k: real_number(k, _constant(vars(given)[k]))
        for k in ("initial", "initial_rate", "reaction")
    }
    capacity = _positive("capacity", given.capacity)
    return ReservoirEquation(species, _uniform_memory(memory), capacity, source=source, **numbers)


def _uniform_memory(keys: Species) -> Memory:
    rates = checked_datum(keys.tempering, "tempering"), *checked_exchange(keys.exchange)
    data = [*rates, *(part for term in as_derivatives(keys.alpha) for part in term)]
    if not all(isinstance(datum, Number) for datum in data):
        raise InputError(
            "The memory varies in space, so it cannot be the reservoir's. Give the reservoir an "
            "alpha of its own, such as 1."
        )
    tempering, capacity, rate = (factored(datum)[0] for datum in rates)
    return Memory(uniform_orders(keys.alpha), tempering, (capacity, rate) if capacity else None)


def _constant(value: Data) -> Data:
    """The number that a scalar `Constant` holds now. All else stays as it is."""
    return float(value) if type(value) is fem.Constant and not value.ufl_shape else value


def _positive(name: str, value: Data) -> float:
    if (number := real_number(f"The {name}", _constant(value))) <= 0:
        raise InputError(f"The {name} is {number:g}. Give a positive one.")
    return number
