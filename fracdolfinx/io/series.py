"""A time series in XDMF. While it grows, each time has an HDF5 file that no kill can damage."""

import copy
import shutil
import xml.etree.ElementTree as ET
from collections.abc import Callable
from pathlib import Path

import basix
from dolfinx import fem
from dolfinx.io import XDMFFile

from fracdolfinx.io.files import sync
from fracdolfinx.support.errors import SolveError, on_root


class Series:
    """Writes the mesh into `folder` as solution.h5, and the functions as 0.h5, 1.h5, … Collective.

    XDMF holds values at the nodes of first or second-order cells. So a function of degree 2 or
    more is written on second-order cells, by its values at their nodes.
    """

    def __init__(self, space: fem.FunctionSpace, folder: Path) -> None:
        mesh, self._folder = space.mesh, folder
        geometry = mesh.geometry.cmaps[0]
        degree = min(2, max(space.element.basix_element.degree, geometry.degree))
        if degree > 1:
            variant = int(basix.LagrangeVariant.equispaced)
            cells = fem.coordinate_element(mesh.topology.cell_type, degree, variant)
            mesh = fem.interpolate_geometry(mesh, cells)
        self._mesh = mesh
        self._nodal = None
        if degree > 1:
            self._nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="u")
            points = self._nodal.function_space.element.interpolation_points
            self._basis = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._grid = self._write("solution", lambda file: file.write_mesh(mesh), ".//Grid")
        self._fields: list[tuple[float, ET.Element]] = []

    def add(self, t: float, u: fem.Function) -> None:
        if self._nodal is not None:
            values = u.x.array[u.function_space.dofmap.list] @ self._basis.T
            self._nodal.x.array[self._nodal.function_space.dofmap.list] = values
            u = self._nodal
        field = self._write(
            str(len(self._fields)),
            lambda file: file.write_function(u, 0.0, mesh_xpath="/Xdmf/Domain"),
            ".//Attribute",
        )
        self._fields.append((t, field))

    def merge(self, path: Path) -> None:
        """Copy all into one HDF5 file, piece by piece. For one rank."""
        import h5py

        shutil.copyfile(self._folder / "solution.h5", path)
        with h5py.File(path, "a", locking=False) as merged:
            for number, (_, field) in enumerate(self._fields):
                name, _, dataset = field.findtext("DataItem", "").partition(":")
                with h5py.File(self._folder / name, "r", locking=False) as part:
                    merged.copy(part[dataset], f"/Function/u/{number}")
        sync(path)

    def xdmf(self, *, prefix: str = "", merged: bool = False) -> bytes:
        """The file that ParaView opens: with `prefix` as the way to the folder, or `merged`."""
        root = ET.Element("Xdmf", Version="3.0")
        domain = ET.SubElement(root, "Domain")
        domain.append(copy.deepcopy(self._grid))
        series = ET.SubElement(
            domain, "Grid", Name="u", GridType="Collection", CollectionType="Temporal"
        )
        for number, (t, field) in enumerate(self._fields):
            grid = ET.SubElement(series, "Grid", Name="u", GridType="Uniform")
            ET.SubElement(grid, "Time", Value=repr(float(t)))
            grid.extend(copy.deepcopy(part) for part in (*self._grid, field))
            if merged:
                grid[-1][0].text = f"solution.h5:/Function/u/{number}"
        for item in root.iter("DataItem"):
            item.text = f"{prefix}{item.text}"
            item.set("Precision", "8")
        ET.indent(root)
        return ET.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"

    def _write(self, name: str, write: Callable[[XDMFFile], None], part: str) -> ET.Element:
        """Have DOLFINx write name.h5, and return a part of its description of that file."""
        path = self._folder / f"{name}.xdmf"
        try:
            with XDMFFile(self._mesh.comm, path, "w") as file:
                write(file)
        except RuntimeError as error:
            raise SolveError(
                f"Cannot write in {self._folder}: {error} Make room, or change --out."
            ) from None

        def description() -> ET.Element:
            sync(path.with_suffix(".h5"))
            element = next(ET.parse(path).iterfind(part))
            path.unlink()
            return element

        return on_root(self._mesh.comm, description)
