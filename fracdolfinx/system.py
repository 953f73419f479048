"""What space hands to time: the matrices and vectors of M ∂ₜᵅU + K U = F."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracdolfinx.arrays import Floats
from fracdolfinx.errors import InputError, real_number
from fracdolfinx.linear_solver import solve_mass

type Orders = dict[float, float]
"""Σ bᵢ ∂ₜ^αᵢ as {αᵢ: bᵢ}, highest order first."""


def as_orders(alpha: float | Mapping[float, float]) -> Orders:
    """{αᵢ: bᵢ}, checked, and with the highest order first."""
    given = alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]
    orders = {real_number("alpha", a): real_number("A weight in alpha", b) for a, b in given}
    if not orders:
        raise InputError("alpha has no order. Give a number such as 0.5.")
    for order, weight in orders.items():
        if not 0 < order <= 1:
            raise InputError(f"alpha is {order:g}; give an order with 0 < alpha <= 1.")
        if weight <= 0:
            raise InputError(f"The order {order:g} has weight {weight:g}; give a positive one.")
    return dict(sorted(orders.items(), reverse=True))


@dataclass(frozen=True)
class Load:
    """One term g(t) F of the right-hand side. With no `amplitude`, g = 1.

    `amplitude` maps an array of times to an array of finite values, alike on every rank.
    A `lifting` carries Dirichlet values through K, so it scales when K does.
    """

    vector: Floats
    amplitude: Callable[[Floats], Floats] | None = None
    lifting: bool = False


class NonlinearLoad(Protocol):
    """N(U, t)ᵢ = (f(u, x, t), φᵢ). Both calls are collective."""

    def load(self, values: Floats, t: float) -> Floats:
        """N(U, t)."""

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        """∂N/∂U, symmetric."""


@dataclass(frozen=True, eq=False)
class System:
    """Σ bᵢ ∂ₜ^αᵢ (M U + m(t)) + K(t) U = Σ gⱼ(t) Fⱼ + F(t) + N(U, t) on the free nodes.

    Vectors are NumPy arrays of this rank's rows, which may be none. A part that the problem
    lacks is None. The callables are collective; what they return is not to be changed.

    Attributes:
        dim: The dimension of the domain, which decides what a factorisation costs.
        initial_load: M U(0).
        loads: The terms gⱼ(t) Fⱼ.
        lower_bound: No eigenvalue of (K, M) lies below it. Zero, unless a reaction is negative.
        sealed: Whether K annihilates constants at all times, so that ∫u is conserved.
        stiffness_at: K(t); `stiffness` is then K(0).
        load_at: F(t), the part of the right-hand side that is not separable.
        mass_offset_at: m(t), the share of Dirichlet values that change in the rows of M u.
    """

    comm: MPI.Comm
    dim: int
    orders: Orders
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    initial_load: Floats
    loads: list[Load] = field(default_factory=list)
    lower_bound: float = 0.0
    sealed: bool = False
    stiffness_at: Callable[[float], PETSc.Mat] | None = None
    load_at: Callable[[float], Floats] | None = None
    mass_offset_at: Callable[[float], Floats] | None = None
    nonlinear: NonlinearLoad | None = None

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.mass.getSize()[0]

    @cached_property
    def initial(self) -> Floats:
        """U(0). Collective, and solved for only on demand: Krylov never needs it."""
        return solve_mass(self.mass, self.initial_load)

    def load(self, t: float) -> Floats:
        """The right-hand side at time t, but for N."""
        total = np.zeros_like(self.initial_load)
        for term in self.loads:
            total += (term.amplitude(np.array([t]))[0] if term.amplitude else 1.0) * term.vector
        if self.load_at:
            total += self.load_at(t)
        return total
