"""Notice a solution that is negative although the equation keeps it positive."""

import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fracdolfinx.methods.interface import Outputs
from fracdolfinx.problem.datum import Datum, Masses, signal_apart
from fracdolfinx.space.constraints.conditions import BoundaryPart
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.space.terms.nonlinear import UNDERSHOOT
from fracdolfinx.support.display import spread

# Of each block of outputs, so many times and nodal values cost little to look at beside a solve.
_WATCHED_TIMES, _WATCHED_VALUES = 8, 2_000_000
_SIGNAL_SAMPLES, _DATUM_SAMPLES = 257, 5  # the times at which the data's sign is tried


def warn_of_undershoot(discretization: Discretization, outputs: Outputs) -> bool:
    """Warn if a species falls below zero, and the data cannot explain that. Collective.

    Returns:
        Whether one is negative, with a reason or without. There is then no need to look again.
    """
    constraints, layout = discretization.constraints, discretization.placement.layout
    count = min(max(2, _WATCHED_VALUES // max(discretization.system.size, 1)), _WATCHED_TIMES)
    # A projection of rough data undershoots at t = 0 on any mesh.
    rows = [row for row in spread(len(outputs.times), count) if outputs.times[row] > 0]
    extremes = np.zeros((len(rows), 2, layout.species))
    for found, row in zip(extremes, rows, strict=True):
        u = constraints.nodal(outputs.coefficients[row] @ outputs.basis, outputs.times[row])
        species = u[: layout.reservoir_rows.start].reshape(layout.species, layout.pattern.size)
        found[:] = -species.min(axis=1, initial=0), species.max(axis=1, initial=0)
    layout.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    depths, heights = extremes[:, 0], extremes[:, 1].max(axis=0, initial=0)
    if not (is_negative := (depths > UNDERSHOOT * heights) & (heights > 0)).any():
        return False
    row, which = divmod(int((is_negative * depths).argmax()), layout.species)
    if _must_be_positive(discretization, t := float(outputs.times[rows[row]])):
        warnings.warn(
            f"{list(discretization.problem.equations)[which]} falls to {-depths[row, which]:.2g} "
            f"at t = {t:g}, beside a largest value of {heights[which]:.2g}, though its data keep "
            "it positive. The mesh, or a fixed step, is too coarse for a front or a layer. Set "
            "`tolerance`, or refine.",
            stacklevel=1,
        )
    return True


def _must_be_positive(discretization: Discretization, end: float) -> bool:
    """Whether no datum is negative up to `end`, so that the maximum principle holds."""
    system, nonlinear, assembler = (
        discretization.system,
        discretization.nonlinear,
        discretization.assembler,
    )
    times = np.linspace(0, end, _SIGNAL_SAMPLES)[1:]
    values = [np.zeros(1)]
    for reservoir in discretization.problem.reservoir_equations.values():
        values.append(np.array([reservoir.initial]))
        values += [f * (g(times) if g else np.ones(1)) for g, f in reservoir.source.items()]
    if nonlinear:
        values.append(nonlinear.forms.vector(np.zeros(discretization.placement.layout.size), end))
    for datum, part in _data(discretization):
        signal, profile = signal_apart(datum)
        values += [signal(times)] if signal else []
        if isinstance(profile, Masses):
            values.append(np.array(profile.weights))
        elif not profile.nonlinear and (not part or part.dim == system.dim - 1):
            over = part.pieces(assembler.space.mesh) if part else None
            for t in np.linspace(end, 0, _DATUM_SAMPLES if profile.changes else 1, endpoint=False):
                batches = adapted_rule(assembler.field(profile, "data"), 0, t, over=over)
                values.append(
                    np.array([f(batch.values) for batch in batches for f in (np.min, np.max)])
                )
    # Rounding may leave a formula such as sin(πx) a little below zero.
    is_negative = any(each.min(initial=0) < -1e-12 * each.max(initial=0) for each in values)
    return system.highest_order <= 1 and not system.comm.allreduce(int(is_negative))


def _data(discretization: Discretization) -> Iterator[tuple[Datum, BoundaryPart | None]]:
    """All that adds to a species, each with its part of the boundary if it has one."""
    for equation, parts in zip(
        discretization.equations, discretization.placement.parts, strict=True
    ):
        for datum in (*equation.initial, *equation.source, *equation.coupling.values()):
            yield datum, None
        for part in parts:
            condition = equation.boundary[part.condition]
            yield from (
                (datum, part) for datum in (*condition.values, *condition.coupling.values())
            )
