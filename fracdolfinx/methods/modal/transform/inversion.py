"""The solution and its error estimate at the output times, from H along the contours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.fractional.convolution import Pieces, level_of
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.linalg.solvers import solve_mass
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.modal.rounding import warn_of_cancellation, warn_of_conditioning
from fracdolfinx.methods.modal.transform.banded import MOST_UNKNOWNS, Banded
from fracdolfinx.methods.modal.transform.contours import Contours, Level
from fracdolfinx.methods.modal.transform.growth import growth_rate
from fracdolfinx.methods.modal.transform.projection import Projection
from fracdolfinx.methods.modal.transform.transfer import Input, Transfer, inputs_of
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats

_TIMES_AT_ONCE = 256
# The least error that is aimed at, as a share of the terms that the solution is the sum of.
_FLOOR = 1e-12
_NOTABLE = 1e-6


@dataclass(frozen=True, eq=False)
class _Term:
    """What one input and one level add to some times: Re `weights` @ H."""

    source: int
    rows: Floats
    level: Level
    weights: Complexes


def is_banded(system: System, petsc_options: PetscOptions | None) -> bool:
    """Whether `invert` takes banded solves, unless it is given vectors to start a basis with."""
    return system.dim == 1 and system.size <= MOST_UNKNOWNS and not petsc_options


def invert(
    system: System,
    times: Floats,
    rtol: float,
    known: Floats,
    petsc_options: PetscOptions | None,
    report: Report,
    *,
    strict: bool = False,
) -> Iterator[Outputs]:
    """The outputs of a linear system with constant matrices.

    Args:
        known: Vectors to start the basis with.
        strict: End before the first time at which rounding exceeds `rtol`, and do not warn of it.
    """
    if not (inputs := inputs_of(system, times[-1])):
        zeros = np.zeros((len(times), len(system.observed.constant) if system.observed else 0))
        yield Outputs(times, zeros[:, :0], known[:0], [0.0] * len(times), zeros)
        return
    growth, top = growth_rate(system, times[-1], petsc_options), int(level_of(times[-1]))
    transfer: Transfer
    if is_banded(system, petsc_options) and len(known) <= system.pure_neumann:
        transfer = Banded(system, inputs, report)
    else:
        transfer = Projection(system, inputs, known, top, growth, petsc_options, report)
    contours, largest = Contours(system, transfer, growth), 0.0
    for start in range(0, len(times), _TIMES_AT_ONCE):
        some = times[start : start + _TIMES_AT_ONCE]
        terms, coordinates, errors = _solve(system, inputs, contours, some, rtol)
        if some[-1] == times[-1]:
            transfer.release()
        norms = _norms(coordinates)
        estimates, largest = errors / np.maximum(norms, errors + 1e-300), max(largest, norms.max())
        warn_of_conditioning(max((each.level.rounding for each in terms), default=0), rtol)
        if strict and (count := system.comm.bcast(np.argmin([*(estimates <= rtol), 0]))) < len(
            some
        ):
            if count:
                vectors = transfer.vectors(coordinates[:count])
                yield Outputs(some[:count], *vectors, estimates[:count].tolist())
            return
        # It is no surprise that a flow washes all out, so its errors are set against the peak.
        notable = estimates if system.symmetric else errors / np.maximum(largest, errors + 1e-300)
        warn_of_cancellation(some, notable * (notable > _NOTABLE), rtol)
        derivatives = None
        if system.terms[0].stored:
            derivatives = _derivatives(inputs, terms, transfer.stored(), len(some))
        vectors = _with_jumps(system, inputs, some, *transfer.vectors(coordinates))
        yield Outputs(some, *vectors, estimates.tolist(), derivatives)


def _solve(
    system: System, inputs: list[Input], contours: Contours, times: Floats, rtol: float
) -> tuple[list[_Term], Floats, Floats]:
    """The terms, their sum and its error. Levels are refined until that meets rtol."""
    pieces = [(i, each) for i, x in enumerate(inputs) for each in x.convolution.pieces(times)]
    pieces.sort(key=lambda pair: pair[1].level)
    tolerances = {each.level: rtol / 4 for _, each in pieces}

    def term(source: int, each: Pieces) -> _Term:
        level = contours.level(each.level, tolerances[each.level])
        integrals = each.integrals(level.contour.nodes, level.contour.parts)
        return _Term(
            source, each.rows, level, integrals * level.contour.weights * inputs[source].scale
        )

    for _ in range(4):
        terms = [term(*pair) for pair in pieces]
        width = max((each.level.values.shape[2] for each in terms), default=0)
        coordinates, sizes = np.zeros((len(times), width)), np.zeros(len(times))
        errors = np.zeros((len(terms), len(times)))
        for each, row in zip(terms, errors, strict=True):
            values, moduli = each.level.values[each.source], np.abs(each.weights)
            coordinates[each.rows, : values.shape[1]] += (each.weights @ values).real
            sizes[each.rows] += moduli @ each.level.sizes[each.source]
            row[each.rows] = moduli @ each.level.errors[each.source]
        targets = np.maximum(rtol * _norms(coordinates), _FLOOR * sizes) + 1e-300
        is_missed = errors.sum(axis=0) > targets
        shares = (errors / targets * (errors > targets / 20).sum(axis=0))[:, is_missed]
        shares = system.comm.bcast(shares.max(axis=1, initial=0))
        earlier = dict(tolerances)
        for each, share in zip(terms, shares, strict=True):
            if share > 0.5 and each.level.reached:
                level = each.level.contour.level
                tolerances[level] = min(tolerances[level], each.level.reached / share / 2)
        if tolerances == earlier:
            break
    return terms, coordinates, errors.sum(axis=0)


def _with_jumps(
    system: System, inputs: list[Input], times: Floats, coefficients: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """Where a Dirichlet value jumps at an output time, U jumps so that M U + m does not."""
    for each in inputs:
        jumps, load = each.convolution.jumps(times), each.vectors[:-1].sum(axis=0)
        if jumps.any() and system.comm.allreduce(np.count_nonzero(load)):
            coefficients = np.column_stack([coefficients, jumps * each.scale])
            basis = np.vstack([basis, solve_mass(system.mass, load)])
    return coefficients, basis


def _derivatives(inputs: list[Input], terms: list[_Term], rows: Floats, count: int) -> Floats:
    """Σⱼ 𝒟ⱼ of the stored amounts, whose transform is Σⱼ pⱼ(z) times theirs."""
    derivatives = np.zeros((count, rows.shape[2]))
    for each in terms:
        values = each.level.values[each.source]
        amounts = values @ rows[:, : values.shape[1]] + inputs[each.source].stored[:, None]
        transforms = np.einsum("zj,jzo->zo", each.level.contour.factors[:, :-1], amounts)
        derivatives[each.rows] += (each.weights @ transforms).real
    return derivatives


def _norms(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=1, initial=1e-300)  # squares could overflow or vanish
    return largest * np.linalg.norm(rows / largest[:, None], axis=1)
