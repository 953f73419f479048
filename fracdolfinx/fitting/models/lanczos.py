"""Predictions for any α and any multiple of the diffusivity, from Krylov's own basis."""

import numpy as np

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.models.simulation import Simulation
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.support.arrays import Floats, Mask

# The guess may be far off, so the first basis is rough, and is made for a middling order, which
# needs the fewest vectors.
_FIRST_RTOL, _FIRST_ORDER = 1e-3, 0.6


class LanczosModel:
    """A `Predictor` of "alpha" and "diffusivity_scale" that assembles and factors only once.

    Args:
        run: The problem at a scale of 1.
        used: Which of the run's readings are fitted.
    """

    effort = 4

    def __init__(self, run: Simulation, used: Mask) -> None:
        assert isinstance(run.method, ExactInTime)
        self._run, self._used, self.rtol, self._report = run, used, run.rtol, Report({})
        (self._weight,) = run.observer.system.terms[0].memory.orders.values()
        self._reduction = run.method.reduction(run.observer.system, self._report, keep=True)

    @staticmethod
    def serves(run: Simulation, *, scales_diffusivity: bool) -> bool:
        """Whether the solution is a function of M⁻¹K, and the parameters at most scale K."""
        is_modal = isinstance(run.method, ExactInTime) and run.method.takes_lanczos(
            run.observer.system
        )
        return (
            is_modal
            and run.observer.discretization.problem.initial_rate is None
            and (run.observer.discretization.only_diffusion or not scales_diffusivity)
        )

    def __call__(self, values: Values) -> Floats:
        if not self._report.counts["solves"]:
            self.improve(values | {"alpha": min(values["alpha"], _FIRST_ORDER)}, _FIRST_RTOL)
        return self.readings(values, np.inf)[self._used]

    def improve(self, values: Values, rtol: float) -> bool:
        before = self._report.counts["solves"]
        self.readings(values, rtol)
        return self._report.counts["solves"] > before

    def readings(self, values: Values, rtol: float) -> Floats:
        """All of the run's readings. The basis grows until they meet `rtol`."""
        run, orders = self._run, {values["alpha"]: self._weight}
        parts = self._reduction.approximations(
            orders, run.times, rtol, self._report, values["diffusivity_scale"]
        )
        return run.sample(np.vstack([run.observer(part.outputs()) for part in parts]))
