"""A system's transfer functions H(z) = A(z)⁻¹B(z), with A(z) = Σ pⱼ(z) Mⱼ + K.

The solution's transform is Σ ĝ(z) H(z) over the inputs: one for each signal g, one for the initial
data and all that is constant, and one for each initial rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.convolution import Convolution
from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Input:
    """A signal, and B(z) = Σ cⱼ(z) `vectors`[j], where the cⱼ are the `System.factors`.

    Attributes:
        observed: Likewise, the input adds Σ cⱼ(z) `observed`[j] to the `Outputs.derivatives`.
        scale: What `vectors` and `observed` were divided by, so that squares are safe.
        rate_of: For an initial rate, the orders above 1 of its memory. Their symbol over z is a
            further factor on ĝ.
    """

    convolution: Convolution
    vectors: Floats
    observed: Floats
    scale: float = 1.0
    rate_of: Memory | None = None

    def factor(self, nodes: Complexes) -> Complexes | float:
        """What ĝ(z) H(z) is to be multiplied by."""
        return self.scale * (self.rate_of.symbol(nodes) / nodes if self.rate_of else 1)


def inputs_of(system: System, end: float) -> list[Input]:
    """The inputs that are not zero, up to the time `end`. Collective."""
    inputs = []
    for each in _unscaled_inputs(system, end):
        largest = system.comm.allreduce(np.abs(each.vectors).max(initial=0), op=MPI.MAX)
        if scale := largest or np.abs(each.observed).max(initial=0):
            vectors, observed = each.vectors / scale, each.observed / scale
            inputs.append(replace(each, vectors=vectors, observed=observed, scale=scale))
    return inputs


def _unscaled_inputs(system: System, end: float) -> Iterator[Input]:
    terms, count = system.terms, len(system.observed.constant) if system.observed else 0
    start = np.array([*(term.initial_load for term in terms), np.zeros(system.local_size)])
    # The last row is for the constant parts; the others are for the loads.
    observed = np.zeros((len(system.loads) + 1, len(terms) + 1, count))
    for index, functionals in enumerate([*(term.stored for term in terms), system.observed]):
        if functionals:
            observed[:, index] = np.vstack([functionals.of_loads, functionals.constant])
    observed[:, -1] *= np.isin(np.arange(count), list(system.time_operators))
    parts: dict[Signal | None, tuple[Floats, Floats]] = {None: (start, observed[-1])}
    for load, of_load in zip(system.loads, observed, strict=False):
        vectors, summed = parts.setdefault(load.amplitude, (0 * start, 0 * of_load))
        vectors[-1] += load.vector
        vectors[:-1] -= np.array(load.offsets or 0.0)
        summed += of_load
    for signal, part in parts.items():
        yield Input(signal.convolution(end) if signal else Convolution.constant(), *part)
    for term in terms:
        if term.initial_rate_load is not None and (waves := term.memory.above_first_order):
            vectors, summed = 0 * start, 0 * observed[-1]
            vectors[-1] = term.initial_rate_load
            summed[-1] -= 0 if term.initial_rate_stored is None else term.initial_rate_stored
            yield Input(Convolution.constant(), vectors, summed, rate_of=waves)


class TransferValues(NamedTuple):
    """H at some nodes.

    Attributes:
        values: Its coordinates, by input and node. Their Euclidean norm is about the system's.
        errors: Estimates of that norm of its error, by input and node.
    """

    values: Complexes
    errors: Floats


class TransferFunctions(Protocol):
    """A way to evaluate H. Its numbers are alike on every rank, and its calls are collective."""

    def sample(self, factors: Complexes, level: int) -> TransferValues:
        """H for the `System.factors` of a level's nodes."""

    def improve(self, factors: Complexes, level: int, weights: Floats, errors: Floats) -> bool:
        """Work toward Σ `weights` · `errors` ≤ 1. False if nothing can be gained."""

    def vectors(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Rows of coordinates as coefficients and a basis, as `Outputs` has them."""

    def restricted(self, rows: Rows) -> Floats:
        """What some functionals give, by coordinate and functional."""

    def release(self) -> None:
        """Free the solvers."""
