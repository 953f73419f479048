"""The terms S b(x) 𝒟u of the equation, sorted into one mass matrix for each different memory."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fracdolfinx.fractional.memory import Memory, as_orders
from fracdolfinx.problem.datum import ONE, Applied, Datum, Number, factored, product, total
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import MASS, Assembler
from fracdolfinx.space.data.coefficients import NOT_NEGATIVE, POSITIVE, Requirement
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_MEMORIES

_SOME_WEIGHT: Requirement = POSITIVE[0], "Some order must have a positive weight at every point."

type _Rates = tuple[float, tuple[float, float] | None]
"""The tempering and the exchange of a `Memory`."""


class StorageTerm(NamedTuple):
    """A memory, the coefficient S b(x) in front of it, and the entries of that mass matrix."""

    memory: Memory
    weight: Datum
    entries: Floats


def storage_terms(assembler: Assembler, equation: Equation) -> tuple[list[StorageTerm], float]:
    """The terms, and a positive lower bound on the sum of their coefficients. Collective."""
    storage = equation.storage
    lowest = assembler.matrix(MASS, storage, "storage", POSITIVE).lowest
    weights: dict[tuple[float, _Rates], list[Datum]] = defaultdict(list)
    for rates, region in _rates(assembler, equation):
        for order, weight in equation.derivatives:
            for alpha, inside in _levels(assembler, order, "order alpha"):
                weights[alpha, rates].append(product(weight, product(inside, region)))

    # Orders whose weights are multiples of one profile share its matrix.
    orders: dict[tuple[Datum, _Rates], dict[float, float]] = defaultdict(dict)
    for (alpha, rates), summands in weights.items():
        scale, profile = factored(total(summands))
        scale, profile = (scale, profile) if scale > 0 else (1.0, total(summands))
        orders[profile, rates][alpha] = scale
    terms = []
    for (profile, rates), each in orders.items():
        if assembler.matrix(MASS, profile, "weight of an order", NOT_NEGATIVE).entries is not None:
            weight = product(storage, profile)
            entries = assembler.matrix(MASS, weight, "storage", NOT_NEGATIVE).entries
            assert entries is not None
            terms.append(StorageTerm(Memory(as_orders(each), *rates), weight, entries))
    profiles = [profile for profile, _ in orders]
    if ONE not in profiles:
        name = "sum of the orders' weights"
        lowest *= assembler.matrix(MASS, total(profiles), name, _SOME_WEIGHT).lowest
    return terms, lowest


def _rates(assembler: Assembler, equation: Equation) -> Iterator[tuple[_Rates, Datum]]:
    """Each combination of tempering and exchange, with the indicator of where it holds."""
    names = "tempering", "exchange capacity", "exchange rate"
    data = equation.tempering, *equation.exchange
    for levels in itertools.product(*map(partial(_levels, assembler), data, names)):
        (tempering, capacity, rate), regions = zip(*levels, strict=True)
        for name, value in zip(names, (tempering, capacity), strict=False):
            if value < 0:
                raise InputError(f"The {name} is {value:g}. It must be zero or positive.")
        if rate <= 0:
            raise InputError(f"The exchange rate is {rate:g}. It must be positive.")
        yield (tempering, (capacity, rate) if capacity else None), reduce(product, regions)


def _levels(assembler: Assembler, datum: Datum, name: str) -> list[tuple[float, Datum]]:
    """The values of a datum that is constant in pieces, each with the indicator of its piece."""
    if isinstance(datum, Number):
        return [(datum.value, ONE)]
    values = assembler.once(("levels", datum), lambda: _distinct_values(assembler, datum, name))
    if len(values) == 1:
        return [(values[0], ONE)]
    return [(value, Applied(_is_level, (datum, Number(value)))) for value in values]


def _distinct_values(assembler: Assembler, datum: Datum, name: str) -> list[float]:
    found = np.zeros(0)
    for batch in adapted_rule(assembler.field(datum, name), 0, coefficient=True):
        found = _distinct(np.append(found, batch.values))[: MAX_MEMORIES + 1]
    found = _distinct(np.concatenate(assembler.space.mesh.comm.allgather(found)))
    if len(found) > MAX_MEMORIES:
        raise InputError(
            f"The {name} varies smoothly, or takes more than {MAX_MEMORIES} values. It must be "
            'constant in pieces: give it by region, or as in "where(x < 0.5, 0.9, 0.4)".'
        )
    return [float(f"{value:.14g}") for value in found]


def _distinct(values: Floats) -> Floats:
    values = np.unique(values)
    return values[np.append(True, ~_is_level(values[1:], values[:-1]))[: len(values)]]


def _is_level(values: Floats, level: Floats) -> Floats:
    return np.abs(values - level) <= 1e-11 * np.abs(level)
