"""Checks of the flow: that it enters where it is said to, conserves u, and is resolved."""

import math
import warnings

from mpi4py import MPI

import basix
import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cells import blocks, bounds, local_cells, owned_cells, show
from fracdolfinx.problem import datum as kinds
from fracdolfinx.problem.boundary import Inflow, Neumann
from fracdolfinx.problem.datum import NormalComponent, Number
from fracdolfinx.problem.equation import Equation
from fracdolfinx.space.assembly.assembler import ADVECTION, Assembler
from fracdolfinx.space.assembly.loads import in_measure, measure_degree
from fracdolfinx.space.constraints.conditions import BoundaryPart, boundary_part
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.rule import adapted_rule
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import InputError, collective

# A computed flow, or a polygon for a curved inlet, may let this share leave through an inlet.
_BACKFLOW = 1e-3
# A balance that misses by less than this share of the flow is within the usual error in space.
_LEAK = 1e-2


def check_inflow(
    assembler: Assembler, equation: Equation, parts: list[BoundaryPart], t: float
) -> None:
    """Refuse an inflow boundary through which the flow leaves at time t. Collective."""
    velocity, comm = equation.velocity, assembler.space.mesh.comm
    for part in parts:
        if (condition := equation.boundary[part.condition]).kind is not Inflow:
            continue
        data = NormalComponent(velocity), condition.coefficient
        sums = [assembler.load(datum, "velocity", part, t).sum() for datum in data]
        net, gross = total(comm, np.array(sums))
        name = f" {condition.on!r}" if isinstance(condition.on, str | int) else ""
        if (net + gross) / 2 > _BACKFLOW * gross:
            raise InputError(
                f"The flow leaves through the inflow boundary{name}"
                f"{f' at t = {t:g}' * velocity.changes}. Name only the part where it enters, with "
                "`on`, or check the sign of the velocity. An outlet needs no condition."
            )
        if gross == 0 and not velocity.changes:
            raise InputError(
                f"No flow enters through the inflow boundary{name}. Name the part where it does, "
                "or state the flux with a Neumann condition."
            )


def check_balance(
    assembler: Assembler,
    equation: Equation,
    parts: list[BoundaryPart],
    outside: Indices,
    contacts: list[BoundaryPart],
) -> None:
    """Warn of a velocity that makes or loses u at t = 0, which w·∇u does in silence. Collective.

    Args:
        outside: The facets on the boundary.
        contacts: The further facets that have separate nodes on their two sides.
    """
    mesh, pattern, velocity = assembler.space.mesh, assembler.pattern, equation.velocity
    if (advection := assembler.matrix(ADVECTION, velocity, "velocity").entries) is None:
        return
    boundary = assembler.once(
        "outside", lambda: boundary_part(mesh, mesh.topology.dim - 1, outside)
    )
    inlets = [
        each.entities
        for each in parts
        if equation.boundary[each.condition].kind is not Neumann and each.dim == boundary.dim
    ]
    walls = boundary[~np.isin(outside, np.concatenate([outside[:0], *inlets]))]
    # On a wall w·n is mere rounding, which the quadrature would chase. So a speed is added to it.
    speed = _largest_speed(assembler.field(velocity, "velocity", matrix=False, vector=True))
    raised = kinds.total([NormalComponent(velocity), Number(speed)])
    field, by_cell = assembler.field(raised, "velocity"), np.zeros(local_cells(mesh))
    # Summed by cell, a flow along a curved wall cancels on each straight facet.
    for batch in adapted_rule(field, measure_degree(assembler.space), over=walls.pieces(mesh)):
        weighted = in_measure(assembler.space, field, batch) * (batch.values - speed)
        np.add.at(by_cell, batch.cells, weighted.sum(axis=1))
    leaving = sum(
        assembler.load(raised, "velocity", facets)
        - assembler.load(Number(speed), "velocity", facets)
        for facets in (boundary, *contacts)
    )
    divergence = leaving - pattern.transposed_product(advection, np.ones(pattern.size))
    sums = [-by_cell.clip(max=0).sum(), np.abs(divergence).sum(), np.abs(leaving).sum() / 2]
    entering, made, flow = total(mesh.comm, np.array(sums))
    if max(entering, made) <= _LEAK * flow or not speed:
        return
    # A flow that circles inside the domain is measured by what crosses it: ∫|wᵢ| over its width.
    widths = np.ptp(bounds(mesh), axis=0)
    for x, width in zip(assembler.space.tabulate_dof_coordinates().T, widths, strict=True):
        crossing = np.abs(pattern.product(advection, x[: pattern.size])).sum()
        flow = max(flow, total(mesh.comm, crossing) / (width or 1))
    if entering > _LEAK * flow:
        warnings.warn(
            f"The velocity enters through a boundary with no inflow condition, by "
            f"{entering / flow:.1%} of the flow. It brings in the value that u has there, so the "
            "balance does not close. Give that boundary `inflow`, or let the velocity run along "
            "it; a Darcy flux should come from a mixed method.",
            stacklevel=1,
        )
    if made > _LEAK * flow:
        warnings.warn(
            f"The velocity has a divergence, of {made / flow:.1%} of the flow, so the balance of u "
            "does not close: water that appears or vanishes carries the value that u has there. If "
            "that is not meant, give a velocity without divergence, or give it as `drift`.",
            stacklevel=1,
        )


def _largest_speed(velocity: Field) -> float:
    """At the cells' centres. Collective."""
    mesh = velocity.mesh
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    some = (velocity(np.arange(b.start, b.stop), centre) for b in blocks(owned_cells(mesh)))
    return mesh.comm.allreduce(max((float(np.abs(w).max()) for w in some), default=0.0), MPI.MAX)


def flow_rate(assembler: Assembler, equation: Equation, t: float = 0.0) -> float:
    """max (|w| + |d|)² / k, with a warning if the mesh is too coarse for it. Collective.

    That is where the cell Péclet number |w + d| h / (2 k p) exceeds 1. Both h and k are taken
    along the flow, and p is the degree.
    """
    if not equation.has_flow or equation.diffusivity.nonlinear:
        return 0.0
    mesh, degree = assembler.space.mesh, assembler.space.ufl_element().degree
    velocity = assembler.field(equation.velocity, "velocity", matrix=False, vector=True)
    drift = assembler.field(equation.drift, "drift", matrix=False, vector=True)
    k = assembler.field(equation.diffusivity, "diffusivity", matrix=True, vector=False)
    corners, gdim = basix.geometry(mesh.basix_cell()), mesh.geometry.dim
    centre = corners.mean(axis=0, keepdims=True)
    worst: tuple[float, float, list[float]] = (0.0, 0.0, [])
    rate = 0.0
    with collective(mesh.comm), np.errstate(all="ignore"):
        for block in blocks(owned_cells(mesh)):
            cells = np.arange(block.start, block.stop)
            w, d = velocity(cells, centre, t)[:, 0], drift(cells, centre, t)[:, 0]
            flow = w + d
            speed = np.linalg.norm(flow, axis=1)
            along = flow / np.where(speed > 0, speed, 1)[:, None]
            x = k.cell_map.points(cells, corners)[:gdim]
            widths = np.ptp(np.einsum("gnc,ng->nc", x, along), axis=1)
            least = spreading = k(cells, centre, t)[:, 0]
            if k.shape:
                least = np.linalg.eigvalsh(spreading)[:, 0]
                spreading = np.einsum("ng,ngh,nh->n", along, spreading, along)
            numbers = np.nan_to_num(speed * widths / (2 * degree * spreading))
            both = np.linalg.norm(w, axis=1) + np.linalg.norm(d, axis=1)
            rate = max(rate, np.nan_to_num(both**2 / least).max())
            cell = numbers.argmax()
            worst = max(worst, (numbers[cell], widths[cell], x[:, cell].mean(axis=1).tolist()))
    number, width, place = mesh.comm.allreduce(worst, op=MPI.MAX)
    if number > 1 + 1e-9:
        warnings.warn(
            f"The cell Péclet number is {number:.3g} at x = {show(np.round(place, 6))}, so the "
            f"solution may oscillate. Cells there must be at most {width / number:.3g} long in the "
            f"direction of the flow, which is {math.ceil(10 * number) / 10:g} times finer; "
            "or raise the degree.",
            stacklevel=1,
        )
    return mesh.comm.allreduce(rate, op=MPI.MAX)
