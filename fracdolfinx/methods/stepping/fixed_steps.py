"""What L1 and BDF share: their options, their grids, and what they cannot treat."""

import math
import os
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.grids import Grid, make_grid, split_outputs
from fracdolfinx.methods.stepping.growth import follows_growth
from fracdolfinx.methods.stepping.march import March, Scheme
from fracdolfinx.methods.stepping.method import SteppingMethod
from fracdolfinx.methods.stepping.run import Run
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest, tolerance, whole_number
from fracdolfinx.support.limits import MAX_STEPS

_HISTORIES = ("auto", "exponentials", "full")
_SHORT_RUN = 64  # steps, whose whole history takes no more room than a sum of exponentials


@dataclass(frozen=True, kw_only=True)
class FixedSteps(SteppingMethod):
    """A method whose steps are known beforehand. `L1` describes the options."""

    steps: int
    history: Literal["auto", "exponentials", "full"] = "auto"
    history_rtol: float = 1e-12
    estimate_error: bool = False

    def __post_init__(self) -> None:
        self._set(steps=whole_number("steps", self.steps, 1, MAX_STEPS))
        self._set(history_rtol=tolerance("history_rtol", self.history_rtol))
        self._check_flag("estimate_error")
        if not isinstance(self.history, str) or self.history not in _HISTORIES:
            raise InputError(
                f"history cannot be {self.history!r:.60}. {suggest(self.history, _HISTORIES)}"
            )
        super().__post_init__()

    @abstractmethod
    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0, rough initial data included."""

    @abstractmethod
    def _scheme(self, orders: Orders) -> Scheme:
        """The coefficients for Σ bᵢ ∂ₜ^αᵢ."""

    def _grading(self, orders: Orders) -> float:
        return 1.0

    def _earliest_share(self) -> float:
        """Outputs within this share of the steps get a run of their own, to keep the order."""
        return max(0.1, 1 / self.steps)

    def _plan(self, orders: Orders, times: Floats) -> list[tuple[Floats, Grid]]:
        """The outputs and the grid of each run from t = 0."""
        grading = self._grading(orders)
        groups = split_outputs(times, max(self._earliest_share() ** grading, 1e-30))
        return [(outputs, make_grid(outputs, self.steps, grading)) for outputs in groups]

    def check(self, system: System, times: Floats) -> None:
        super().check(system, times)
        if obstacle := self._obstacle(system, times):
            raise InputError(obstacle)

    def _obstacle(self, system: System, times: Floats) -> str | None:
        if len(system.terms) > 1 or system.terms[0].memory.tempering or not system.symmetric:
            return f"{type(self).__name__} cannot treat flow or this memory. Leave the method out."
        if self.history == "full":
            copies = 3 if self.estimate_error else 1
            rows = system.comm.allreduce(len(system.initial_load), op=MPI.MAX)
            memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
            if (need := 8 * copies * self.steps * rows) > system.comm.allreduce(memory, op=MPI.MIN):
                return (
                    f"history='full' would take {need / 1e9:,.0f} GB, more than this machine has. "
                    "Leave history out, or take fewer steps."
                )
        return self._growth_obstacle(system, times)

    def _growth_obstacle(self, system: System, times: Floats) -> str | None:
        if system.lower_bound >= 0 or not len(times) or not system.size:
            return None
        longest = max(
            grid.longest() for _, grid in self._plan(system.terms[0].memory.orders, times)
        )
        if follows_growth(system, longest):
            return None
        factors = (4**k for k in range(1, 15) if follows_growth(system, longest / 4**k))
        enough = self.steps * next(factors, math.inf)
        remedy = f"Take {enough:,} steps or more, or end" if enough <= MAX_STEPS else "End"
        return (
            f"The negative reaction makes the solution grow too fast for {self.steps:,} steps. "
            f"{remedy} earlier."
        )

    def start(self, system: System, times: Floats, report: Report) -> Run:
        scheme = self._scheme(system.terms[0].memory.orders)
        full = self.history == "full" or (self.history == "auto" and self.steps <= _SHORT_RUN)
        rtol = None if full else self.history_rtol
        order = self.convergence_order(system.terms[0].memory.orders)
        if system.nonlinear and scheme.corrections:  # they do not allow for the tᵅ in N(U)
            order = min(order, 1 + max(system.terms[0].memory.orders))
        return Run(
            system,
            self._plan(system.terms[0].memory.orders, times),
            lambda grid: March(system, scheme, grid, rtol, self.petsc_options, report),
            order if self.estimate_error else None,
            report,
        )

    def _check_flag(self, name: str) -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            raise InputError(f"{name} must be true or false, not {value!r:.60}.")
        self._set(**{name: bool(value)})
