"""Time methods as version 0.1 defined them, by `_obstacle` and `_evolve`."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from fracdolfinx.methods import interface
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class _OldSystem:
    """A `System` with the attributes that it had.

    Dirichlet values that change were part of `load_at`, which is how such a method refuses them.
    """

    def __init__(self, system: System) -> None:
        (term,) = system.terms
        steady = [load for load in system.loads if not load.offsets]
        moving = replace(system, loads=[load for load in system.loads if load.offsets])
        self._system, self.loads = system, steady
        self.orders, self.sealed = term.memory.orders, system.pure_neumann
        self.load_at = moving.load if moving.loads or system.load_at else None
        has_offset = moving.loads or system.offsets_at
        self.mass_offset_at = (lambda t: system.offsets(t)[0]) if has_offset else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)


@dataclass(frozen=True)
class TimeMethod(interface.TimeMethod):
    """A method that yields one vector for each time, and writes its estimates into the report."""

    @abstractmethod
    def _obstacle(self, system: Any, times: Floats) -> str | None: ...

    @abstractmethod
    def _evolve(self, system: Any, times: Floats, report: Report) -> Iterator[Floats]: ...

    def check(self, system: System, times: Floats) -> None:
        term, *others = system.terms
        is_plain = term.memory.is_sum_of_powers and system.highest_order <= 1 and not term.content
        if others or not (is_plain and system.symmetric and system.definite):
            raise InputError(
                f"{type(self).__name__} cannot treat flow, tempering, exchange, a content, an "
                "order above 1 or a memory that varies in space. Derive it from "
                "fracdolfinx.TimeMethod, or leave the method out."
            )
        if obstacle := self._obstacle(_OldSystem(system), times):
            raise InputError(obstacle)

    def evolve(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        vectors = self._evolve(_OldSystem(system), times, report)
        for count, (t, values) in enumerate(zip(times, vectors, strict=False)):
            has_estimate = len(report.error_estimates) > count
            yield Outputs.at(t, values, report.error_estimates.pop() if has_estimate else None)
