"""From marches to outputs, with their error estimates."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.linalg.matrices import multiply, total
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.stepping.grids import Grid
from fracdolfinx.methods.stepping.march import March
from fracdolfinx.methods.stepping.method import State
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.progress import progress


class Run:
    """A stepping method at work. Between any two steps, its state can be saved.

    Args:
        plan: The outputs and the grid of each march from t = 0.
        order: The order of convergence, if the error is to be estimated.
    """

    def __init__(
        self,
        system: System,
        plan: list[tuple[Floats, Grid]],
        new_march: Callable[[Grid], March],
        order: float | None,
        report: Report,
    ) -> None:
        self._system, self._new_march, self._order, self._report = system, new_march, order, report
        # The error is estimated against a second march, with every step halved.
        self._plan = [(times, [grid, grid.halved()] if order else [grid]) for times, grid in plan]
        self._group = self._delivered = 0
        self._marches: list[March] = []

    def outputs(self, after_step: Callable[[], None] | None = None) -> Iterator[Outputs]:
        """U at each output that is still to come."""
        counts = self._report.counts
        self._warn_of_few_steps()
        all_steps = sum(grid.steps for _, grids in self._plan for grid in grids)
        with progress(self._system.comm, "stepping", all_steps) as bar:
            bar.update(counts["steps"])
            while self._group < len(self._plan):
                self._marches = self._marches or self._new_marches()
                for t in self._plan[self._group][0][self._delivered :].tolist():
                    with np.errstate(over="ignore", invalid="ignore"):  # March reports it
                        for march in self._marches:
                            for _ in range(march.steps, march.steps_for(t)):
                                march.step()
                                counts["steps"] += 1
                                bar.update()
                                if after_step:
                                    after_step()
                        values, *finer = (march.output(t) for march in self._marches)
                    estimate = self._error(values, finer[0], self._order) if self._order else None
                    self._delivered += 1
                    yield Outputs.at(t, values, estimate)
                for march in self._marches:
                    march.destroy()
                self._group, self._delivered, self._marches = self._group + 1, 0, []

    def state(self) -> State:
        states = [march.state() for march in self._marches]
        marches = [{**numbers, "vectors": len(vectors)} for numbers, vectors in states]
        numbers = {"group": self._group, "delivered": self._delivered, "marches": marches}
        return numbers, [vector for _, vectors in states for vector in vectors]

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        self._group, self._delivered = numbers["group"], numbers["delivered"]
        self._marches = self._new_marches() if numbers["marches"] else []
        for march, saved in zip(self._marches, numbers["marches"], strict=True):
            march.restore(saved, vectors[: saved["vectors"]])
            vectors = vectors[saved["vectors"] :]

    def _new_marches(self) -> list[March]:
        return [self._new_march(grid) for grid in self._plan[self._group][1]]

    def _error(self, values: Floats, finer: Floats, order: float) -> float:
        """Richardson's estimate, ‖U_τ − U_τ/2‖/(1 − 2⁻ᵖ), over the norm of the solution."""
        scale = self._system.comm.allreduce(np.abs([values, finer]).max(initial=0), op=MPI.MAX)
        if scale == 0:
            return 0.0
        vectors = [v / scale for v in (values - finer, finer, values)]
        squares = [v @ multiply(self._system.mass, v) for v in vectors]
        difference, *norms = np.sqrt(total(self._system.comm, np.array(squares)))
        return float(difference / (1 - 2.0**-order) / (norms[0] or norms[1]))

    def _warn_of_few_steps(self) -> None:
        early = [(grids[0].position(t[0]), t[0]) for t, grids in self._plan if len(t) > 1]
        if early and not self._order and (fewest := min(early))[0] < 4:
            warnings.warn(
                f"The output at t = {fewest[1]:g} is reached in fewer than 4 steps, so it may be "
                "off by 10% or more. Take more steps, or use L1 with grading='optimal'.",
                stacklevel=2,
            )
