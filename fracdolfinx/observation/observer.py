"""Observations as rows of a `System`, and from a method's outputs to their values."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.forms.discretization import FormDiscretization
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.observation.rows.of_form import observed_form
from fracdolfinx.observation.rows.of_problem import observed_problem
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

_SPOILT = 1e-5  # of a flux: a larger rounding error is warned of
_ROUNDING = 1e-9  # of an amount: a smaller change at t = 0 is the error of the solve for U(0)
_SAME_TIME = 1e-10  # times whose relative gap is smaller differ by rounding alone


class Observer:
    """Takes the `observations`, and then u at the `probes`, with no field built. Collective.

    Attributes:
        discretization: The one that was given, unless a flux needs the space broken at a border.
        system: The discretization's system, with the rows that a method needs to know.
        names: Those of the observations.
        count: The number of observations and probes.
    """

    def __init__(
        self,
        discretization: Discretization | FormDiscretization,
        observations: Sequence[Observation] = (),
        probes: Floats | None = None,
    ) -> None:
        self.observations, self.probes = list(observations), probes
        probes = np.zeros((0, 0)) if probes is None else probes
        self._scales = np.array([each.scale for each in observations] + [1.0] * len(probes))
        offsets = [0.0 if each.rate else each.offset for each in observations]
        self._offsets = np.array(offsets + [0.0] * len(probes))
        self.names, self.count = [each.name for each in observations], len(self._scales)
        self.discretization: Any = discretization
        self.system: System = discretization.system
        self._rounding = np.zeros(self.count)
        if not self.count:
            return
        if isinstance(discretization, FormDiscretization):
            self.system = observed_form(discretization, self.observations)
        else:
            borders = [each.between for each in observations if each.between]
            self.discretization = discretization.broken_between(borders)
            self.system, self._rounding = observed_problem(
                self.discretization, self.observations, probes
            )

    def delayed_times(self, times: Floats) -> Floats:
        """By time and column, the earlier time whose value an instrument with a lag shows."""
        lags = np.zeros(self.count)
        lags[: len(self.names)] = [each.lag for each in self.observations]
        if (lags < 0).any():
            raise InputError("A run cannot show what is yet to come. Give no lag below 0.")
        delayed = np.maximum(times[:, None] - lags, 0)
        if lags.any():  # times that differ by rounding alone would make a step of no length
            known = np.union1d(times, delayed)
            known = known[
                np.isin(known, times) | (np.diff(known, append=np.inf) > _SAME_TIME * known)
            ]
            known = known[np.isin(known, times) | (np.diff(known, prepend=-1) > _SAME_TIME * known)]
            delayed = known[np.searchsorted((known[1:] + known[:-1]) / 2, delayed)]
        return delayed

    def solved_times(self, times: Floats) -> Floats:
        """The output times, with those that the lags need."""
        return np.union1d(times, self.delayed_times(times))

    def __call__(self, outputs: Outputs) -> Floats:
        """The values, by time and observation. At t = 0 a rate and an infinite flux are NaN."""
        system, observed = self.system, self.system.observed
        if observed is None:
            return np.zeros((len(outputs.times), 0))
        values = outputs.coefficients @ observed.rows(outputs.basis) + observed.constant
        if (used := observed.of_loads.any(axis=1)).any():
            loads = [load for load, is_used in zip(system.loads, used, strict=True) if is_used]
            values += (
                replace(system, loads=loads).amplitudes(outputs.times) @ observed.of_loads[used]
            )
        if observed.remainder:
            for row, t, coefficients in zip(
                values, outputs.times, outputs.coefficients, strict=True
            ):
                row += observed.remainder(coefficients @ outputs.basis, t)
        if system.observes_past:
            values[:, list(system.time_operators)] = 0
            values += self._derivatives(outputs)
        if self._rounding.any():
            self._check_rounding(outputs, values)
        return self._scales * values + self._offsets

    def _check_rounding(self, outputs: Outputs, values: Floats) -> None:
        """Warn, once, of a flux that is a difference of far larger terms."""
        if not outputs.times[-1]:
            return
        u = self.discretization.constraints.nodal(
            outputs.coefficients[-1] @ outputs.basis, outputs.times[-1]
        )
        errors = self._rounding * self.system.comm.allreduce(np.abs(u).max(initial=0), op=MPI.MAX)
        for index in np.flatnonzero(errors > _SPOILT * np.nanmax(np.abs(values), axis=0)):
            self._rounding[index] = 0
            warnings.warn(
                f"Rounding may change the flux {self.names[index]!r} by about {errors[index]:.0e}, "
                "since a diffusivity or a permeance there is so much larger than elsewhere. Lower "
                "the contrast, or leave a huge permeance out.",
                stacklevel=1,
            )

    def _derivatives(self, outputs: Outputs) -> Floats:
        if outputs.derivatives is not None:
            return outputs.derivatives
        if outputs.times[-1] > 0:
            raise InputError(
                "This time method cannot give a rate, an outflow, or the flux through a Dirichlet "
                "boundary. Leave the method out, or observe something else."
            )
        # Where the start misses the Dirichlet values, the difference leaves in no time.
        system, start = self.system, outputs.coefficients[0] @ outputs.basis
        stored, values = [term.stored for term in system.terms if term.stored], np.zeros(self.count)
        lost = sum((np.abs(each(system, start, 0.0)) for each in stored), values)
        values[lost > _ROUNDING * sum(np.abs(each.constant) for each in stored)] = np.nan
        for index, operator in system.time_operators.items():
            values[index] = np.nan if operator.derivative else 0.0
        return values[None]
