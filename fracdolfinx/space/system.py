"""What space hands to time: matrices, vectors and signals, with no word of the mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.basis import OrthonormalBasis
from fracdolfinx.linalg.matrices import diagonal, largest_ratio, multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.linalg.solvers import LinearSolver
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.start import initial_values, instant_response
from fracdolfinx.support.arrays import Floats, Indices

_ZERO_SUM = 1e-14  # of the diagonal entry: what rounding leaves of a column that sums to zero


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


@dataclass(frozen=True)
class TimeOperator:
    """What is done in time to an observation, fluxes through Dirichlet boundaries included.

    Attributes:
        inverse_of: First the inverse of this memory is applied, which makes a flux an amount.
        derivative: Whether the ordinary derivative in time is then taken.
    """

    inverse_of: Memory | None = None
    derivative: bool = False

    def symbol(self, s: Any) -> Any:
        """The factor on the observation's Laplace transform."""
        return s**self.derivative / (self.inverse_of.symbol(s) if self.inverse_of else 1)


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
        mass: M. It is singular if this memory acts on a part of the unknowns only.
        initial_load: b, from which M U + m(t) starts.
        stored: For each observation, the amount whose derivative 𝒟 it holds. That is zero, but for
            a flux through a Dirichlet boundary; None if it is zero for all.
        content: The amount C(U, t), where that is not linear in U. It takes the place of
            M U + m(t), so the term's offsets are ignored, and M serves only as a scale.
        initial_rate_load: The rate r at which the amount starts. Orders above 1 act on the amount
            less b + r t. None means 0.
        initial_rate_stored: The same rate for each amount that is `stored`. None means 0.
    """

    memory: Memory
    mass: PETSc.Mat
    initial_load: Floats
    stored: Functionals | None = None
    content: NonlinearLoad | None = None
    initial_rate_load: Floats | None = None
    initial_rate_stored: Floats | None = None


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
        mass: M = Σⱼ Mⱼ.
        norm: The positive definite matrix in whose norm errors are measured. Where it is the
            object `mass` itself, the methods take some short cuts.
        stiffness: K, or K(0). Its pattern holds the diagonal, and that of every Mⱼ.
        loads: The terms gₗ(t) Fₗ.
        symmetric: Whether K and the Mⱼ are symmetric, as they are without flow.
        definite: Whether the Mⱼ are symmetric and M is positive definite. If not, U may have
            algebraic components and K may be a saddle point.
        blocks: This rank's unknowns of each field, if there are several. Each unknown is in one.
        flow_rate: The largest (|w| + |d|)² / (k S), or a like bound on any other unsymmetric part
            of K. That part matters where p(s) is smaller than this.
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
        time_operators: By an observation's index, what is done to it in time.
        initial_guess: U(0) roughly, from which `initial` is found if a term has a content or M
            is not definite. None means 0.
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
    definite: bool = True
    blocks: Sequence[Indices] = ()
    time_operators: Mapping[int, TimeOperator] = field(default_factory=dict)
    initial_guess: Floats | None = None

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.mass.getSize()[0]

    @property
    def local_size(self) -> int:
        """The number of unknowns on this rank."""
        return len(self.terms[0].initial_load)

    @property
    def matrices(self) -> list[PETSc.Mat]:
        """M₁, M₂, … and K."""
        return [*(term.mass for term in self.terms), self.stiffness]

    @property
    def highest_order(self) -> float:
        """The highest α among the memories."""
        return max(max(term.memory.orders) for term in self.terms)

    @property
    def has_content(self) -> bool:
        """Whether some memory acts on an amount that is not linear in U."""
        return any(term.content for term in self.terms)

    @property
    def is_nonlinear(self) -> bool:
        """Whether there is an N or a content."""
        return bool(self.nonlinear) or self.has_content

    @property
    def symmetric_jacobian(self) -> bool:
        """Whether the matrices are symmetric, with the derivatives of N and of the contents."""
        parts = self.nonlinear, *(term.content for term in self.terms)
        return self.symmetric and all(part.symmetric for part in parts if part)

    @property
    def observes_past(self) -> bool:
        """Whether some observation depends on the past, and so needs `Outputs.derivatives`."""
        return bool(self.terms[0].stored or self.time_operators)

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest eigenvalue of M⁻¹K. Collective."""
        return largest_ratio(self.stiffness, self.mass)

    @cached_property
    def conserved(self) -> Floats:
        """The null vectors as rows, orthonormal in `norm`. Collective.

        A flow may happen to keep within the domain. So where none is stated and K is not
        symmetric, the sums over blocks that K annihilates are taken.
        """
        vectors = list(self.null_vectors)
        if not (vectors or self.symmetric or self.stiffness_at):
            least = _ZERO_SUM * np.abs(diagonal(self.stiffness))
            for vector in self._block_sums():
                sums = np.abs(multiply(self.stiffness, vector, transposed=True))
                vectors += [vector] * self.comm.allreduce(bool((sums <= least).all()), MPI.LAND)
        return self._orthonormal(vectors)

    @cached_property
    def balances(self) -> Floats:
        """Rows z for which the methods keep zᵀ(the equation) to rounding, as `conserved` has them.

        After the null vectors come the sums over the blocks, so that the fluxes out of a field
        add up to what it loses. Collective.
        """
        return self._orthonormal([*self.conserved, *self._block_sums()])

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
        """U(0), which has the amounts bⱼ and meets the algebraic equations at t = 0. Collective.

        It is solved for only on demand: Krylov never needs it.
        """
        return initial_values(self)

    def jump(self, amount: Floats, load: Floats | float = 0.0, at: Floats | None = None) -> Floats:
        """How U jumps if M U is to jump by `amount`, and the right-hand side jumps by `load`.

        A nonlinear system is linearised `at` some U. Collective.
        """
        return instant_response(self, amount, load, at)

    def solver(
        self,
        matrix: PETSc.Mat,
        solves: float = 1,
        petsc_options: PetscOptions | None = None,
        *,
        loose: bool = False,
    ) -> LinearSolver:
        """A `LinearSolver` that suits a matrix such as K + σM. Collective."""
        return LinearSolver(
            matrix,
            self.dim,
            solves,
            petsc_options,
            symmetric=self.symmetric_jacobian,
            loose=loose,
            definite=self.definite,
            blocks=self.blocks,
        )

    def factors(self, nodes: Any) -> Any:
        """Those of the `matrices` in the transformed equation, one row for each node s."""
        return np.column_stack([*(t.memory.symbol(nodes) for t in self.terms), np.ones(len(nodes))])

    def without_net_source(self, loads: Floats) -> Floats:
        """A vector, or rows of them, less the smooth part for which the null vectors give not 0.

        Applied to K U, this takes out the rounding that would let the amounts drift. Collective.
        """
        if not len(self.conserved):
            return loads
        return loads - total(self.comm, loads @ self.conserved.T) @ self._conserved_loads

    def amounts(self, values: Floats, t: float) -> Floats:
        """Mⱼ U + mⱼ(t) or the content, one row for each term. Collective."""
        return np.array(
            [
                term.content.load(values, t) if term.content else multiply(term.mass, values) + m
                for term, m in zip(self.terms, self.offsets(t), strict=True)
            ]
        )

    def amplitudes(self, times: Floats) -> Floats:
        """gₗ(t), by time and load."""
        values = np.ones((len(times), len(self.loads)))
        for column, load in zip(values.T, self.loads, strict=True):
            if load.amplitude:
                column[:] = load.amplitude(times)
        return values

    def load(self, t: float) -> Floats:
        """The right-hand side at time t, but for N."""
        summed = np.zeros(self.local_size)
        for amplitude, load in zip(self.amplitudes(np.array([t]))[0], self.loads, strict=True):
            summed += amplitude * load.vector
        return summed + self.load_at(t) if self.load_at else summed

    def offsets(self, t: float) -> Floats:
        """mⱼ(t), one row for each term: the share of the Dirichlet values that change in Mⱼ u."""
        offsets = np.zeros((len(self.terms), self.local_size))
        for load in self.loads:
            if load.offsets:
                offsets += (load.amplitude(np.array([t])) if load.amplitude else 1) * np.array(
                    load.offsets
                )
        return offsets + self.offsets_at(t) if self.offsets_at else offsets

    @cached_property
    def _conserved_loads(self) -> Floats:
        return np.array([multiply(self.norm, vector) for vector in self.conserved])

    def _orthonormal(self, vectors: list[Floats]) -> Floats:
        return (
            OrthonormalBasis(self.comm, self.local_size, self.norm).add_independent(vectors).copy()
        )

    def _block_sums(self) -> Floats:
        """For each block, the row with ones on it. A saddle point has no use for them."""
        blocks = (self.blocks or [np.arange(self.local_size)]) if self.definite else []
        rows = np.zeros((len(blocks), self.local_size))
        for row, block in zip(rows, blocks, strict=True):
            row[block] = 1
        return rows
