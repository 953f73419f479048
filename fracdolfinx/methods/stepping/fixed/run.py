"""From steppers to outputs, with their error estimates."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.rounding import Rounding
from fracdolfinx.methods.stepping.fixed.corrections import stiffness
from fracdolfinx.methods.stepping.fixed.grids import Grid
from fracdolfinx.methods.stepping.fixed.stepper import Stepper
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.progress import progress

# Fixed steps have no tolerance. These errors are above what they commonly reach, and get a warning.
_NOTABLE_ROUNDING = 1e-5
_NOTABLE_SAWTOOTH = 1e-3


class FixedRun:
    """A method with fixed steps at work. Between any two steps, its state can be saved.

    Args:
        plan: The outputs and the grid of each run from t = 0.
        order: The order of convergence, if the error is to be estimated.
    """

    def __init__(
        self,
        system: System,
        plan: list[tuple[Floats, Grid]],
        new_stepper: Callable[[Grid], Stepper],
        order: float | None,
        report: Report,
    ) -> None:
        self._system, self._new_stepper = system, new_stepper
        self._order, self._report, self._has_warned = order, report, False
        self._rounding = Rounding(system, plan[-1][0][-1] if plan else 1, _NOTABLE_ROUNDING)
        # The error is estimated against a second solution, with every step halved.
        self._plan = [(times, [grid, grid.halved()] if order else [grid]) for times, grid in plan]
        self._group = self._delivered = 0
        self._steppers: list[Stepper] = []

    def outputs(self, after_step: Callable[[], None] | None = None) -> Iterator[Outputs]:
        """U at each output that is still to come."""
        counts = self._report.counts
        all_steps = sum(grid.steps for _, grids in self._plan for grid in grids)
        with progress(self._system.comm, "stepping", all_steps) as bar:
            bar.update(counts["steps"])
            while self._group < len(self._plan):
                self._steppers = self._steppers or self._new_steppers()
                for t in self._plan[self._group][0][self._delivered :].tolist():
                    with np.errstate(over="ignore", invalid="ignore"):  # Stepper reports it
                        for stepper in self._steppers:
                            for _ in range(stepper.steps, stepper.steps_for(t)):
                                stepper.step()
                                counts["steps"] += 1
                                bar.update()
                                if after_step:
                                    after_step()
                        (values, flux), *finer = (stepper.output(t) for stepper in self._steppers)
                        estimate = self._estimate(t, values, finer[0][0] if finer else None)
                    self._delivered += 1
                    yield Outputs.at(t, values, estimate, flux)
                for stepper in self._steppers:
                    stepper.destroy()
                self._group, self._delivered, self._steppers = self._group + 1, 0, []

    def state(self) -> State:
        states = [stepper.state() for stepper in self._steppers]
        steppers = [{**numbers, "vectors": len(vectors)} for numbers, vectors in states]
        # The keys are those of the first format of checkpoints.
        numbers = {"group": self._group, "delivered": self._delivered, "marches": steppers}
        return numbers, [vector for _, vectors in states for vector in vectors]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self._group, self._delivered = numbers["group"], numbers["delivered"]
        self._steppers = self._new_steppers() if numbers["marches"] else []
        for stepper, saved in zip(self._steppers, numbers["marches"], strict=True):
            stepper.restore(saved, vectors[: saved["vectors"]])
            vectors = vectors[saved["vectors"] :]

    def _new_steppers(self) -> list[Stepper]:
        return [self._new_stepper(grid) for grid in self._plan[self._group][1]]

    def _estimate(self, t: float, values: Floats, finer: Floats | None) -> float | None:
        """The error of an output, if it was asked for or if there is a warning of it."""
        (rounding,) = self._rounding.errors(np.array([t]), stiffness(self._system, t))
        sawtooth = self._steppers[0].sawtooth()
        if sawtooth > _NOTABLE_SAWTOOTH and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"At t = {t:g} the solution or an observation swings from step to step, by "
                f"{sawtooth:.2g} times its size: this scheme does not damp rough data when alpha "
                "is near 1. Use BDF, or leave the method out.",
                stacklevel=2,
            )
        seen = float(rounding + sawtooth * (sawtooth > _NOTABLE_SAWTOOTH))
        if finer is not None and self._order:
            return self._error(values, finer, self._order) + seen
        return seen if seen > _NOTABLE_ROUNDING else None

    def _error(self, values: Floats, finer: Floats, order: float) -> float:
        """Richardson's estimate, ‖U_τ − U_τ/2‖/(1 − 2⁻ᵖ), over the norm of the solution."""
        scale = self._system.comm.allreduce(np.abs([values, finer]).max(initial=0), op=MPI.MAX)
        if scale == 0:
            return 0.0
        vectors = [v / scale for v in (values - finer, finer, values)]
        squares = [v @ multiply(self._system.norm, v) for v in vectors]
        difference, *norms = np.sqrt(total(self._system.comm, np.array(squares)))
        return float(difference / (1 - 2.0**-order) / (norms[0] or norms[1]))
