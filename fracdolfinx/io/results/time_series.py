"""Write a time series in XDMF, so that no kill can damage the times that are written.

The HDF5 file is laid out in full before the first function arrives. From then on the ranks only
fill in numbers at known places, and the file's structure never changes.
"""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh, create_geometry

from fracdolfinx.io.results.shared_file import opened, write_at
from fracdolfinx.space.assembly.remote import global_numbers
from fracdolfinx.space.assembly.spaces import BrokenSpace, species_of, split_nodes
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import SolveError, on_root
from fracdolfinx.support.files import sync, writing

AT_NODES, BY_CELL = "/Function/", "/Cells/"  # each has a group a species, with a dataset a time


class XdmfSeries:
    """Writes the mesh and up to `count` functions into `folder`, as solution.h5. Collective.

    XDMF holds values at the nodes of first or second-order cells. So a function of degree 2 or
    more is shown on second-order cells; from degree 3, each cell's dofs are stored as well. Each
    species is a field of its own. Where u may jump, the mesh has a node on each side.

    Attributes:
        times: Those of the functions that are on disk.
    """

    def __init__(self, space: fem.FunctionSpace, folder: Path, count: int) -> None:
        self._names, space = species_of(space)
        mesh, element = space.mesh, space.element.basix_element
        self._comm, self._path = mesh.comm, folder / "solution.h5"
        self.times: list[float] = []
        if max(element.degree, mesh.geometry.cmaps[0].degree) > 1:
            variant = basix.LagrangeVariant.equispaced
            shown = basix.create_element(element.family, element.cell_type, 2, variant)
            mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(shown))
            self._basis = element.tabulate(0, shown.points)[0, :, :, 0]
        else:
            self._basis = np.ones((0, 0))
        if isinstance(space, BrokenSpace):
            mesh = _broken(mesh, space.regions)
        self._nodes, cells = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim)
        self._cell_dofs = space.dofmap.list
        self._cells = cells if element.degree > 2 else None
        # For each of this rank's own nodes, one of its places in the list of the cells' nodes.
        cell_nodes = mesh.geometry.dofmaps[0].ravel()
        places = np.zeros(len(mesh.geometry.x), dtype=np.int64)
        places[cell_nodes] = np.arange(len(cell_nodes))
        self._places = places[: self._nodes.size_local]
        if not self._basis.size:
            self._places = self._cell_dofs.ravel()[self._places]
        try:
            with XDMFFile(self._comm, self._path.with_suffix(".xdmf"), "w") as file:
                file.write_mesh(mesh)
        except RuntimeError as error:
            raise SolveError(
                f"Cannot write in {folder}: {error} Make room, or change --out."
            ) from None
        self._grid, self._offsets = on_root(self._comm, lambda: self._lay_out(count))

    def extend(self, functions: Iterable[tuple[float, fem.Function]]) -> None:
        """Put the next functions on disk."""
        times = []
        with writing(self._path.parent), opened(self._comm, self._path, MPI.MODE_WRONLY) as file:
            for number, (t, u) in enumerate(functions, len(self.times)):
                for species, offsets in enumerate(self._offsets[number]):
                    self._write(file, u.x.array[species :: len(self._names)], *offsets)
                times.append(t)
        self.times += times

    def xdmf(self, prefix: str = "") -> bytes:
        """The file that ParaView opens, with `prefix` as the way to the folder."""
        root = ET.Element("Xdmf", Version="3.0")
        domain = ET.SubElement(root, "Domain")
        domain.append(copy.deepcopy(self._grid))
        series = ET.SubElement(
            domain, "Grid", Name="u", GridType="Collection", CollectionType="Temporal"
        )
        for number, t in enumerate(self.times):
            grid = ET.SubElement(series, "Grid", Name="u", GridType="Uniform")
            ET.SubElement(grid, "Time", Value=repr(float(t)))
            grid.extend(map(copy.deepcopy, self._grid))
            for name in self._names:
                field = ET.SubElement(
                    grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
                )
                shape = f"{self._nodes.size_global} 1"
                item = ET.SubElement(field, "DataItem", Dimensions=shape, Format="HDF")
                item.text = f"solution.h5:{AT_NODES}{name}/{number}"
        for item in root.iter("DataItem"):
            item.text = f"{prefix}{item.text}"
            item.set("Precision", "8")
        ET.indent(root)
        return ET.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"

    def _write(self, file: MPI.File, values: Floats, at_nodes: int, by_cell: int = 0) -> None:
        if self._basis.size:
            dofs = values[self._cell_dofs]
            values = (dofs @ self._basis.T).ravel()
        start = at_nodes + 8 * self._nodes.local_range[0]
        write_at(self._comm, file, start, values.take(self._places))
        if self._cells:
            start = by_cell + 8 * self._cells.local_range[0] * dofs.shape[1]
            write_at(self._comm, file, start, dofs[: self._cells.size_local])

    def _lay_out(self, count: int) -> tuple[ET.Element, list[list[list[int]]]]:
        """DOLFINx's description of the mesh, and where in the file each field's numbers start."""
        import h5py

        shapes = {AT_NODES: (self._nodes.size_global, 1)}
        if self._cells:
            shapes[BY_CELL] = self._cells.size_global, self._cell_dofs.shape[1]
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        at_once.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with writing(self._path.parent):
            with h5py.File(self._path, "a", locking=False) as file:

                def reserve(name: str, number: int) -> list[int]:
                    return [
                        file.create_dataset(
                            f"{group}{name}/{number}", shape, "<f8", dcpl=at_once
                        ).id.get_offset()
                        for group, shape in shapes.items()
                    ]

                offsets = [[reserve(name, n) for name in self._names] for n in range(count)]
            sync(self._path)
            grid = next(ET.parse(path := self._path.with_suffix(".xdmf")).iterfind(".//Grid"))
            path.unlink()
        return grid, offsets


def _broken(mesh: Mesh, regions: Indices) -> Mesh:
    """The mesh with a geometry in which each region has nodes of its own."""
    old = mesh.geometry
    nodes, cell_nodes = split_nodes(mesh, old.index_map(), old.dofmaps[0], regions)
    x = np.zeros((nodes.size_local + nodes.num_ghosts, old.dim))
    x[cell_nodes] = old.x[old.dofmaps[0], : old.dim]
    new = create_geometry(nodes, cell_nodes, old.cmaps[0], x, global_numbers(nodes))
    broken = cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, new._cpp_object)
    return Mesh(broken, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))
