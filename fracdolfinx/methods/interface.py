"""What every time method is, what it yields, and what it reports."""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats


@dataclass
class Report:
    """How a run went. It fills as the outputs arrive.

    Attributes:
        method: The time method's `name` and settings.
        error_estimates: For each output so far, the estimated time error in the system's norm,
            relative to the solution's; None where the method was not asked to estimate it.
        linear_solver: PETSc's name of the preconditioner or factorisation.
        counts: The work done: `setups` of a linear solver, `solves`, `iterations`, `steps`.
    """

    method: dict[str, Any]
    error_estimates: list[float | None] = field(default_factory=list)
    linear_solver: str | None = None
    counts: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True, eq=False)
class Outputs:
    """U at some consecutive output times, as `coefficients @ basis`.

    Observations and norms are taken of the basis, so a method with a small one builds no field.
    The arrays need to stay as they are only until the method is asked for its next outputs.

    Attributes:
        times: The times.
        coefficients: One row for each time, alike on every rank.
        basis: One vector a row.
        error_estimates: For each time, as in `Report`.
        derivatives: Σⱼ 𝒟ⱼ of what the system's terms have `stored`, by time and observation.
            Only a flux through a Dirichlet boundary needs them. For an observation with a
            `TimeOperator` they hold its whole value, to which `System.observed` adds nothing.
    """

    times: Floats
    coefficients: Floats
    basis: Floats
    error_estimates: list[float | None]
    derivatives: Floats | None = None

    @classmethod
    def at(
        cls,
        t: float,
        values: Floats,
        error_estimate: float | None = None,
        derivatives: Floats | None = None,
    ) -> "Outputs":
        """The vector U at one time."""
        rows = None if derivatives is None else derivatives[None]
        return cls(np.array([t]), np.ones((1, 1)), values[None], [error_estimate], rows)


@dataclass(frozen=True)
class TimeMethod(ABC):
    """A way to solve a `System`. Derive a frozen dataclass, give it a `name`, and define `evolve`.

    An instance holds settings only, so it can be used again. All methods are collective.
    """

    name: ClassVar[str]

    def check(self, system: System, times: Floats) -> None:  # noqa: B027
        """Raise `InputError`, with the remedy, if this method cannot treat the system."""

    @abstractmethod
    def evolve(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        """Yield the `Outputs` for the positive, rising times in turn, and count the work done."""

    def sweep(
        self, systems: list[System], times: Floats, reports: list[Report]
    ) -> list[Iterator[Outputs]]:
        """`evolve` for systems that differ in their memory alone, sharing what work it can."""
        return list(map(self.evolve, systems, [times] * len(systems), reports))

    def settings(self) -> dict[str, Any]:
        """What the report and summary.json say of the method."""
        return {"name": self.name, **dataclasses.asdict(self)}
