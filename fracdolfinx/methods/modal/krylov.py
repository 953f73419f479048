"""The fast path: exact in time, by shift-and-invert Lanczos or by the Laplace transform."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from fracdolfinx.linalg.options import PetscOptions, check_options
from fracdolfinx.methods.interface import Outputs, Report, TimeMethod
from fracdolfinx.methods.modal.lanczos.approximation import stream
from fracdolfinx.methods.modal.lanczos.reduction import Reduction
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.methods.modal.penalty import STRONG, Lifting, penalty
from fracdolfinx.methods.modal.transform.inversion import invert, is_banded
from fracdolfinx.methods.rounding import Rounding
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, tolerance

_HIGHEST_ORDER = 1.995  # a contour's nodes grow in number like 1 / (2 − α), to 30,000 here


def _has_penalised_loads(system: System) -> bool:
    return bool(system.loads) and penalty(system) > STRONG


class ExactInTime(TimeMethod):
    """What Krylov and Spectral share: they differ only in the modes that they know beforehand."""

    _outer_solver: ClassVar[str] = ""  # as `check_options` has it
    rtol: float
    petsc_options: PetscOptions | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", tolerance("rtol", self.rtol))
        check_options(self.petsc_options, self._outer_solver)

    @abstractmethod
    def _modes(self, system: System, report: Report) -> Modes: ...

    def takes_lanczos(self, system: System) -> bool:
        """Whether the solution is a function of M⁻¹K, applied to vectors that stay the same."""
        term, *others = system.terms
        is_plain = system.symmetric and system.definite and system.norm is system.mass
        # Its estimate samples the spectrum, too coarsely for modes that oscillate.
        relaxes = not others and term.memory.is_sum_of_powers and system.highest_order <= 1
        changes = any(load.amplitude or load.offsets for load in system.loads)
        is_steady = not (changes or system.observes_past)
        return is_plain and relaxes and is_steady and not _has_penalised_loads(system)

    def check(self, system: System, times: Floats) -> None:
        causes = {
            "a source that depends on u": system.nonlinear,
            "a content that is not linear in u": system.has_content,
            f"an order above {_HIGHEST_ORDER}": system.highest_order > _HIGHEST_ORDER,
            "coefficients that depend on t": system.stiffness_at,
            "an order above 1 with a flow or another unsymmetric term, which can make waves "
            "grow": system.highest_order > 1 and system.flow_rate,
            "a source or boundary value that is not a sum of products g(t) f(x), given as "
            "Separable(g, f) in Python": system.load_at or system.offsets_at,
        }
        for cause, present in causes.items():
            if present:
                raise InputError(f"{type(self).__name__} cannot treat {cause}. Use Adaptive.")

    def reduction(self, system: System, report: Report, *, keep: bool) -> Reduction:
        """The bases of a system that `takes_lanczos`, for any orders and multiple of K."""
        modes = self._modes(system, report)
        return Reduction(system, modes, self.petsc_options, keep=keep)

    def evolve(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        if not len(times):
            return
        blocks = Rounding(system, times[-1], self.rtol).added_to(
            self._outputs(system, times, report)
        )
        while True:
            with np.errstate(over="ignore", invalid="ignore"):  # it is reported as an error
                outputs = next(blocks, None)
            if outputs is None:
                return
            yield outputs

    def _outputs(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        if self.takes_lanczos(system):
            reduction = self.reduction(system, report, keep=False)
            orders = system.terms[0].memory.orders
            yield from stream(reduction.approximations(orders, times, self.rtol, report), self.rtol)
            return
        known, lifting = self._modes(system, report).vectors, None
        if _has_penalised_loads(system) and not is_banded(system, known, self.petsc_options):
            system = (lifting := Lifting(system, times[0])).system
        blocks = invert(system, times, self.rtol, known, self.petsc_options, report)
        yield from lifting.added_to(blocks) if lifting else blocks

    def sweep(
        self, systems: list[System], times: Floats, reports: list[Report]
    ) -> list[Iterator[Outputs]]:
        if not all(map(self.takes_lanczos, systems)):
            return super().sweep(systems, times, reports)
        system, orders = systems[0], [each.terms[0].memory.orders for each in systems]
        # The highest order is the hardest, so its basis leaves the others little to add.
        ranking = sorted(range(len(orders)), key=lambda index: -max(orders[index]))
        reduction = self.reduction(system, reports[ranking[0]], keep=True)
        found = {
            i: list(reduction.approximations(orders[i], times, self.rtol, reports[i]))
            for i in ranking
        }
        reduction.release()
        return [
            Rounding(each, times[-1], self.rtol).added_to(stream(found[index], self.rtol))
            for index, each in enumerate(systems)
        ]


@dataclass(frozen=True)
class Krylov(ExactInTime):
    """Exact in time to `rtol`, for about the cost of a Poisson solve. The default method.

    It treats every linear problem whose coefficients do not change in time, with sources and
    boundary values Σ g(t) f(x). A few solves with K + σM give a small basis, which serves a wide
    range of times; the shift σ follows t^−α. On an interval, banded solves take its place.

    Args:
        rtol: The error in time that is allowed at each output, in the L² norm and relative to
            the solution there. `Report.error_estimates` holds what was reached.
        petsc_options: Options for the linear solver, such as {"pc_type": "gamg"}. Left out,
            a factorisation or multigrid is chosen by the size and the dimension.
    """

    name: ClassVar[str] = "krylov"
    rtol: float = 1e-8
    _: KW_ONLY
    petsc_options: PetscOptions | None = None

    def _outputs(self, system: System, times: Floats, report: Report) -> Iterator[Outputs]:
        # On an interval banded solves are quicker, but only Lanczos follows a decay below rounding.
        known = self._modes(system, report).vectors
        if is_banded(system, known, self.petsc_options) and self.takes_lanczos(system):
            for outputs in invert(system, times, self.rtol, known, None, report, strict=True):
                times = times[len(outputs.times) :]
                yield outputs
        if len(times):
            yield from super()._outputs(system, times, report)

    def _modes(self, system: System, report: Report) -> Modes:
        return Modes.null_space(system)
