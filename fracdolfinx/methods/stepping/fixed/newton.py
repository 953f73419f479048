"""One implicit step with nonlinear terms, (gM + K) U − N(U, t) = b, by PETSc's SNES."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import combination, multiply, total
from fracdolfinx.linalg.options import PetscOptions, configured, options_for
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.fixed.implicit import MatrixSum, StepSolver
from fracdolfinx.space.system import NonlinearLoad, System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

# A last update of 1e-8 leaves an error of 1e-13, since the inner solves gain five digits.
_DEFAULTS = {"snes_type": "newtonls", "snes_stol": 1e-8, "snes_rtol": 1e-13, "snes_max_it": 50}
_INNER_RTOL = 1e-5
_RELAXATIONS = 60
_REASONS = {
    value: name.removeprefix("DIVERGED_").lower().replace("_", " ")
    for name, value in vars(PETSc.SNES.ConvergedReason).items()
    if name.startswith("DIVERGED_")
} | {-4: "the source or its derivative is NaN or infinite"}
_UNMOVED = 1e-20  # of U's square: a change so small is rounding, and its energy has no sign


@dataclass(frozen=True, eq=False)
class WithContents:
    """N(V, t) − Σⱼ gⱼ (Cⱼ(U, tₙ) − MⱼU), where V = (1 − θ) U + θ Uₙ₋₁ is a step's unknown.

    As the source of a step, it turns the linear amounts MⱼU into the contents.

    Attributes:
        leading: The gⱼ.
        end: tₙ.
        offset: θ.
        last: Uₙ₋₁.
    """

    system: System
    leading: Sequence[float]
    end: float
    offset: float
    last: Floats

    def load(self, values: Floats, t: float) -> Floats:
        source, at_end = self.system.nonlinear, self._at_end(values)
        summed = source.load(values, t) if source else np.zeros_like(values)
        for factor, term in zip(self.leading, self.system.terms, strict=True):
            if term.content:
                excess = term.content.load(at_end, self.end) - multiply(term.mass, at_end)
                summed = summed - factor * excess
        return summed

    def jacobian(self, values: Floats, t: float) -> PETSc.Mat:
        source, at_end = self.system.nonlinear, self._at_end(values)
        parts = [(1.0, source.jacobian(values, t))] if source else []
        for factor, term in zip(self.leading, self.system.terms, strict=True):
            if term.content:
                slope = factor / (1 - self.offset)
                parts += [(slope, term.mass), (-slope, term.content.jacobian(at_end, self.end))]
        return combination(*zip(*parts, strict=True))

    def _at_end(self, values: Floats) -> Floats:
        return (values - self.offset * self.last) / (1 - self.offset)


class Newton:
    """Newton's method with a line search. Its linear systems go to `solver`."""

    def __init__(
        self,
        system: System,
        solver: StepSolver,
        options: PetscOptions | None,
        report: Report,
    ) -> None:
        self._comm, self._solver, self._report = system.comm, solver, report
        self._mass = system.mass
        # Only then does the energy of a change tell whether the source outgrows the step.
        self._has_energy = system.definite and system.nonlinear and system.nonlinear.symmetric
        self._x, residual = system.mass.createVecs()
        self._snes = PETSc.SNES().create(system.mass.comm)
        self._snes.setFunction(self._residual, residual)
        self._snes.setJacobian(self._jacobian, solver.matrix)
        ksp = self._snes.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=self._update))
        given = options_for(options, "snes")
        self._may_relax = not given
        with configured(self._snes, {**_DEFAULTS, "snes_atol": 1e-150, **given}, given):
            self._snes.setUp()

    def solve(
        self,
        terms: MatrixSum,
        source: NonlinearLoad | WithContents,
        load: Floats,
        t: float,
        guess: Floats,
        last: Floats,
    ) -> Floats:
        """U, from the guess or else from the `last` step's values; `terms` are K and the gⱼMⱼ."""
        self._source, self._t = source, t
        for start in (guess, last):
            values, cause = self._attempt(terms, load, start, last)
            if cause is None:
                return values
        if self._may_relax and (relaxed := self._relax(terms, load, last)) is not None:
            return relaxed
        raise SolveError(
            f"The step to t = {t:.6g} did not converge: {cause}. Take more steps; "
            "if that fails near the same time, the solution blows up there, so end earlier."
        )

    def destroy(self) -> None:
        self._snes.destroy()

    def _attempt(
        self, terms: MatrixSum, load: Floats, start: Floats, last: Floats
    ) -> tuple[Floats, str | None]:
        self._terms, self._load = terms, load
        self._failure: Exception | None = None
        self._x.array_w[:] = start
        self._snes.solve(None, self._x)
        self._report.counts["newton_iterations"] += self._snes.getIterationNumber()
        values = self._x.array_r.copy()
        return values, self._failure_cause(values, last)

    def _relax(self, terms: MatrixSum, load: Floats, values: Floats) -> Floats | None:
        """Pseudo-transient continuation: add σM(U − Uₖ), and let σ fall to 0.

        It carries a bistable solution over a fold to its next stable state, where Newton stalls.
        """
        leading, mass = max(factor for factor, _ in terms[1:]), self._mass
        shift = leading
        for _ in range(_RELAXATIONS):
            pull = shift * multiply(mass, values)
            moved, cause = self._attempt([*terms, (shift, mass)], load + pull, values, values)
            if cause is not None:
                shift = 4 * shift or leading / 8
            elif shift == 0:
                return moved
            else:
                values, shift = moved, shift / 2 if shift > leading / 16 else 0.0
        return None

    def _failure_cause(self, values: Floats, last: Floats) -> str | None:
        if self._failure is not None and not isinstance(self._failure, SolveError):
            raise self._failure
        if (reason := self._snes.getConvergedReason()) < 0 or self._failure:
            name = _REASONS.get(reason, reason)
            return f"Newton's method stopped ({str(self._failure or name).partition('. ')[0]})"
        if self._snes.getIterationNumber() == 0 or not self._has_energy:
            return None
        # Where the source outgrows gM + K, the root found is not the one that continues u.
        change = values - last
        sums = [change @ self._solver.apply(change), change @ change, values @ values]
        energy, moved, size = total(self._comm, np.array(sums))
        if energy < 0 and moved > _UNMOVED * size:
            return "the source grows too fast for a step of this length"
        return None

    # PETSc calls the next three. They keep an error for later, and end the solve with NaN.

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        values = x.array_r.copy()
        try:
            linear = sum(factor * multiply(matrix, values) for factor, matrix in self._terms)
            residual.array_w[:] = linear - self._source.load(values, self._t) - self._load
        except Exception as error:
            self._failure, residual.array_w[:] = error, np.nan

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        try:
            derivative = self._source.jacobian(x.array_r.copy(), self._t)
            self._solver.use([*self._terms, (-1.0, derivative)])
        except Exception as error:
            self._failure = error

    def _update(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        update.array_w[:] = np.nan
        try:
            if self._failure is None:
                update.array_w[:] = self._solver.solve(residual.array_r, rtol=_INNER_RTOL)
        except Exception as error:
            self._failure = error
