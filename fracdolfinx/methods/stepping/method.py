"""What all stepping methods share: a run that can be saved between any two steps."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from fracdolfinx.linalg.options import PetscOptions, check_options
from fracdolfinx.methods.interface import Outputs, Report, TimeMethod
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

type State = tuple[dict[str, Any], list[Floats]]
"""What a checkpoint holds: plain numbers alike on every rank, and vectors of this rank's rows."""


class SteppingRun(Protocol):
    """A stepping method at work."""

    def outputs(self, after_step: Callable[[], None] | None = None) -> Iterator[Outputs]:
        """The outputs that are still to come. `after_step` may ask for the `state`."""

    def state(self) -> State:
        """All that is needed to go on from here."""

    def restore(self, numbers: dict[str, Any], vectors: list[Floats]) -> None:
        """Go on from a `state`."""


@dataclass(frozen=True, kw_only=True)
class SteppingMethod(TimeMethod):
    """A method that steps through time, and so treats every problem."""

    _outer_solver: ClassVar[str] = ""  # as `check_options` has it
    petsc_options: PetscOptions | None = None

    def __post_init__(self) -> None:
        check_options(self.petsc_options, self._outer_solver)
        if self.petsc_options:
            self._set(petsc_options={k.lstrip("-"): v for k, v in self.petsc_options.items()})

    @abstractmethod
    def start(self, system: System, times: Floats, report: Report) -> SteppingRun:
        """A run that has taken no step yet."""

    def check(self, system: System, times: Floats) -> None:
        if len(times) and not 1e-150 <= times[0] <= times[-1] <= 1e150:
            raise InputError("Stepping needs times from 1e-150 to 1e150. Change the unit of time.")

    def evolve(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        return (
            self.start(system, times, report).outputs() if len(times) and system.size else iter(())
        )

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)
