"""Elements from an XDMF file, as DOLFINx and meshio write them."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from fracdolfinx.mesh.elements import Block, Elements, element_order
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# XDMF's name of each topology, its code inside a mixed one, and its shape and nodes.
_TOPOLOGIES = [
    ("polyvertex", 1, "point", 1),
    ("polyline", 2, "interval", 2),
    ("triangle", 4, "triangle", 3),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("pyramid", 7, "pyramid", 5),
    ("wedge", 8, "prism", 6),
    ("hexahedron", 9, "hexahedron", 8),
    ("edge_3", 34, "interval", 3),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("triangle_6", 36, "triangle", 6),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("hexahedron_27", 50, "hexahedron", 27),
]
_KINDS = {key: row[2:] for row in _TOPOLOGIES for key in row[:2]}
# An attribute with more values than this numbers the cells, and does not group them.
_MOST_GROUPS = 10_000


def read_xdmf(path: Path) -> Elements:
    """Read the first mesh, with the tags in its own grid and in those that share it."""
    try:
        mesh, *others = _grids(path)
        geometry = _child(mesh, "Geometry")
        points = _array(path, geometry).astype(float)
        if points.ndim == 1:
            points = points.reshape(-1, len(geometry.get("GeometryType", "XYZ")))
        blocks = [block for grid in (mesh, *others) for block in _blocks(path, grid)]
        if any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
            raise ValueError("a cell names a node that is not there")
        return Elements(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks)
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Its XDMF is damaged or cut short ({error!s:.200}). Save it again, and keep its .h5 "
            "file beside it."
        ) from None


def xdmf_data_files(path: Path) -> list[Path]:
    """The HDF5 files that hold the mesh of an XDMF file."""
    items = (item for grid in _grids(path) for item in grid.iter("DataItem"))
    return sorted({_address(path, item)[0] for item in items if item.get("Format") == "HDF"})


def _grids(path: Path) -> list[Element]:
    """The first grid with nodes, then those that have cells but borrow their nodes."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise InputError("It has no XDMF grid with a topology and a geometry. Save the mesh again.")

    def borrows(grid: Element) -> bool:
        named = [m for m in meshes for c in grid if f"'{m.get('Name')}'" in c.get("xpointer", "")]
        return grid not in meshes and (not named or named[0] is meshes[0])

    return [meshes[0], *filter(borrows, grids)]


def _child(parent: Element, tag: str) -> Element:
    if (child := parent.find(tag)) is None:
        raise LookupError(f"a {parent.tag} has no {tag}")
    return child


def _address(path: Path, item: Element) -> tuple[Path, str]:
    file, _, dataset = (item.text or "").strip().rpartition(":")
    return path.parent / file, dataset


def _array(path: Path, parent: Element) -> Floats:
    item = _child(parent, "DataItem")
    if item.get("Format") == "HDF":
        import h5py

        file, dataset = _address(path, item)
        if not file.is_file():
            raise InputError(f"Its data file {file} is missing. Put it there.")
        with h5py.File(file, "r", locking=False) as data:
            return data[dataset][()]
    if item.get("Format", "XML") != "XML":
        raise InputError("Its data are neither HDF5 nor XML. Save it again as one of those.")
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    return np.array((item.text or "").split(), dtype=float).reshape(shape)


def _blocks(path: Path, grid: Element) -> Iterator[Block]:
    topology = _child(grid, "Topology")
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    entries = _array(path, topology).astype(np.int64).ravel()
    if name == "mixed":
        parts = list(_unmix(entries))
    else:
        shape, count = _kind(name)
        nodes: Indices = entries.reshape(-1, int(topology.get("NodesPerElement", count)))
        parts = [(shape, nodes, np.arange(len(nodes)))]
    tags = _tags(path, grid, sum(len(rows) for _, _, rows in parts))
    for shape, nodes, rows in parts:
        element_order(shape, nodes.shape[1])
        nodes = nodes[:, perm_vtk(CellType[shape], nodes.shape[1])]
        if len(nodes):
            yield Block(shape, nodes)  # first, which keeps the cells in the file's order
        if tags is not None:
            for number in np.unique(tags[rows]):
                yield Block(shape, nodes[tags[rows] == number], (int(number),))


def _kind(key: str | int) -> tuple[str, int]:
    if key not in _KINDS:
        raise InputError(
            f"It has cells of XDMF's type {key!r:.40}, which are not supported. Mesh it with "
            "simplices, quadrilaterals or hexahedra, of the first or the complete second order."
        )
    return _KINDS[key]


def _unmix(entries: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    """Sort a mixed topology, where a code precedes each element, into (shape, nodes, rows)."""
    found, codes, at, row = defaultdict(list), entries.tolist(), 0, 0
    while at < len(codes):
        shape, count = _kind(codes[at])
        at += 2 if codes[at] <= 2 else 1  # points and lines give their length too
        found[shape, count].append((at, row))
        at, row = at + count, row + 1
    for (shape, count), places in found.items():
        starts, rows = np.array(places).T
        yield shape, entries[starts[:, None] + np.arange(count)], rows


def _tags(path: Path, grid: Element, count: int) -> Indices | None:
    """The grid's first attribute with a whole number for each cell; gmsh's groups if any."""
    attributes = grid.findall("Attribute[@Name='gmsh:physical']") or grid.findall("Attribute")
    for attribute in attributes:
        if attribute.get("Center") == "Cell" and attribute.get("Name") != "gmsh:geometrical":
            values = _array(path, attribute).ravel()
            whole = (np.abs(values) < 2**31).all() and (values == np.rint(values)).all()
            if len(values) == count and whole and len(np.unique(values)) <= _MOST_GROUPS:
                return values.astype(np.int64)
    return None
