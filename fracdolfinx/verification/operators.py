"""The paper's operators on the finite element space X_h."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fracdolfinx.fractional.relaxation import relaxation
from fracdolfinx.fractional.special import mittag_leffler
from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.linalg.solvers import LinearSolver, solve_mass
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import Galerkin, LumpedMass, Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number
from fracdolfinx.verification.matrix_function import apply_function


class DiscreteOperators:
    """The operators of Jin, Lazarov and Zhou on X_h, the functions that are 0 on Dirichlet nodes.

    With (λⱼ, φⱼ) the eigenpairs of K φ = λ M φ, and (·, ·) the inner product of M. For `LumpedMass`
    M is D, and each operator is its lumped twin. Methods are collective. They take a `Function` of
    the scheme's element on the problem's mesh, and read its free nodes only.

    Args:
        problem: Gives the mesh, the order α, the form a(·, ·) and the Dirichlet nodes.
        space: `Galerkin()`, the default, or `LumpedMass()`.
    """

    def __init__(self, problem: Problem, space: Scheme | None = None) -> None:
        self._problem = dataclasses.replace(problem, initial=0, source=0)
        self._scheme = space or Galerkin()
        self._discretization = Discretization(self._problem, self._scheme)
        self._system = self._discretization.system
        if self._system.stiffness_at:
            raise InputError("The discrete operators need coefficients that do not depend on t.")

    def projection(self, data: Data, name: str = "l2") -> fem.Function:
        """P_h v ("l2"), R_h v ("ritz"), P̄_h v ("lumped") or I_h v ("interpolate").

        It holds the problem's Dirichlet values, as the start of a solve does.
        """
        problem = dataclasses.replace(self._problem, initial=data)
        start = Discretization(problem, dataclasses.replace(self._scheme, projection=name))
        return start.function(start.system.initial)

    def laplacian(self, u: fem.Function) -> fem.Function:
        """Δ_h u, or Δ̄_h u if lumped: −(Δ_h u, χ) = a(u, χ) for all χ."""
        return self._function(-self._power(self._values(u), 1))

    def norm(self, u: fem.Function, p: float) -> float:
        """|||u|||_p = (Σ λⱼᵖ (u, φⱼ)²)^½, for any real p."""
        system = self._system
        if abs(real_number("p", p)) > 16:
            raise InputError(f"p is {p:g}; give a number from -16 to 16.")
        if p != 0:
            self._require_definite("|||u|||_p")
        whole = math.ceil((p - 1) / 2)
        values, rest = self._power(self._values(u), whole), p - 2 * whole
        if rest not in (0, 1):
            values = apply_function(system, lambda rates: rates ** (rest / 2), values)
        matrix = system.stiffness if rest == 1 else system.mass
        return math.sqrt(total(system.comm, values @ multiply(matrix, values)))

    def solution_operator(self, u: fem.Function, t: float) -> fem.Function:
        """E_h(t)u = Σ E_{α,1}(−λⱼtᵅ) (u, φⱼ) φⱼ; the paper's F_h(t) if lumped."""
        if real_number("t", t) < 0:
            raise InputError(f"t is {t:g}; give a time t ≥ 0.")
        return self._apply(
            u,
            lambda rates: relaxation(self._system.terms[0].memory.orders, rates, np.array([t]))[0],
        )

    def source_operator(self, u: fem.Function, t: float) -> fem.Function:
        """Ē_h(t)u = Σ t^(α−1) E_{α,α}(−λⱼtᵅ) (u, φⱼ) φⱼ; the paper's F̄_h(t) if lumped.

        It is the kernel of Duhamel's formula, u_h(t) = E_h(t)v_h + ∫₀ᵗ Ē_h(t − s) f_h(s) ds.
        """
        if real_number("t", t) <= 0:
            raise InputError(f"t is {t:g}, but Ē_h(t) is singular at 0; give a time t > 0.")
        (alpha, weight), *others = self._system.terms[0].memory.orders.items()
        if others:
            raise InputError("Ē_h(t) is defined for one order. Give alpha as a number.")
        scale = t**alpha / weight
        return self._apply(
            u, lambda rates: scale / t * mittag_leffler(-rates * scale, alpha, alpha)
        )

    def quadrature_error(self, u: fem.Function) -> fem.Function:
        """Q_h u = K⁻¹(D − M)u: a(Q_h u, χ) = (u, χ)_h − (u, χ) for all χ. For P1 simplices only."""
        self._require_definite("Q_h")
        if self._scheme.degree != 1:
            raise InputError("Q_h is defined for P1 simplices only. Use degree 1.")
        values = self._values(u)
        lumped, consistent = (
            multiply(Discretization(self._problem, scheme).system.mass, values)
            for scheme in (LumpedMass(), Galerkin())
        )
        return self._function(self._solve_stiffness(lumped - consistent))

    def _apply(self, u: fem.Function, function: Callable[[Floats], Floats]) -> fem.Function:
        return self._function(apply_function(self._system, function, self._values(u)))

    def _power(self, values: Floats, exponent: int) -> Floats:
        """(M⁻¹K)^exponent times the values."""
        mass, stiffness = self._system.mass, self._system.stiffness
        for _ in range(abs(exponent) if self._system.size else 0):
            if exponent > 0:
                values = solve_mass(mass, multiply(stiffness, values))
            else:
                values = self._solve_stiffness(multiply(mass, values))
        return values

    def _solve_stiffness(self, load: Floats) -> Floats:
        if not self._system.size:
            return load
        solver = LinearSolver(self._system.stiffness, self._system.dim)
        values = solver.solve(load)
        solver.destroy()
        return values

    def _require_definite(self, what: str) -> None:
        if self._system.pure_neumann or self._system.lower_bound < 0:
            raise InputError(
                f"{what} needs a positive definite operator. Give a Dirichlet boundary, and no "
                "negative reaction."
            )

    def _values(self, u: fem.Function) -> Floats:
        space = self._discretization.function_space
        if not (
            isinstance(u, fem.Function)
            and u.function_space.mesh is space.mesh
            and u.ufl_element() == space.ufl_element()
        ):
            raise InputError(
                f"Give a Function of degree {self._scheme.degree} on the problem's mesh; "
                "`projection` makes one from any data."
            )
        return self._discretization.restrict(u)

    def _function(self, values: Floats) -> fem.Function:
        return self._discretization.function(values, None)
