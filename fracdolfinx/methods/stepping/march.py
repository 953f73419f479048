"""One run of a stepping scheme along one grid."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.exponentials import lagrange_basis
from fracdolfinx.methods.stepping.grids import Grid
from fracdolfinx.methods.stepping.history import History, Kernel, State
from fracdolfinx.methods.stepping.implicit import StepSolver
from fracdolfinx.methods.stepping.newton import Newton
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import SolveError

type Term = Floats | float  # a vector, or 0.0 for one that the problem lacks

_KEPT = 6  # solutions, to guess the next from and to interpolate between
_DIFFERENCES = np.array(
    [[(-1) ** j * math.comb(k, j) for j in range(_KEPT)] for k in range(_KEPT)], dtype=float
)


@dataclass(frozen=True)
class Scheme:
    """The coefficients of a stepping scheme.

    Attributes:
        corrections: (aₙ, bₙ) of the first steps, whose loads gain aₙ R(0) + bₙ τ R′(0), where
            R(t) = F(t) + N(U₀, t) − K(t) U₀.
        dense_degree: An output between two steps comes from a polynomial of this degree.
            With 0 it comes from a short step of its own.
    """

    kernel: Kernel
    corrections: tuple[tuple[float, float], ...] = ()
    dense_degree: int = 0


class March:
    """Solves g (wₙ − wₙ₋₁) + H + K Uₙ = F + N(Uₙ) step by step, where w = M U + m."""

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        grid: Grid,
        history_rtol: float | None,
        options: PetscOptions | None,
        report: Report,
    ) -> None:
        self._system, self._scheme, self._grid = system, scheme, grid
        self._history = History(scheme.kernel, grid, len(system.initial_load), history_rtol)
        self._solver = StepSolver(system, grid.steps, options, report)
        source = system.nonlinear
        self._newton = source and Newton(system, source, self._solver, options, report)
        self._w = system.initial_load + self._offset(0.0)
        self._recent: deque[Floats] = deque(maxlen=_KEPT)  # the newest first

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._history.steps

    def steps_for(self, t: float) -> int:
        """The number of steps to take before `output(t)`."""
        return int(self._stencil(self._grid.position(t))[-1])

    def step(self) -> None:
        t, leading, memory = self._history.next_step()
        offset, flux = self._offset(t), 0.0
        if self.steps < len(self._scheme.corrections):
            memory -= self._correction(self._initial_source)
            flux = self._correction(lambda t: multiply(self._stiffness(t), self._system.initial))
            # Boundary values enter through m, which is data like R.
            offset += self._correction(lambda t: self._offset(t) - self._offset(0.0))
        values = self._solve(t, leading, memory, offset, flux)
        w = multiply(self._system.mass, values) + offset
        self._history.append(w - self._w)
        self._w = w
        self._recent.appendleft(values)
        if self._newton or self._system.stiffness_at:
            # Under MPI, the matrices that this step has dropped would otherwise pile up.
            PETSc.garbage_cleanup(self._system.mass.comm)
        if self.steps % 64 == 0:
            self._require_finite(values, t)

    def output(self, t: float) -> Floats:
        """U(t). The steps that follow do not depend on it."""
        position = self._grid.position(t)
        stencil = self._stencil(position)
        if len(stencil) == 1 and stencil[0] < position:
            values = self._solve(*self._history.short_step(t), self._offset(t))
        else:
            (weights,) = lagrange_basis(stencil.astype(float), np.array([position]))
            values = weights @ np.array([self._recent[self.steps - n] for n in stencil])
        self._require_finite(values, t)
        return values

    def state(self) -> State:
        numbers, vectors = self._history.state()
        return {**numbers, "recent": len(self._recent)}, [self._w, *self._recent, *vectors]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self._w, *rest = vectors
        self._recent.extend(rest[: numbers["recent"]])
        self._history.restore(numbers, rest[numbers["recent"] :])

    def destroy(self) -> None:
        """Free the solvers. Collective."""
        self._solver.destroy()
        if self._newton:
            self._newton.destroy()

    def _stencil(self, position: float) -> Indices:
        """The steps from which the output at a position on the grid is made."""
        before, degree, steps = int(position), self._scheme.dense_degree, self._grid.steps
        if before == position or degree == 0:
            return np.array([before])
        # On rough data the corrected steps are far off, by design; U₀ is no better a node.
        sound = min(before, len(self._scheme.corrections) + 1)
        first = max(1, min(max(before - (degree - 1) // 2, sound), steps - degree))
        return np.arange(first, min(first + degree, steps) + 1)

    def _solve(
        self, t: float, leading: float, memory: Floats, offset: Term, flux: Term = 0.0
    ) -> Floats:
        system = self._system
        supply = system.load(t) + leading * (self._w - offset) - memory
        load = supply - flux
        terms = [(1.0, self._stiffness(t)), (leading, system.mass)]
        if self._newton:
            last = self._recent[0] if self._recent else system.initial
            return self._newton.solve(terms, load, t, self._guess() if self._recent else last, last)
        self._solver.use(terms, key=None if system.stiffness_at else leading)
        guess = self._guess() if self._recent and not self._solver.direct else None
        values = self._solver.solve(load, guess)
        if system.stiffness_at and total(system.comm, values @ load) < 0:
            raise SolveError(
                f"At t = {t:.6g} the negative reaction outgrows the step. Take more steps."
            )
        if system.pure_neumann:
            # Rounding in K lets the mean drift, the more the longer the step; 1ᵀK = 0 fixes it.
            lumped, volume = self._volumes
            values += total(system.comm, supply.sum() / leading - lumped @ values) / volume
        return values

    def _correction(self, data: Callable[[float], Term]) -> Any:
        """This step's a·data(0) + b·τ·data′(0), with the slope to second order."""
        (a, b), size = self._scheme.corrections[self.steps], self._grid.end / self._grid.steps
        slope = 4 * data(size / 2) - 3 * data(0.0) - data(size) if b else 0.0
        return a * data(0.0) + b * slope

    def _initial_source(self, t: float) -> Floats:
        load, source = self._system.load(t), self._system.nonlinear
        return load + source.load(self._system.initial, t) if source else load

    def _guess(self) -> Floats:
        """The next U, extrapolated in n by backward differences for as long as those shrink."""
        count = len(self._recent)
        differences = _DIFFERENCES[:count, :count] @ np.array(self._recent)
        sizes = total(self._system.comm, np.einsum("ij,ij->i", differences, differences))
        shrinking = np.logical_and.accumulate(sizes[1:] < sizes[:-1])
        return differences[: 1 + shrinking.sum()].sum(axis=0)

    def _require_finite(self, values: Floats, t: float) -> None:
        if total(self._system.comm, np.count_nonzero(~np.isfinite(values))):
            raise SolveError(
                f"The solution has overflowed by t = {t:.6g}. "
                "End earlier, or check the sign and size of the reaction."
            )

    def _stiffness(self, t: float) -> PETSc.Mat:
        return self._system.stiffness_at(t) if self._system.stiffness_at else self._system.stiffness

    def _offset(self, t: float) -> Term:
        return self._system.offsets(t)[0]

    @cached_property
    def _volumes(self) -> tuple[Floats, float]:
        lumped = multiply(self._system.mass, np.ones_like(self._w))
        return lumped, total(self._system.comm, lumped.sum())
