"""The observations of a `Problem`: points, means, integrals, reservoirs and fluxes."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.observation.functionals import integral_weights, point_rows, sparse_row
from fracdolfinx.observation.rows.flux import Flux
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.constraints.map import Constraints, SparseRow
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.system import Functionals, MemoryTerm, System, TimeOperator
from fracdolfinx.space.terms.forms import NodalForms
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

_NO_ROW: SparseRow = np.zeros(0, dtype=int), np.zeros(0)
_ON_FACET = 1e-11  # the weight that rounding may give a point on a facet at the other nodes


def observed_problem(
    discretization: Discretization, observations: list[Observation], probes: Floats
) -> tuple[System, Floats]:
    """The problem's system, with the rows of the observations and then of the probes.

    Also each row's rounding error over the largest |u|, where cancellation may make that matter.
    """
    if len(probes) and len(discretization.equations) > 1:
        raise InputError(
            "probes do not say which species they mean. Give an observation with a point and "
            "a species for each."
        )
    for each in observations:
        if each.kind == "functional":
            raise InputError(
                f"The observation {each.name!r} is a functional in UFL, which only a WeakForm "
                "takes. For a Problem, give its weight as `integral`."
            )
    blocks = [_block(discretization, each) for each in observations]
    fluxes = {
        index: Flux(discretization, each, blocks[index])
        for index, each in enumerate(observations)
        if each.kind in ("flux", "outflow")
    }
    probe_rows = point_rows(discretization.placement.space, probes, "probe")
    rows = [*_rows(discretization, observations, blocks, fluxes), *probe_rows]
    points = {
        f"The point of {o.name!r}": rows[i] for i, o in enumerate(observations) if o.kind == "point"
    }
    _check_points(
        discretization, points | {f"Probe {n}": row for n, row in enumerate(probe_rows, 1)}
    )
    operators = {
        index: TimeOperator(fluxes[index].memory() if each.kind == "outflow" else None, each.rate)
        for index, each in enumerate(observations)
        if each.kind == "outflow" or each.rate
    }
    observed = _observed(discretization, rows, fluxes)
    system = replace(discretization.system, observed=observed, time_operators=operators)
    if any(flux.shares is not None for flux in fluxes.values()):
        system = replace(system, terms=_with_stored(discretization, len(rows), fluxes))
    return system, np.array([fluxes[i].rounding if i in fluxes else 0 for i in range(len(rows))])


def _check_points(discretization: Discretization, rows: dict[str, SparseRow]) -> None:
    """Warn of points, by what to call them, that lie where u has two values."""
    layout = discretization.placement.layout
    interfaces = [each for each in discretization.placement.junctions if each.interface]
    if not (rows and interfaces):
        return
    numbers = np.concatenate([(each.nodes, each.opposite) for each in interfaces], axis=None)
    is_off = layout.remote(numbers).add(np.ones(len(numbers))) == 0
    weights_off = Rows(layout.comm, [(at, abs(w)) for at, w in rows.values()])(is_off)
    if names := [
        name for name, weight in zip(rows, weights_off, strict=True) if weight < _ON_FACET
    ]:
        warnings.warn(
            f"{names[0]} lies on an interface, where u has two values, and takes either. Move it "
            "a little to the side that is meant.",
            stacklevel=1,
        )


def _block(discretization: Discretization, observation: Observation) -> int:
    """The number of the species or the reservoir that is observed."""
    problem, name = discretization.problem, observation.name
    species, reservoirs = list(problem.species), list(problem.reservoirs)
    for key, known in (("species", species), ("reservoir", reservoirs)):
        if (given := getattr(observation, key)) not in (None, *known):
            raise InputError(
                f"The observation {name!r} names the {key} {given!r:.60}, which the problem does "
                f"not have. {suggest(given, known)}"
            )
    if observation.reservoir is not None:
        held = problem.reservoir_equations[observation.reservoir].species
        if observation.species is not None and observation.species != species[held]:
            raise InputError(
                f"The reservoir of {name!r} holds {species[held]!r} alone. Leave the species out."
            )
        return len(problem.equations) + reservoirs.index(observation.reservoir)
    if observation.species is None and len(species) > 1:
        raise InputError(
            f"The observation {name!r} does not say which species it means. Give it one of "
            f"{', '.join(species)}, as in species = {species[0]!r}."
        )
    return species.index(observation.species) if observation.species else 0


def _rows(
    discretization: Discretization,
    observations: list[Observation],
    blocks: list[int],
    fluxes: dict[int, Flux],
) -> list[SparseRow]:
    assembler, layout = discretization.assembler, discretization.placement.layout
    points: Any = tuple(each.point for each in observations if each.kind == "point")
    if len({len(point) for point in points}) > 1:
        raise InputError(
            f"Give each observed point {assembler.space.mesh.geometry.dim} coordinates."
        )
    at_points = iter(
        assembler.once(points, partial(point_rows, assembler.space, points, "observed point"))
    )
    rows = []
    for index, (each, block) in enumerate(zip(observations, blocks, strict=True)):
        if index in fluxes:
            is_steady = not discretization.operator.changes
            rows.append(sparse_row(fluxes[index].weights(0.0)) if is_steady else _NO_ROW)
        elif each.kind == "point":
            nodes, weights = next(at_points)
            rows.append((nodes + layout.rows(block).start, weights))
        elif each.kind == "reservoir":
            rows.append(sparse_row(layout.embed(block, 1.0)))
        else:
            region, is_mean = getattr(each, each.kind), each.kind == "mean"
            weights = integral_weights(assembler, region, each.name, mean=is_mean)
            rows.append(sparse_row(layout.embed(block, weights)))
    return rows


def _on_unknowns(discretization: Discretization, rows: list[SparseRow]) -> Functionals:
    """Nodal rows, as rows on the unknowns and what the Dirichlet values add to those."""
    system, given = discretization.system, discretization.constraints.given
    nodal = Rows(system.comm, rows)
    # The loads of the Dirichlet values come last.
    of_loads = np.zeros((len(system.loads), len(rows)))
    for row, profile in zip(of_loads[::-1], reversed(given.profiles.values()), strict=False):
        row[:] = nodal(profile)
    remainder = None if given.separable else lambda _, t: nodal(given.remainder(t))
    return Functionals(
        discretization.constraints.rows(rows), of_loads, np.zeros(len(rows)), remainder
    )


def _observed(
    discretization: Discretization, rows: list[SparseRow], fluxes: dict[int, Flux]
) -> Functionals:
    linear, sources = _on_unknowns(discretization, rows), discretization.sources
    for index, flux in fluxes.items():
        for row, terms in zip(linear.of_loads, sources.separable.values(), strict=False):
            row[index] = flux.of_sources(terms)
    changes, comm = discretization.operator.changes, discretization.system.comm
    if not fluxes or not (changes or sources.inseparable or discretization.nonlinear):
        return linear

    def remainder(values: Floats, t: float) -> Floats:
        numbers = linear.remainder(values, t) if linear.remainder else np.zeros(len(rows))
        u = discretization.constraints.nodal(values, t)
        for index, flux in fluxes.items():
            numbers[index] += total(comm, flux.weights(t) @ u) if changes else 0
            numbers[index] += flux.of_sources(sources.inseparable, t) if sources.inseparable else 0
            numbers[index] += flux.of_nonlinear_terms(u, t)
        return numbers

    return replace(linear, remainder=remainder)


def _with_stored(
    discretization: Discretization, count: int, fluxes: dict[int, Flux]
) -> list[MemoryTerm]:
    """The memory terms, each with what the constrained nodes of each flux have lost so far."""
    comm, terms = discretization.system.comm, []
    shares = [getattr(fluxes.get(index), "shares", None) for index in range(count)]
    shared = Rows(comm, [_NO_ROW if each is None else sparse_row(each) for each in shares])
    starts, rates = discretization.initial_amounts(everywhere=True), discretization.initial_rates
    for index, term in enumerate(discretization.system.terms):
        mass, forms = discretization.masses[index], discretization.amounts[index]
        rows = [
            _NO_ROW if each is None or forms else sparse_row(-mass.transposed_product(each))
            for each in shares
        ]
        stored = replace(_on_unknowns(discretization, rows), constant=shared(starts[index]))
        if forms:
            stored = replace(
                stored, remainder=partial(_lost, shared, forms, discretization.constraints)
            )
        rate = None if rates is None else -shared(rates[index])
        terms.append(replace(term, stored=stored, initial_rate_stored=rate))
    return terms


def _lost(
    shared: Rows, amount: NodalForms, constraints: Constraints, values: Floats, t: float
) -> Floats:
    return -shared(amount.vector(constraints.nodal(values, t), t))
