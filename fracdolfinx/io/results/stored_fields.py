"""Read a time series in XDMF back as functions, on any number of ranks."""

import weakref
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_mesh

from fracdolfinx.io.results.time_series import AT_NODES, BY_CELL
from fracdolfinx.mesh.partition import partitioner
from fracdolfinx.mesh.reading.elements import element_order, vtk_block
from fracdolfinx.problem.data import mark_as_result
from fracdolfinx.space.assembly.spaces import lagrange_space, species_space
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, collective

_SHAPES = {"polyline": "interval", "edge": "interval"}


class StoredFields(Sequence[fem.Function]):
    """The functions that `XdmfSeries` wrote. Each is read when it is asked for. Collective.

    Args:
        degree: That of the functions which were written.

    Attributes:
        times: One for each function.
        names: Those of the species, or just "u".
    """

    def __init__(self, comm: MPI.Comm, xdmf: Path, degree: int, coordinates: str) -> None:
        self._comm, self._xdmf, self._degree, self._coordinates = comm, xdmf, degree, coordinates
        with collective(comm):
            try:
                root = ET.parse(xdmf)
                self._grid = next(root.iterfind(".//Grid"))
                grids = root.findall(".//Grid[@CollectionType='Temporal']/Grid")
                self.times = np.array([float(grid[0].attrib["Value"]) for grid in grids])
                self._items = [list(map(self._item, grid.iterfind("Attribute"))) for grid in grids]
                self.names = [each.attrib["Name"] for each in grids[0].iterfind("Attribute")]
                # While it is open, a later run into the folder cannot change what we read.
                self._stream = (xdmf.parent / self._items[0][0][0]).open("rb")
            except (OSError, ET.ParseError, LookupError, ValueError, StopIteration) as error:
                raise self._damaged(error) from None
        weakref.finalize(self, self._stream.close)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        u = fem.Function(self._space, name="u")
        mesh, cell_dofs = self._space.mesh, self._space.dofmap.list
        for species, (_, dataset) in enumerate(self._items[index]):
            own = u.x.array[species :: len(self.names)]
            if self._is_by_cell:
                cells = mesh.topology.original_cell_index
                own[cell_dofs] = self._rows(dataset.replace(AT_NODES, BY_CELL, 1), cells)
            else:
                values = self._rows(dataset, mesh.geometry.input_global_indices)[:, 0]
                # The vertices come first among the nodes of a second-order cell.
                own[cell_dofs] = values[mesh.geometry.dofmaps[0][:, : cell_dofs.shape[1]]]
        if self.times[index] > 0:
            mark_as_result(u)
        return u

    @cached_property
    def _file(self) -> Any:
        import h5py

        with collective(self._comm):
            try:
                file = h5py.File(self._stream, "r")
            except OSError as error:
                raise self._damaged(error) from None
        # Left to HDF5, it would be closed after Python has ended, and crash on its Python stream.
        weakref.finalize(self, file.close)
        return file

    @cached_property
    def _is_by_cell(self) -> bool:
        return BY_CELL in self._file

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        comm = self._comm
        cells, nodes = (self._item(self._grid.find(tag))[1] for tag in ("Topology", "Geometry"))
        kind = self._grid[0].attrib["TopologyType"].lower().partition("_")[0]
        block = vtk_block(_SHAPES.get(kind, kind), self._share(cells))
        points = self._share(nodes)
        # XDMF has no points with one coordinate, so those of an interval get a second.
        if block.dim == 1 and not comm.allreduce(bool(points[:, 1:].any()), op=MPI.LOR):
            points = np.ascontiguousarray(points[:, :1])
        order = element_order(block.shape, block.nodes.shape[1])
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", block.shape, order, variant, shape=points.shape[1:])
        # A surface or a network may branch, so any number of cells may meet in a facet.
        links = 2 if block.dim == points.shape[1] else None
        count = comm.allreduce(len(block.nodes))
        mesh = create_mesh(
            comm, block.nodes, element, points, partitioner(comm, count, links), links
        )
        degree = self._degree if self._is_by_cell else min(self._degree, 2)
        space = lagrange_space(mesh, degree, self._coordinates)
        return space if self.names == ["u"] else species_space(space, self.names)

    def _share(self, dataset: str) -> Any:
        """This rank's even share of the rows."""
        file, comm = self._file, self._comm
        with collective(comm):
            try:
                count = len(file[dataset])
                first, last = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
                return file[dataset][first:last]
            except (OSError, KeyError) as error:
                raise self._damaged(error) from None

    def _rows(self, dataset: str, rows: Indices) -> Floats:
        first, last = (rows.min(), rows.max() + 1) if len(rows) else (0, 0)
        with collective(self._comm):
            try:
                return self._file[dataset][first:last][rows - first]
            except (OSError, LookupError) as error:
                raise self._damaged(error) from None

    @staticmethod
    def _item(part: Any) -> tuple[str, str]:
        """The file and the dataset that hold a part of a grid."""
        file, _, dataset = part.findtext("DataItem", "").strip().rpartition(":")
        return file, dataset

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"The fields of {self._xdmf} cannot be read: {cause}. Restore that file and its .h5, "
            "or run the case again."
        )
