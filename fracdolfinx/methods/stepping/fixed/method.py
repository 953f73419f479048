"""What the methods with fixed steps share: their options, their grids, and their warnings."""

import math
import os
import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

from mpi4py import MPI

import numpy as np

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.methods.growth import growth_rate
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.fixed.grids import (
    Grid,
    checked_nodes,
    grid_through,
    make_grid,
    split_outputs,
)
from fracdolfinx.methods.stepping.fixed.run import FixedRun
from fracdolfinx.methods.stepping.fixed.stepper import Coefficients, Stepper
from fracdolfinx.methods.stepping.method import SteppingMethod
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, real_number, suggest, tolerance, whole_number
from fracdolfinx.support.limits import MAX_STEPS

_HISTORIES = ("auto", "exponentials", "full")
_SHORT_RUN = 64  # steps, whose whole history takes no more room than a sum of exponentials
# (2 − α)/α passes this below α = 0.095. More would only move steps to times like 1e-100 T.
_STRONGEST_OPTIMAL = 20.0
_MOST_FOLDS = 0.5  # a mode that grows by more than e to this power in a step can change its sign

type Plan = list[tuple[Floats, Grid]]
"""The outputs and the grid of each run from t = 0."""

_EARLY_SHARE = 0.1  # of the steps, in which a scheme has not yet reached its order
_WIDEST_RUN = 1e-30  # the least ratio of two output times in one run
_DIGITS = 13  # that the memory keeps of a first value, however large


@dataclass(frozen=True, kw_only=True)
class FixedSteps(SteppingMethod):
    """A method whose steps are known beforehand. `L1` describes the options."""

    _outer_solver: ClassVar[str] = "snes"
    steps: int
    history: Literal["auto", "exponentials", "full"] = "auto"
    history_rtol: float = 1e-12
    estimate_error: bool = False
    single_run: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(steps=whole_number("steps", self.steps, 1, MAX_STEPS))
        self._set(history_rtol=tolerance("history_rtol", self.history_rtol))
        self._check_flag("estimate_error")
        self._check_flag("single_run")
        if not isinstance(self.history, str) or self.history not in _HISTORIES:
            raise InputError(
                f"history cannot be {self.history!r:.60}. {suggest(self.history, _HISTORIES)}"
            )

    @abstractmethod
    def convergence_order(self, alpha: float | Mapping[float, float]) -> float:
        """The p in the time error O(steps⁻ᵖ) at a fixed t > 0, rough initial data included."""

    def step_times(self, end: float, alpha: float | Mapping[float, float]) -> Floats:
        """t₁, …, t_N of a `single_run` to `end`, where its outputs are the scheme's own."""
        grid = self._grid(np.array([real_number("end", end)]), self._grading(as_orders(alpha)))
        return grid.times(np.arange(1, grid.steps + 1))

    def check(self, system: System, times: Floats) -> None:
        super().check(system, times)
        causes = {
            "exchange with an immobile store": any(term.memory.exchange for term in system.terms),
            "an order above 1": system.highest_order > 1,
        }
        for cause, present in causes.items():
            if present:
                raise InputError(
                    f"{type(self).__name__} cannot treat {cause}. Leave the method out, or use "
                    "Adaptive."
                )
        if self.history == "full":
            copies = len(system.terms) * (3 if self.estimate_error else 1)
            rows = system.comm.allreduce(system.local_size, op=MPI.MAX)
            memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
            if (need := 8 * copies * self.steps * rows) > system.comm.allreduce(memory, op=MPI.MIN):
                raise InputError(
                    f"history='full' would take {need / 1e9:,.0f} GB, more than this machine has. "
                    "Leave history out, or take fewer steps."
                )
        if len(times) and system.size:
            self._check_growth(system, self._plan(system, times))

    def start(self, system: System, times: Floats, report: Report) -> FixedRun:
        orders, plan = _all_orders(system), self._plan(system, times)
        coefficients = self._coefficients(orders)
        full = self.history == "full" or (self.history == "auto" and self.steps <= _SHORT_RUN)
        rtol = None if full else self.history_rtol
        order = self.convergence_order(orders)
        if system.is_nonlinear and coefficients.corrections:  # they do not allow for the tᵅ in N(U)
            order = min(order, 1 + max(orders))
        if any(len(signal.breaks(times[-1])) for signal in system.signals if len(times)):
            order = min(order, 1)
        _warn_of_breaks(system, plan)
        if not self.estimate_error and not self.single_run:
            _warn_of_few_steps(plan)
        return FixedRun(
            system,
            plan,
            lambda grid: Stepper(system, coefficients, grid, rtol, self.petsc_options, report),
            order if self.estimate_error else None,
            report,
        )

    @abstractmethod
    def _coefficients(self, orders: Orders) -> Coefficients:
        """Those for a system with these orders among its memories."""

    def _grading(self, orders: Orders, power: float = 0.0) -> float:
        return 1.0

    def _grid(self, outputs: Floats, grading: float) -> Grid:
        return make_grid(outputs, self.steps, grading)

    def _earliest_share(self) -> float:
        """Outputs within this share of the steps get a run of their own, to keep the order."""
        return max(_EARLY_SHARE, 1 / self.steps)

    def _plan(self, system: System, times: Floats) -> Plan:
        power = min((signal.power for signal in system.signals), default=0.0)
        grading = self._grading(_all_orders(system), min(power, 0.0))
        if self.single_run and len(times):
            return [(times, self._grid(times[-1:], grading))]
        groups = split_outputs(times, max(self._earliest_share() ** grading, _WIDEST_RUN))
        return [(outputs, self._grid(outputs, grading)) for outputs in groups]

    def _check_growth(self, system: System, plan: Plan) -> None:
        longest = max(grid.longest() for _, grid in plan)
        folds = growth_rate(system, _MOST_FOLDS / 10 / longest, self.petsc_options) * longest
        if folds <= _MOST_FOLDS:
            return
        enough = self.steps * 4 ** math.ceil(math.log(folds / _MOST_FOLDS, 4))
        remedy = f"Take {enough:,} steps or more, or end" if enough <= MAX_STEPS else "End"
        raise InputError(
            f"The negative reaction makes the solution grow too fast for {self.steps:,} steps. "
            f"{remedy} earlier."
        )

    def _check_flag(self, name: str) -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            raise InputError(f"{name} must be true or false, not {value!r:.60}.")
        self._set(**{name: bool(value)})


@dataclass(frozen=True)
class GradedSteps(FixedSteps):
    """A method whose steps may differ in size."""

    steps: int = None  # type: ignore[assignment]  # then it comes from the grid
    _: KW_ONLY
    grading: float | Literal["optimal"] = 1
    grid: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.grid is not None:
            nodes = checked_nodes(self.grid)
            if self.steps not in (None, len(nodes) - 1) or self.grading != 1:
                raise InputError("A grid sets all the steps. Leave out steps and grading.")
            self._set(grid=tuple(nodes.tolist()), steps=len(nodes) - 1, single_run=True)
        elif self.steps is None:
            raise InputError(f"{self.name} needs the key 'steps', or a grid of times.")
        super().__post_init__()
        if isinstance(self.grading, str):
            if self.grading != "optimal":
                raise InputError(
                    f"grading is a number or a word, but not {self.grading!r:.60}. "
                    + suggest(self.grading, ["optimal"])
                )
        elif real_number("grading", self.grading) < 1:
            raise InputError(f"grading is {self.grading}; give 1 or more, or 'optimal'.")

    @abstractmethod
    def _optimal_grading(self, alpha: float) -> float:
        """The r that gives the full order at all times, for a solution like tᵅ."""

    def _grading(self, orders: Orders, power: float = 0.0) -> float:
        alpha = max(orders)
        if self.grading != "optimal":
            grading = float(self.grading)
        else:  # the integral of a pole t^p may be rougher than tᵅ
            rougher = max(1.0, alpha / (1 + power))
            grading = min(rougher * self._optimal_grading(alpha), _STRONGEST_OPTIMAL)
        if power + alpha < 0 and self.steps > 1:
            # U ~ t^(p + α) is unbounded, and the memory would keep the rounding of its first value.
            grading = max(1, min(grading, _DIGITS / (1 - alpha) / math.log10(self.steps)))
        return grading

    def _grid(self, outputs: Floats, grading: float) -> Grid:
        if self.grid is None:
            return super()._grid(outputs, grading)
        return grid_through(np.array(self.grid), outputs[-1])


def _all_orders(system: System) -> Orders:
    return as_orders({a: b for term in system.terms for a, b in term.memory.orders.items()})


def _warn_of_breaks(system: System, plan: Plan) -> None:
    for outputs, grid in plan[::-1]:
        for signal in system.signals:
            if len(inside := grid.between_nodes(signal.breaks(outputs[-1]))):
                warnings.warn(
                    f"The data jump or kink inside a step, first at t = {inside[0]:g}, so a short "
                    "pulse may be lost or counted too long. Put the steps on the breaks, or leave "
                    "the method out: the default does.",
                    stacklevel=2,
                )
                return


def _warn_of_few_steps(plan: Plan) -> None:
    early = [(grid.position(times[0]), times[0]) for times, grid in plan if len(times) > 1]
    if early and (fewest := min(early))[0] < 4:
        warnings.warn(
            f"The output at t = {fewest[1]:g} is reached in fewer than 4 steps, so it may be "
            "off by 10% or more. Take more steps, or use L1 with grading='optimal'.",
            stacklevel=2,
        )
