"""The terms S b(x) 𝒟u of the equation, sorted into one mass matrix for each different memory."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fracdolfinx.fractional.memory import Memory, as_orders
from fracdolfinx.problem.datum import ONE, Applied, Datum, Number, factored, product, total
from fracdolfinx.problem.equation import Equation, ReservoirEquation
from fracdolfinx.space.assembly.assembler import MASS, Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix, Layout
from fracdolfinx.space.data.coefficients import NOT_NEGATIVE, POSITIVE, Requirement
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_MEMORIES

_SOME_WEIGHT: Requirement = POSITIVE[0], "Some order must have a positive weight at every point."
_SAME_LEVEL = 1e-11  # values whose relative gap is smaller differ only by a formula's rounding

type _Rates = tuple[float, tuple[float, float] | None]
"""The tempering and the exchange of a `Memory`."""


class StorageTerm(NamedTuple):
    """A memory, its coefficient S b(x) in each species that has it, and its mass matrix."""

    memory: Memory
    weights: dict[int, Datum]
    mass: BlockMatrix


def storage_terms(
    layout: Layout,
    assembler: Assembler,
    equations: Sequence[Equation],
    reservoirs: Sequence[ReservoirEquation],
) -> tuple[list[StorageTerm], list[float]]:
    """The terms, and for each species a positive lower bound on the sum of its coefficients."""
    terms: list[StorageTerm] = []

    def term_with(memory: Memory) -> StorageTerm:
        if memory not in (each.memory for each in terms):
            terms.append(
                StorageTerm(memory, {}, BlockMatrix(layout, {}, np.zeros(len(reservoirs))))
            )
        return next(each for each in terms if each.memory == memory)

    bounds = []
    for species, equation in enumerate(equations):
        memories, lowest = _memories(assembler, equation)
        bounds.append(lowest)
        for memory, weight, entries in memories:
            term = term_with(memory)
            term.weights[species], term.mass.blocks[species, species] = weight, entries
    for index, reservoir in enumerate(reservoirs):
        term_with(reservoir.memory).mass.reservoirs[index] = reservoir.capacity
    return terms, bounds


def total_mass(terms: Sequence[StorageTerm]) -> BlockMatrix:
    """The sum of the terms' mass matrices."""
    blocks = (item for term in terms for item in term.mass.blocks.items())
    return BlockMatrix.of_sum(terms[0].mass.layout, blocks, sum(t.mass.reservoirs for t in terms))


def _memories(
    assembler: Assembler, equation: Equation
) -> tuple[list[tuple[Memory, Datum, Floats]], float]:
    """A species' memories, each with its coefficient and its mass; and their sum's lower bound."""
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
            terms.append((Memory(as_orders(each), *rates), weight, entries))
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
    return np.abs(values - level) <= _SAME_LEVEL * np.abs(level)
