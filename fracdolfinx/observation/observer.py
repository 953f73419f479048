"""Observations as rows of a `System`, and from a method's outputs to their values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.observation.flux import Flux
from fracdolfinx.observation.functionals import Weights, integral_weights, point_rows, sparse_row
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.system import Functionals, System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

_NO_ROW: Weights = np.zeros(0, dtype=int), np.zeros(0)


class Observer:
    """Takes the `observations`, and then u at the `probes`, with no field built. Collective.

    Attributes:
        system: The discretization's system, with the rows that a method needs to know.
        names: Those of the observations.
        count: The number of observations and probes.
    """

    def __init__(
        self,
        discretization: Discretization,
        observations: Sequence[Observation] = (),
        probes: Floats | None = None,
    ) -> None:
        self.discretization, self.observations = discretization, list(observations)
        self.system: System = discretization.system
        probe_rows = (
            [] if probes is None else point_rows(discretization.function_space, probes, "probe")
        )
        self._scales = np.array([each.scale for each in observations] + [1.0] * len(probe_rows))
        self._offsets = np.array([each.offset for each in observations] + [0.0] * len(probe_rows))
        self.names, self.count = [each.name for each in observations], len(self._scales)
        if not self.count:
            return
        fluxes = {
            index: Flux(discretization, each)
            for index, each in enumerate(observations)
            if each.kind == "flux"
        }
        rows = [*_rows(discretization, self.observations, fluxes), *probe_rows]
        self.system = replace(self.system, observed=_observed(discretization, rows, fluxes))
        if any(flux.shares is not None for flux in fluxes.values()):
            pairs = zip(self.system.terms, _stored(discretization, len(rows), fluxes), strict=True)
            self.system = replace(self.system, terms=[replace(t, stored=s) for t, s in pairs])

    def __call__(self, outputs: Outputs) -> Floats:
        """The values, by time and observation. A flux that is infinite at t = 0 is NaN there."""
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
        if system.terms[0].stored:
            values += self._derivatives(outputs)
        return self._scales * values + self._offsets

    def _derivatives(self, outputs: Outputs) -> Floats:
        if outputs.derivatives is not None:
            return outputs.derivatives
        if outputs.times[-1] > 0:
            raise InputError(
                "This time method cannot give the flux through a Dirichlet boundary. Leave the "
                "method out, or observe something else."
            )
        # Where the start misses the Dirichlet values, the difference leaves in no time.
        start, stored = (
            outputs.coefficients[0] @ outputs.basis,
            [t.stored for t in self.system.terms],
        )
        lost = sum(np.abs(each(self.system, start, 0.0)) for each in stored if each)
        sizes = sum(np.abs(each.constant) for each in stored if each)
        return np.where(lost > 1e-9 * sizes, np.nan, 0.0)[None]


def _rows(
    discretization: Discretization, observations: list[Observation], fluxes: dict[int, Flux]
) -> list[Weights]:
    assembler, space = discretization.assembler, discretization.function_space
    points: Any = tuple(each.point for each in observations if each.kind == "point")
    if len({len(point) for point in points}) > 1:
        raise InputError(f"Give each observed point {space.mesh.geometry.dim} coordinates.")
    at_points = iter(assembler.once(points, lambda: point_rows(space, points, "observed point")))
    rows = []
    for index, each in enumerate(observations):
        if each.kind == "point":
            rows.append(next(at_points))
        elif each.kind == "flux":
            is_steady = not discretization.stiffness.changes
            rows.append(sparse_row(fluxes[index].weights(0.0)) if is_steady else _NO_ROW)
        else:
            region, is_mean = getattr(each, each.kind), each.kind == "mean"
            rows.append(sparse_row(integral_weights(assembler, region, each.name, mean=is_mean)))
    return rows


def _on_unknowns(discretization: Discretization, rows: list[Weights]) -> Functionals:
    """Rows on all dofs, as rows on the unknowns and what the Dirichlet values add to those."""
    system, dirichlet, free = discretization.system, discretization.dirichlet, discretization.free
    numbers = np.full(dirichlet.nodes.size, -1)
    numbers[free] = np.arange(len(free))
    placed = [(numbers[dofs], dofs, weights) for dofs, weights in rows]
    on_free = Rows(system.comm, [(at[at >= 0], weights[at >= 0]) for at, _, weights in placed])
    on_fixed = Rows(system.comm, [(dofs[at < 0], weights[at < 0]) for at, dofs, weights in placed])
    # The loads of the Dirichlet values come last.
    of_loads = np.zeros((len(system.loads), len(rows)))
    for row, profile in zip(of_loads[::-1], reversed(dirichlet.profiles.values()), strict=False):
        row[:] = on_fixed(profile)
    remainder = None if dirichlet.separable else lambda _, t: on_fixed(dirichlet.remainder(t))
    return Functionals(on_free, of_loads, np.zeros(len(rows)), remainder)


def _observed(
    discretization: Discretization, rows: list[Weights], fluxes: dict[int, Flux]
) -> Functionals:
    linear, sources = _on_unknowns(discretization, rows), discretization.sources
    for index, flux in fluxes.items():
        for row, terms in zip(linear.of_loads, sources.separable.values(), strict=False):
            row[index] = sum(map(flux.of_source, terms))
    changes, comm = discretization.stiffness.changes, discretization.system.comm
    if not fluxes or not (changes or sources.inseparable or discretization.nonlinear):
        return linear

    def remainder(values: Floats, t: float) -> Floats:
        numbers = linear.remainder(values, t) if linear.remainder else np.zeros(len(rows))
        u = discretization.dirichlet.at(t)
        u[discretization.free] = values
        for index, flux in fluxes.items():
            numbers[index] += total(comm, flux.weights(t) @ u) if changes else 0
            numbers[index] += sum(flux.of_source(term, t) for term in sources.inseparable)
            numbers[index] += flux.of_nonlinear_terms(values, t)
        return numbers

    return replace(linear, remainder=remainder)


def _stored(
    discretization: Discretization, count: int, fluxes: dict[int, Flux]
) -> list[Functionals]:
    """For each memory term, what the Dirichlet nodes of each flux have lost since the start."""
    pattern, stored = discretization.assembler.pattern, []
    starts = discretization.initial_amounts(at_fixed_nodes=True)
    for entries, start in zip(discretization.masses, starts, strict=True):
        rows, constant = [_NO_ROW] * count, np.zeros(count)
        for index, flux in fluxes.items():
            if flux.shares is not None:
                rows[index] = sparse_row(-pattern.transposed_product(entries, flux.shares))
                constant[index] = flux.shares @ start
        constant = total(discretization.system.comm, constant)
        stored.append(replace(_on_unknowns(discretization, rows), constant=constant))
    return stored
