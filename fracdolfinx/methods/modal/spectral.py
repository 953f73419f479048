"""The paper's method: discrete eigenpairs and Mittag-Leffler functions."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from fracdolfinx.linalg.options import PetscOptions, sets_tolerance
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.eigen import DENSE_SIZE, lowest_modes
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.methods.modal.penalty import penalty
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, whole_number
from fracdolfinx.support.limits import MAX_MODES

_DEFAULT_MODES = 12
_STRONGEST_PENALTY = 1e7  # beyond this, rounding leaves errors above 1e-8 in the low modes
_MODES_SHARE = 1e-3  # of rtol, since the estimate takes the modes to be exact


@dataclass(frozen=True)
class Spectral(ExactInTime):
    """u_h(t) = Σⱼ E_α(−λⱼtᵅ) (v_h, φⱼ) φⱼ, by SLEPc's eigenpairs; sources by Duhamel.

    E_α(−x) falls only like 1/x, so high modes never die out. What the computed modes leave of the
    data is therefore evolved as by `Krylov`, and `rtol` holds for any number of modes.

    Args:
        modes: How many of the lowest eigenpairs to compute. Left out: all of a system with up to
            600 unknowns, otherwise 12. `eigenpairs` returns them.
        rtol: As for `Krylov`.
        petsc_options: As for `Krylov`; names that start with eps_ go to SLEPc.
    """

    name: ClassVar[str] = "spectral"
    _outer_solver: ClassVar[str] = "eps"
    modes: int | None = None
    rtol: float = 1e-8
    _: KW_ONLY
    petsc_options: PetscOptions | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.modes is not None:
            object.__setattr__(self, "modes", whole_number("modes", self.modes, 1, MAX_MODES))

    def check(self, system: System, times: Floats) -> None:
        super().check(system, times)
        causes = {
            "flow, or fields that are coupled": not system.symmetric,
            "memories that differ from place to place": len(system.terms) > 1,
            "a mass matrix that is not definite": not system.definite,
        }
        for cause, present in causes.items():
            if present:
                raise InputError(
                    f"Spectral cannot treat {cause}: the terms share no modes. Use Krylov."
                )
        if penalty(system) > _STRONGEST_PENALTY:
            raise InputError(
                "Spectral cannot find the modes beside so large a Robin coefficient or reaction. "
                "Use Krylov, or state a Dirichlet condition there."
            )

    def takes_lanczos(self, system: System) -> bool:
        # Lanczos trusts the modes. Those of the user's tolerance only start a basis.
        is_loose = sets_tolerance(self.petsc_options, "eps")
        return not is_loose and super().takes_lanczos(system)

    def _modes(self, system: System, report: Report) -> Modes:
        count = self.modes or (system.size if system.size <= DENSE_SIZE else _DEFAULT_MODES)
        modes = lowest_modes(
            system, min(count, system.size), _MODES_SHARE * self.rtol, self.petsc_options
        )
        report.counts["modes"] = len(modes)
        return modes
