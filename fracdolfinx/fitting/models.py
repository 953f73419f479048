"""What the probes would read, as a function of α and of a factor on the diffusivity."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.methods.interface import Report, TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime
from fracdolfinx.methods.modal.lanczos.subspace import Subspace
from fracdolfinx.observation.probes import Probes
from fracdolfinx.problem.data import scaled
from fracdolfinx.solver import discretize, start
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.support.arrays import Floats


class RepeatedSolves:
    """One whole solve for each evaluation, which takes any problem.

    Attributes:
        step: A step for derivatives that stands clear of the noise in the readings.
    """

    step = 1e-3

    def __init__(
        self, discretization: Discretization, method: TimeMethod, probes: ArrayLike, times: Floats
    ) -> None:
        self._discretization, self._method, self._times = discretization, method, times
        self._probes = Probes(discretization.function_space, probes)
        (self._weight,) = discretization.system.terms[0].memory.orders.values()

    def __call__(self, alpha: float, scale: float) -> Floats:
        """The readings, by time and probe."""
        problem, scheme = self._discretization.problem, self._discretization.scheme
        diffusivity = scaled(problem.diffusivity, scale)
        changed = replace(problem, alpha={alpha: self._weight}, diffusivity=diffusivity)
        evolution = start(discretize(changed, scheme), self._times, self._method)
        return np.array([self._probes(u) for _, u in evolution])

    def improve(self, alpha: float, scale: float, *, roughly: bool) -> bool:
        """Make the model accurate at these values; true if that changed it."""
        return False


class SharedBasis(RepeatedSolves):
    """Krylov's basis serves every α, and every multiple of K. An evaluation touches no mesh."""

    step = 1e-5

    def __init__(
        self, discretization: Discretization, method: ExactInTime, probes: ArrayLike, times: Floats
    ) -> None:
        super().__init__(discretization, method, probes, times)
        system = discretization.system
        self._rtol, self._report = method.rtol, Report({})
        self._reduction = method.reduction(system, self._report, keep=True)
        self._fixed = self._probes(discretization.function(np.zeros_like(system.initial_load)))
        self._readings: dict[Subspace | None, Floats] = {}

    def __call__(self, alpha: float, scale: float, rtol: float = np.inf) -> Floats:
        orders, rows = {alpha: self._weight}, []
        for part in self._reduction.expansions(orders, self._times, rtol, self._report, scale):
            rows.append(self._fixed + part.of_modes @ self._read(None, part.modes.vectors))
            if part.subspace:
                rows[-1] += part.of_basis @ self._read(part.subspace, part.subspace.basis)
        return np.vstack(rows)

    def improve(self, alpha: float, scale: float, *, roughly: bool) -> bool:
        before = self._report.counts["solves"]
        self(alpha, scale, max(self._rtol, 1e-3) if roughly else self._rtol)
        return self._report.counts["solves"] > before

    def _read(self, key: Subspace | None, vectors: Floats) -> Floats:
        """The probes' values of each vector. Those of a basis are kept as it grows."""
        known = self._readings.get(key, np.empty((0, len(self._fixed))))
        new = [self._probes(self._discretization.function(v, None)) for v in vectors[len(known) :]]
        self._readings[key] = np.vstack([known, *new])
        return self._readings[key]
