"""A system's transfer functions H(z) = A(z)⁻¹B(z), with A(z) = Σ pⱼ(z) Mⱼ + K.

The solution's transform is Σ ĝ(z) H(z) over the inputs: one for each signal g, and one for the
initial data and all that is constant.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.convolution import Convolution
from fracdolfinx.linalg.matrices import diagonal, multiply
from fracdolfinx.methods.modal.rounding import ENTRY_ERROR
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Input:
    """A signal, and B(z) = Σ cⱼ(z) `vectors`[j] with the `coefficients` c of A(z).

    Attributes:
        scale: What the vectors and `stored` were divided by, so that squares are safe.
        stored: By term and observation, what the input adds to the term's `stored` amount.
    """

    convolution: Convolution
    vectors: Floats
    scale: float
    stored: Floats


def inputs_of(system: System, end: float) -> list[Input]:
    """The inputs that are not zero, up to the time `end`. Collective."""
    terms, observed = system.terms, system.observed
    count = len(observed.constant) if observed else 0
    start = np.array([*(term.initial_load for term in terms), 0 * terms[0].initial_load])
    held = np.array([term.stored.constant if term.stored else np.zeros(count) for term in terms])
    parts: dict[Signal | None, tuple[Floats, Floats]] = {None: (start, held)}
    for index, load in enumerate(system.loads):
        vectors, stored = parts.setdefault(load.amplitude, (0 * start, 0 * held))
        vectors[-1] += load.vector
        vectors[:-1] -= np.array(load.offsets or 0.0)
        for row, term in zip(stored, terms, strict=True):
            row += term.stored.of_loads[index] if term.stored else 0
    inputs = []
    for signal, (vectors, stored) in parts.items():
        largest = system.comm.allreduce(np.abs(vectors).max(initial=0), op=MPI.MAX)
        if scale := largest or np.abs(stored).max(initial=0):
            convolution = signal.convolution(end) if signal else Convolution.constant()
            inputs.append(Input(convolution, vectors / scale, scale, stored / scale))
    return inputs


def coefficients(system: System, nodes: Complexes | Floats) -> Complexes:
    """The factors of M₁, M₂, … and K in A(z), one row for each node z."""
    return np.column_stack([*(t.memory.symbol(nodes) for t in system.terms), np.ones(len(nodes))])


class Samples(NamedTuple):
    """H at some nodes.

    Attributes:
        values: Its coordinates, by input and node. Their Euclidean norm is about that of L².
        errors: Estimates of that norm of its error, by input and node.
        rounding: About the relative error that the last digits of K's entries cause.
    """

    values: Complexes
    errors: Floats
    rounding: float


def rounding_of(values: Complexes, loads: Complexes, stiffnesses: Floats) -> float:
    """`Samples.rounding` from H and B at one node: xᴴAx = xᴴB is what remains of K's terms."""
    largest = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    energies = np.abs(((values / largest).conj() * loads).sum(axis=1))
    terms = np.abs(values / largest) * np.abs(values) @ stiffnesses
    return ENTRY_ERROR * float((terms / (energies + 1e-300)).max())


def conserves(system: System) -> bool:
    """Whether K's columns sum to zero, as they do where nothing can leave. Collective."""
    ones = np.ones(len(system.terms[0].initial_load))
    sums = np.abs(multiply(system.stiffness, ones, transposed=True))
    is_zero = (sums <= 1e-14 * diagonal(system.stiffness)).all()
    return system.pure_neumann or system.comm.allreduce(bool(is_zero), op=MPI.LAND)


class Transfer(Protocol):
    """A way to evaluate H. Its numbers are alike on every rank, and its calls are collective."""

    def sample(self, factors: Complexes, level: int) -> Samples:
        """H for the `coefficients` of a level's nodes."""

    def improve(self, factors: Complexes, level: int, weights: Floats, errors: Floats) -> bool:
        """Work toward Σ `weights` · `errors` ≤ 1. False if nothing can be gained."""

    def vectors(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Rows of coordinates as coefficients and a basis, as `Outputs` has them."""

    def stored(self) -> Floats:
        """The terms' `stored` rows, by term, coordinate and observation."""

    def release(self) -> None:
        """Free the solvers."""
