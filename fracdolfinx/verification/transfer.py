"""Finite element functions and their gradients at any points, of their own mesh or of another.

`interpolate_nonmatching` cannot serve: it gives values at the nodes of a space, and an error needs
gradients too, at the points of an adaptive rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cell_map import tabulate
from fracdolfinx.mesh.geometry.cells import owned_cells, show
from fracdolfinx.mesh.geometry.location import NearestCells
from fracdolfinx.space.assembly.spaces import by_species
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# Two meshes of a curved domain differ near its boundary, by far less than this share of a cell.
_REACH = 0.75


@dataclass(frozen=True)
class Piecewise:
    """A polynomial on each cell: `values` (dofs, components) at the `dofs` (cells, per cell)."""

    element: Any
    dofs: Indices
    values: Floats

    @classmethod
    def of(cls, *functions: fem.Function) -> "Piecewise":
        """The components of some functions in one space, side by side. Collective."""
        space = functions[0].function_space
        for u in functions:
            u.x.scatter_forward()
        values = np.hstack([u.x.array.reshape(-1, space.dofmap.index_map_bs) for u in functions])
        return cls(space.element.basix_element, space.dofmap.list, values)

    def __call__(self, at: Samples) -> tuple[Floats, Floats]:
        """Values (c, n, q) and gradients (gdim, c, n, q). Constant gradients have q = 1."""
        tdim, local = at.points.shape[-1], self.values.T[:, self.dofs[at.cells]]
        if self.element.dim <= tdim + 1:
            table = tabulate(self.element, np.zeros((1, tdim)), 1)[:, 0]
            terms = np.moveaxis(local @ table.T, -1, 0)[..., None]
            values = terms[0] + sum(terms[1 + i] * at.points[..., i] for i in range(tdim))
            return values, at.gradient(terms[1:])
        table = tabulate(self.element, at.points, 1)
        if at.points.ndim == 2:
            terms = local @ table.mT[:, None]
        else:
            terms = np.moveaxis(table @ local.transpose(1, 2, 0), -1, 1)
        return terms[0], at.gradient(terms[1:])


def components(functions: Sequence[fem.Function]) -> list[fem.Function]:
    """Functions of one space as scalar ones: all species of the first, then of the second, …."""
    return [part for u in functions for part in by_species(u).values()]


class LocalCopy:
    """This rank's copy of functions in one space, on the cells that meet the box of some points.

    Making it is collective on the functions' communicator; using it is not.
    """

    def __init__(self, functions: Sequence[fem.Function], points: Floats) -> None:
        mesh, function = functions[0].function_space.mesh, Piecewise.of(*functions)
        own = owned_cells(mesh)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:own]]
        values = function.values[function.dofs[:own]]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = _REACH * np.linalg.norm(high - low, axis=1, keepdims=True)
        box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        wanted = (
            ((low - margin <= top) & (high + margin >= bottom)).all(axis=1)
            for bottom, top in mesh.comm.allgather(box)
        )
        parcels = mesh.comm.alltoall([(nodes[cells], values[cells]) for cells in wanted])
        nodes, values = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
        dofs = np.arange(len(values) * values.shape[1]).reshape(values.shape[:2])
        self._function = Piecewise(function.element, dofs, values.reshape(-1, values.shape[2]))
        self._cells = NearestCells(mesh, nodes)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """As `Piecewise` gives them, at x (3, n, q), whose rows lie close together."""
        # Where the meshes are nested, the cell of a row's centre holds the whole row.
        cell_map, cells = self._cells.cell_map, self._find(x.mean(axis=2))[0]
        reference = cell_map.pull_back(cells, x, 1)
        values, gradient = self._function(Samples(cell_map, cells, reference))
        if (strays := self._cells.depth(reference) < -1e-12).any():
            cells, reference = self._find(x[:, strays])
            own = self._function(Samples(cell_map, cells, reference[:, None]))
            gradient = np.broadcast_to(gradient, (len(gradient), *values.shape)).copy()
            values[:, strays], gradient[..., strays] = own[0][..., 0], own[1][..., 0]
        return values, gradient

    def _find(self, x: Floats) -> tuple[Indices, Floats]:
        cells, reference = self._cells.find(x)
        if (outside := self._cells.depth(reference) < -_REACH).any():
            raise InputError(
                f"The point {show(x[: self._cells.cell_map.gdim, outside][:, 0])} lies in one mesh "
                "but far outside the other. Compare functions on meshes of the same domain."
            )
        return cells, reference
