"""The adaptive method's settings."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.stepping.adaptive.run import AdaptiveRun
from fracdolfinx.methods.stepping.method import SteppingMethod
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import tolerance, whole_number


@dataclass(frozen=True)
class Adaptive(SteppingMethod):
    """Steps chosen to meet a tolerance. It treats every problem, and estimates its error.

    The scheme is the discontinuous Galerkin method in time (Mustapha, 2015), with the memory as a
    sum of exponentials. Steps end on the data's breaks and are graded after each. A second solution
    of one degree less goes along; where the two differ by more than `rtol`, the run is repeated
    with shorter steps, and if that fails a warning says so.

    Args:
        rtol: The time error allowed at each output, in the L² norm and relative to the solution's.
        degree: That of the polynomials in t, from 3 to 9. Left out, it follows `rtol`.
        petsc_options: For the linear solver.
    """

    name: ClassVar[str] = "adaptive"

    rtol: float = 1e-5
    _: KW_ONLY
    degree: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(rtol=tolerance("rtol", self.rtol))
        if self.degree is not None:
            self._set(degree=whole_number("degree", self.degree, 3, 9))

    def start(self, system: System, times: Floats, report: Report) -> AdaptiveRun:
        return AdaptiveRun(system, times, self.rtol, self.degree, self.petsc_options, report)
