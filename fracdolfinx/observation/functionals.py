"""Points, means and integrals, as weights on the dofs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.location import locate
from fracdolfinx.mesh.tags import tagged_cells
from fracdolfinx.problem.datum import ONE, Datum
from fracdolfinx.problem.equation import checked_datum
from fracdolfinx.space.assembly.assembler import MASS, Assembler
from fracdolfinx.space.constraints.map import SparseRow
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


def sparse_row(weights: Floats) -> SparseRow:
    dofs = np.flatnonzero(weights)
    return dofs, weights[dofs]


def is_scalar_lagrange(space: fem.FunctionSpace) -> bool:
    """Whether a function's value is a sum of its dofs times the reference cell's basis."""
    return not space.value_shape and space.ufl_element().family_name in ("P", "Q")


def point_rows(
    space: fem.FunctionSpace, points: Sequence[Any] | Floats, name: str
) -> list[SparseRow]:
    """The rows that give u at the points. Collective."""
    if not len(points):
        return []
    mesh, numbering = space.mesh, space.dofmap.index_map
    mine, cells, reference = locate(mesh, points, name)
    shape = len(points), space.dofmap.list.shape[1]
    dofs, weights = np.zeros(shape), np.zeros(shape)
    if len(cells):
        local = space.dofmap.list[cells]
        dofs[mine] = numbering.local_to_global(local.ravel()).reshape(local.shape)
        weights[mine] = tabulate(space.ufl_element().basix_element, reference)[0]
    # The cell's dofs may belong to other ranks, so each rank picks its own from all.
    dofs = total(mesh.comm, dofs).astype(np.int64) - numbering.local_range[0]
    is_own = (dofs >= 0) & (dofs < numbering.size_local)
    weights = total(mesh.comm, weights)
    return [(d[own], w[own]) for d, w, own in zip(dofs, weights, is_own, strict=True)]


def integral_weights(assembler: Assembler, region: Any, name: str, *, mean: bool) -> Floats:
    """∫ φᵢ over the domain if `region` is True, or over that region. Collective."""
    if region is True:
        entries = assembler.matrix(MASS, ONE, "mean").entries
        weights = assembler.once("volumes", lambda: assembler.pattern.row_sums(entries))  # type: ignore[arg-type]
    elif isinstance(region, str | int | np.integer):
        weights = assembler.once(
            ("volumes", region), lambda: assembler.load(_indicator(assembler, region), "region")
        )
    else:
        label = f"region of {name!r}"
        weights = assembler.load(checked_datum(region, f"The {label}"), label)
    comm = assembler.space.mesh.comm
    volume = total(comm, weights.sum())
    if (mean and not volume) or not total(comm, np.abs(weights).sum()):
        raise InputError(
            f"The region of {name!r} holds no part of the mesh. Check it against the mesh's extent."
        )
    return weights / volume if mean else weights


def _indicator(assembler: Assembler, region: Any) -> Datum:
    inside = fem.Function(fem.functionspace(assembler.space.mesh, ("DG", 0)))
    cells = tagged_cells(assembler.domain, region)
    inside.x.array[inside.function_space.dofmap.list[cells, 0]] = 1
    return checked_datum(inside, "region")
