"""What every time method is, and what it reports."""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

from fracdolfinx.arrays import Floats
from fracdolfinx.system import Orders, System


@dataclass
class Report:
    """How a run went. It fills as the outputs arrive.

    Attributes:
        method: The time method's `name` and settings.
        error_estimates: For each output so far, the estimated time error in the L² norm, relative
            to the solution's; None where the method was not asked to estimate it.
        linear_solver: PETSc's name of the preconditioner or factorisation.
        counts: The work done: `setups` of a linear solver, `solves`, `iterations`, `steps`.
    """

    method: dict[str, Any]
    error_estimates: list[float | None] = field(default_factory=list)
    linear_solver: str | None = None
    counts: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class TimeMethod(ABC):
    """A way to solve a `System`. An instance holds settings only, so it can be used again."""

    name: ClassVar[str]

    @abstractmethod
    def _obstacle(self, system: System, times: Floats) -> str | None:
        """Why this method cannot treat the system, with the remedy; None if it can."""

    @abstractmethod
    def _evolve(self, system: System, times: Floats, report: Report) -> Iterator[Floats]:
        """Yield U(t) for each of the positive, increasing times, with at least one unknown.

        Each output's entry joins `report.error_estimates` before it is yielded. The caller copies
        the array before it asks for the next.
        """

    def _sweep(
        self, system: System, orders: list[Orders], times: Floats, reports: list[Report]
    ) -> list[Iterator[Floats]]:
        """`_evolve` for each of several orders, sharing what work the method can."""
        systems = (dataclasses.replace(system, orders=each) for each in orders)
        return list(map(self._evolve, systems, [times] * len(orders), reports))

    def _settings(self) -> dict[str, Any]:
        return {"name": self.name, **dataclasses.asdict(self)}
