"""The memory 𝒟w of a w that is a polynomial on each step, and may jump between steps.

With the kernel as a sum of exponentials, 𝒟w = Σ ρᵣ zᵣ, where zᵣ(t) = ∫ exp(−r(t − s)) dw(s). The
last step is kept as it is. All before it lives on in the modes that outlast that step, so the
number of vectors grows only with the logarithm of t over the step. They are stored as the qᵣ in
zᵣ = w − r qᵣ, since a slow zᵣ would keep the rounding of a large w for ever.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.stepping.adaptive.radau import Integrals, RadauBasis
from fracdolfinx.methods.stepping.exponentials import Exponentials
from fracdolfinx.support.arrays import Floats

MOST_GROWTH = 20
"""No step may be longer than this many times the time before it."""

_HEADROOM = 50  # a sum covers so many times the next step's reach, so that it is seldom changed


class PolynomialHistory:
    """The past of w, which has `width` entries and is zero before t = 0.

    Attributes:
        value: w at the end of the last step.
    """

    def __init__(self, memory: Memory, basis: RadauBasis, width: int, rtol: float) -> None:
        self._tempering, self._basis, self._rtol = memory.tempering, basis, rtol
        self._forgets = min(memory.orders) == 1  # a first derivative needs no past but `value`
        self.value = np.zeros(width)
        self._last_size = 0.0
        self._sum: Exponentials | None = None
        # The last step's increments at the nodes; then w and the qᵣ at its start.
        self._vectors = np.zeros((0, width))
        self._integrals = lru_cache(maxsize=64)(lambda *key: _integrals(memory, basis, *key))

    def next_step(self, size: float) -> tuple[Floats, Floats]:
        """G and H of a step, at whose nodes the projection of 𝒟w is G (w − `value`) + H."""
        if self._sum is None:
            alone = Exponentials.covering(size, size, self._rtol)
            matrix = self._integrals(alone.extended(size, self._tempering), size).matrix
            return matrix, np.zeros((1, len(self.value)))
        whole = self._sum.extended(min(size, self._last_size), self._tempering)
        this, last = self._integrals(whole, size), self._integrals(whole, self._last_size)
        rates = self._sum.rates + self._tempering
        older = this.readout[:, : len(rates)] * last.decay[: len(rates)]
        weights = [this.readout @ last.gains, older.sum(axis=1, keepdims=True), -older * rates]
        return this.matrix, np.hstack(weights) @ self._vectors

    def append(self, t: float, size: float, values: Floats) -> None:
        """Close the step that ends at t, with w at its nodes."""
        start, self.value = self.value, values[-1].copy()
        if self._forgets:
            return
        later = Exponentials.covering(size, _HEADROOM * MOST_GROWTH * t, self._rtol)
        if self._sum and self._sum.longest > (1 + MOST_GROWTH) * t:
            later = replace(later, low=self._sum.low, high=max(later.high, self._sum.low))
        nodes, modes = self._basis.count, len(later.rates)
        vectors = np.zeros((nodes + 1 + modes, len(start)))
        vectors[:nodes], vectors[nodes] = values - start, start
        if self._sum:
            last = self._integrals(later.extended(size, self._tempering), self._last_size)
            added = self._last_size * last.means[:modes]
            kept = last.decay[:modes, None] * _transfer(self._sum, later)
            weights = [added, added.sum(axis=1, keepdims=True), kept]
            np.matmul(np.hstack(weights), self._vectors, out=vectors[nodes + 1 :])
        self._sum, self._last_size, self._vectors = later, size, vectors

    def state(self) -> tuple[dict[str, Any], Floats]:
        exponentials = self._sum and [self._sum.spacing, self._sum.low, self._sum.high]
        numbers = {"last_size": self._last_size, "exponentials": exponentials}
        return numbers, np.vstack([self.value, self._vectors])

    def restore(self, numbers: dict[str, Any], vectors: Floats) -> None:
        self._last_size, self.value, self._vectors = numbers["last_size"], vectors[0], vectors[1:]
        self._sum = numbers["exponentials"] and Exponentials(*numbers["exponentials"])


class WaveHistory:
    """The past of w under a memory with orders above 1, given the `rate` at which w starts.

    Those orders act on w′ − `rate` as orders that are lower by 1, and w′ is the scheme's own.
    """

    def __init__(self, memory: Memory, basis: RadauBasis, rate: Floats, rtol: float) -> None:
        high = {order - 1: weight for order, weight in memory.orders.items() if order > 1}
        low = {order: weight for order, weight in memory.orders.items() if order <= 1}
        self._parts = [
            PolynomialHistory(Memory(orders), basis, len(rate), rtol)
            for orders in (high, low)
            if orders
        ]
        self._basis, self._rate, self.value = basis, rate, np.zeros(len(rate))

    def next_step(self, size: float) -> tuple[Floats, Floats]:
        (of_rate, past), *others = (part.next_step(size) for part in self._parts)
        matrix = of_rate @ self._basis.derivative / size
        past = past - np.outer(of_rate.sum(axis=1), self._rate + self._parts[0].value)
        return matrix + sum(each for each, _ in others), past + sum(each for _, each in others)

    def append(self, t: float, size: float, values: Floats) -> None:
        rates = self._basis.derivative @ (values - self.value) / size - self._rate
        for part, own in zip(self._parts, (rates, values), strict=False):
            part.append(t, size, own)
        self.value = values[-1].copy()

    def state(self) -> tuple[dict[str, Any], Floats]:
        numbers, vectors = zip(*(part.state() for part in self._parts), strict=True)
        return {"parts": numbers, "split": len(vectors[0])}, np.vstack([self.value, *vectors])

    def restore(self, numbers: dict[str, Any], vectors: Floats) -> None:
        self.value, arrays = vectors[0], np.split(vectors[1:], [numbers["split"]])
        for part, own, array in zip(self._parts, numbers["parts"], arrays, strict=False):
            part.restore(own, array)


class ExchangeHistory:
    """The past of w under a memory with exchange, which is the plain memory of w + βy.

    The store follows y′ = ω(w − y), and takes the same steps by the same scheme.
    """

    def __init__(
        self, plain: "MemoryHistory", exchange: tuple[float, float], basis: RadauBasis
    ) -> None:
        self._plain, (self._capacity, self._rate), self._basis = plain, exchange, basis
        self.value: Floats = np.zeros_like(plain.value)
        self._store = self.value

    def next_step(self, size: float) -> tuple[Floats, Floats]:
        matrix, past = self._plain.next_step(size)
        uptake = self._capacity * matrix @ self._response(size)
        return matrix + uptake, past + np.outer(uptake.sum(axis=1), self.value - self._store)

    def append(self, t: float, size: float, values: Floats) -> None:
        stores = self._store + self._response(size) @ (values - self._store)
        self._plain.append(t, size, values + self._capacity * stores)
        self.value, self._store = values[-1].copy(), stores[-1]

    def state(self) -> tuple[dict[str, Any], Floats]:
        numbers, vectors = self._plain.state()
        return numbers, np.vstack([self.value, self._store, vectors])

    def restore(self, numbers: dict[str, Any], vectors: Floats) -> None:
        self.value, self._store = vectors[:2]
        self._plain.restore(numbers, vectors[2:])

    def _response(self, size: float) -> Floats:
        """From w to y at the nodes, both less the y of the step's start."""
        exchanged = self._rate * size * np.eye(self._basis.count)
        return np.linalg.solve(self._basis.derivative + exchanged, exchanged)


type MemoryHistory = PolynomialHistory | WaveHistory | ExchangeHistory


def new_history(memory: Memory, basis: RadauBasis, rate: Floats, rtol: float) -> MemoryHistory:
    """The past of a w that starts from 0 at some `rate`, with the memory's kernel to `rtol`."""
    plain: MemoryHistory
    if memory.above_first_order:
        plain = WaveHistory(memory, basis, rate, rtol)
    else:
        plain = PolynomialHistory(replace(memory, exchange=None), basis, len(rate), rtol)
    return ExchangeHistory(plain, memory.exchange, basis) if memory.exchange else plain


_transfer = lru_cache(maxsize=64)(Exponentials.transfer)


def _integrals(
    memory: Memory, basis: RadauBasis, exponentials: Exponentials, size: float
) -> Integrals:
    rates, weights = exponentials.modes(memory)
    return basis.integrals(rates * size, weights)
