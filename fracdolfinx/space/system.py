"""What space hands to time: matrices, vectors and signals, with no word of the mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.linalg.solvers import solve_mass
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Load:
    """One term g(t) F of the right-hand side. With no `amplitude`, g = 1.

    Attributes:
        offsets: Where the term is a Dirichlet value g(t) h(x), its share mⱼ in each memory term's
            Mⱼ u. None otherwise.
        lifting: Whether F carries Dirichlet values through K, so that it scales when K does.
    """

    vector: Floats
    amplitude: Signal | None = None
    offsets: Sequence[Floats] | None = None
    lifting: bool = False


@dataclass(frozen=True, eq=False)
class Functionals:
    """Some numbers R U + Σₗ gₗ(t) dₗ + d + r(U, t), which are alike on every rank.

    Attributes:
        rows: R.
        of_loads: One row dₗ for each of the system's loads.
        constant: d.
        remainder: r. It is None unless the system has a part that is given by a callable.
    """

    rows: Rows
    of_loads: Floats
    constant: Floats
    remainder: Callable[[Floats, float], Floats] | None = None

    def __call__(self, system: "System", values: Floats, t: float) -> Floats:
        """The numbers for U = `values` at time t. Collective."""
        linear = self.rows(values) + system.amplitudes(np.array([t]))[0] @ self.of_loads
        return linear + self.constant + (self.remainder(values, t) if self.remainder else 0)


class NonlinearLoad(Protocol):
    """A vector that depends on the solution, such as N(U, t). Both calls are collective."""

    symmetric: bool

    def load(self, values: Floats, t: float) -> Floats:
        """The vector for U = `values` at time t."""

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        """Its derivative by U as a new matrix, with the pattern of K, symmetric if `symmetric`."""


@dataclass(frozen=True, eq=False)
class MemoryTerm:
    """𝒟(M U + m(t) − b), the part of the equation that has one memory.

    Attributes:
        mass: M. It is symmetric, and singular if this memory holds in a part of the domain only.
        initial_load: b, from which M U + m(t) starts.
        stored: For each observation, the amount whose derivative 𝒟 it holds. That is zero, but for
            a flux through a Dirichlet boundary; None if it is zero for all.
        content: The amount stored, where that is not linear in U. It then takes the place of
            M U + m(t), and M serves only as a scale.
        initial_rate_load: The rate at which M U + m(t) starts, for orders above 1. None means 0.
    """

    memory: Memory
    mass: PETSc.Mat
    initial_load: Floats
    stored: Functionals | None = None
    content: NonlinearLoad | None = None
    initial_rate_load: Floats | None = None


@dataclass(frozen=True, eq=False)
class System:
    """What `TimeMethod` receives: the matrices and vectors of this equation for the unknowns U.

        Σⱼ 𝒟ⱼ(Mⱼ U + mⱼ(t) − bⱼ) + K(t) U = Σₗ gₗ(t) Fₗ + F(t) + N(U, t)

    With no callable among its parts, its Laplace transform is

        (Σⱼ pⱼ(s) Mⱼ + K) Û = Σⱼ pⱼ(s) bⱼ / s + Σₗ ĝₗ(s) (Fₗ − Σⱼ pⱼ(s) mₗⱼ).

    Vectors are NumPy arrays of this rank's rows, which may be none. A part that the problem
    lacks is None. The callables are collective; what they return is not to be changed.

    Attributes:
        dim: The dimension of the domain, which decides what a factorisation costs.
        terms: One for each different memory.
        mass: M = Σⱼ Mⱼ. It is positive definite for a `Problem`.
        norm: The positive definite matrix in whose norm errors are measured.
        stiffness: K, or K(0). Every Mⱼ has its pattern, or a part of it.
        loads: The terms gₗ(t) Fₗ.
        symmetric: Whether K is symmetric, as it is without flow.
        flow_rate: The largest (|w| + |d|)² / (k S). Flow matters where p(s) is smaller than this.
        can_gain: Whether there is both a velocity and a drift, which together can make u grow.
        lower_bound: The reaction term is at least this multiple of M. Zero, unless it is negative.
        null_vectors: Independent vectors z with zᵀK = 0 at all times, so that only the right-hand
            side changes the amount zᵀM U. If K is symmetric, they are its modes that never decay.
        stiffness_at: K(t), as a new matrix.
        load_at: F(t), the part of the right-hand side that is not separable.
        offsets_at: The parts of the mⱼ(t) that are not separable.
        other_signals: Signals that break and vary where those three callables and N do. Their
            values have no further meaning.
        observed: The observations, but for the derivatives of what the terms have `stored`.
    """

    comm: MPI.Comm
    dim: int
    terms: list[MemoryTerm]
    mass: PETSc.Mat
    norm: PETSc.Mat
    stiffness: PETSc.Mat
    loads: list[Load] = field(default_factory=list)
    symmetric: bool = True
    lower_bound: float = 0.0
    null_vectors: Sequence[Floats] = ()
    stiffness_at: Callable[[float], PETSc.Mat] | None = None
    load_at: Callable[[float], Floats] | None = None
    offsets_at: Callable[[float], Sequence[Floats]] | None = None
    nonlinear: NonlinearLoad | None = None
    other_signals: Sequence[Signal] = ()
    observed: Functionals | None = None
    flow_rate: float = 0.0
    can_gain: bool = False

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.mass.getSize()[0]

    @cached_property
    def pure_neumann(self) -> bool:
        """Whether K is symmetric and annihilates constants at all times. Collective."""
        if not self.symmetric or not len(self.null_vectors):
            return False
        return self.comm.allreduce(bool((np.sum(self.null_vectors, axis=0) == 1).all()), MPI.LAND)

    @property
    def signals(self) -> list[Signal]:
        """Everything that depends on time."""
        return [load.amplitude for load in self.loads if load.amplitude] + [*self.other_signals]

    @cached_property
    def initial_load(self) -> Floats:
        """M U(0) = Σⱼ (bⱼ − mⱼ(0)). Collective."""
        parts = zip(self.terms, self.offsets(0.0), strict=True)
        return np.sum([term.initial_load - offset for term, offset in parts], axis=0)

    @cached_property
    def initial(self) -> Floats:
        """U(0). Collective, and solved for only on demand: Krylov never needs it."""
        return solve_mass(self.mass, self.initial_load)

    def amplitudes(self, times: Floats) -> Floats:
        """gₗ(t), by time and load."""
        values = np.ones((len(times), len(self.loads)))
        for column, load in zip(values.T, self.loads, strict=True):
            if load.amplitude:
                column[:] = load.amplitude(times)
        return values

    def load(self, t: float) -> Floats:
        """The right-hand side at time t, but for N."""
        total = np.zeros_like(self.terms[0].initial_load)
        for amplitude, load in zip(self.amplitudes(np.array([t]))[0], self.loads, strict=True):
            total += amplitude * load.vector
        return total + self.load_at(t) if self.load_at else total

    def offsets(self, t: float) -> Floats:
        """mⱼ(t), one row for each term: the share of the Dirichlet values that change in Mⱼ u."""
        offsets = np.zeros((len(self.terms), len(self.terms[0].initial_load)))
        for load in self.loads:
            if load.offsets:
                offsets += (load.amplitude(np.array([t])) if load.amplitude else 1) * np.array(
                    load.offsets
                )
        return offsets + self.offsets_at(t) if self.offsets_at else offsets
