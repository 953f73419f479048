"""The solution and its error estimate at the output times, from H along the contours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.fractional.convolution import PastPieces, level_of
from fracdolfinx.fractional.relaxation import check_growth
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.growth import growth_rate
from fracdolfinx.methods.interface import Outputs, Report
from fracdolfinx.methods.modal.transform.banded import Banded, suits_band
from fracdolfinx.methods.modal.transform.contours import Contours, Level
from fracdolfinx.methods.modal.transform.projection import Projection
from fracdolfinx.methods.modal.transform.transfer import Input, TransferFunctions, inputs_of
from fracdolfinx.methods.rounding import warn_of_cancellation
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Complexes, Floats

_TIMES_AT_ONCE = 256
# The least error that is aimed at, as a share of the terms that the solution is the sum of.
_FLOOR = 1e-12
_NOTABLE = 1e-6  # the least error by cancellation that is worth a warning
_MOST_REFINEMENTS = 4
_MINOR = 20  # a term whose error is so many times below the target need not share it


@dataclass(frozen=True, eq=False)
class _Term:
    """What one input and one level add to some times: Re `weights` @ H."""

    source: int
    rows: Floats
    level: Level
    weights: Complexes


def is_banded(system: System, known: Floats, petsc_options: PetscOptions | None) -> bool:
    """Whether `invert` takes banded solves, given some `known` vectors to start a basis with."""
    return not petsc_options and len(known) <= len(system.conserved) and suits_band(system)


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
    growth, top = growth_rate(system, 1 / times[-1], petsc_options), int(level_of(times[-1]))
    check_growth(growth, times[-1])
    transfer: TransferFunctions
    if is_banded(system, known, petsc_options):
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
        if system.observes_past:
            derivatives = _derivatives(system, inputs, terms, transfer, len(some))
        vectors = _with_jumps(system, inputs, some, *transfer.vectors(coordinates))
        yield Outputs(some, *vectors, estimates.tolist(), derivatives)


def _solve(
    system: System, inputs: list[Input], contours: Contours, times: Floats, rtol: float
) -> tuple[list[_Term], Floats, Floats]:
    """The terms, their sum and its error. Levels are refined until that meets rtol."""
    pieces = [(i, each) for i, x in enumerate(inputs) for each in x.convolution.pieces(times)]
    pieces.sort(key=lambda pair: pair[1].level)
    tolerances = {each.level: rtol / 4 for _, each in pieces}

    def term(source: int, each: PastPieces) -> _Term:
        level = contours.level(each.level, tolerances[each.level])
        integrals = each.integrals(level.contour.nodes, level.contour.parts)
        weights = integrals * level.contour.weights * inputs[source].factor(level.contour.nodes)
        return _Term(source, each.rows, level, weights)

    for _ in range(_MOST_REFINEMENTS):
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
        shares = (errors / targets * (errors > targets / _MINOR).sum(axis=0))[:, is_missed]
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
    """Where a Dirichlet value jumps at an output time, U jumps so that M U + m does not.

    Algebraic components jump with the loads too.
    """
    for each in inputs:
        if (jumps := each.convolution.jumps(times)).any():
            amount, load = each.vectors[:-1].sum(axis=0), each.vectors[-1]
            if not system.definite or system.comm.allreduce(np.count_nonzero(amount)):
                coefficients = np.column_stack([coefficients, jumps * each.scale])
                basis = np.vstack([basis, system.jump(amount, load)])
    return coefficients, basis


def _derivatives(
    system: System, inputs: list[Input], terms: list[_Term], transfer: TransferFunctions, count: int
) -> Floats:
    """`Outputs.derivatives` at `count` times. An operator in time is a factor on H."""
    assert system.observed
    parts = [*(term.stored for term in system.terms), system.observed]
    last = transfer.restricted(system.observed.rows)
    rows = np.array([transfer.restricted(each.rows) if each else 0 * last for each in parts])
    rows[-1] *= np.isin(np.arange(last.shape[1]), list(system.time_operators))
    derivatives = np.zeros((count, last.shape[1]))
    for each in terms:
        values, contour = each.level.values[each.source], each.level.contour
        amounts = values @ rows[:, : values.shape[1]] + inputs[each.source].observed[:, None]
        transforms = np.einsum("zj,jzo->zo", contour.factors, amounts)
        for index, operator in system.time_operators.items():
            transforms[:, index] *= operator.symbol(contour.nodes)
        derivatives[each.rows] += (each.weights @ transforms).real
    return derivatives


def _norms(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=1, initial=1e-300)  # squares could overflow or vanish
    return largest * np.linalg.norm(rows / largest[:, None], axis=1)
