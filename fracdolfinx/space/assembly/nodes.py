"""Values of data at the nodes of a Lagrange space."""

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.geometry.cells import blocks, owned_cells
from fracdolfinx.space.assembly.loads import DofSum
from fracdolfinx.space.data.fields import Field
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import collective


class Nodes:
    """The nodes on some entities of dimension `dim`, each a cell and its number in that cell.

    Attributes:
        dofs: This rank's own dofs among them, whichever rank named the entity.
        counts: For each own dof, the number of the entities that hold it.
    """

    def __init__(
        self, space: fem.FunctionSpace, dim: int, cells: Indices, numbers: Indices
    ) -> None:
        element = space.ufl_element().basix_element
        self._space, self._points = space, element.points
        self._on_facets = dim == space.mesh.topology.dim - 1
        self._groups = [
            (cells[numbers == number], number, closure)
            for number, closure in enumerate(element.entity_closure_dofs[dim])
        ]
        self.counts = self._sum(None, 0.0, 0.0)
        self.dofs = np.flatnonzero(self.counts)

    @classmethod
    def everywhere(cls, space: fem.FunctionSpace) -> "Nodes":
        cells = np.arange(owned_cells(space.mesh))
        return cls(space, space.mesh.topology.dim, cells, np.zeros_like(cells))

    def values(self, field: Field, t: float = 0.0, *, inset: float = 0.0) -> Floats:
        """The data at `dofs`: where cells disagree, their mean. Collective.

        Args:
            inset: Move each node by this part of the way to the centre of the cell.
        """
        return self._sum(field, t, inset)[self.dofs] / self.counts[self.dofs]

    def _sum(self, field: Field | None, t: float, inset: float) -> Floats:
        mesh, sums = self._space.mesh, DofSum(self._space)
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0)
        with collective(mesh.comm):
            for group, number, closure in self._groups:
                points = self._points[closure] + inset * (centre - self._points[closure])
                for cells in (group[block] for block in blocks(len(group))):
                    values = np.zeros((len(cells), len(self._points)))
                    values[:, closure] = 1
                    if field:
                        found = field(cells, points, t, number if self._on_facets else None)
                        field.check_finite(found, cells, points, t)
                        values[:, closure] = found
                    sums.add(cells, values)
        return sums.total()
