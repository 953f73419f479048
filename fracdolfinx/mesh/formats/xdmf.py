"""Elements from an XDMF file, as DOLFINx and meshio write them."""

from collections import ChainMap, defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.mesh.formats.groups import choose_attribute, tagged_blocks
from fracdolfinx.mesh.formats.hdf5 import open_hdf5
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, in_space, vtk_block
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


def read_xdmf(path: Path, regions: str | None) -> Elements:
    """Read the first mesh, with the tags in its own grid and in those that share it."""
    grids, points = _grids(path), np.zeros((0, 3))
    if (geometry := grids[0].find("Geometry[DataItem]")) is not None:
        axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if axes not in ("X", "XY", "XYZ"):
            raise _unsupported(f"a geometry of type {axes:.40}")
        if (points := _array(path, geometry)).ndim == 1:
            points = points.reshape(-1, len(axes))
    elements = Elements(in_space(points), [])
    listed = [(_parts(path, grid), _attributes(path, grid)) for grid in grids]
    dims = [max((block.dim for block, _ in parts), default=0) for parts, _ in listed]
    if regions is not None:  # refuses a name that no grid of cells has
        of_cells = (each for (_, each), dim in zip(listed, dims, strict=True) if dim == max(dims))
        choose_attribute(elements, dict(ChainMap(*of_cells)), regions)
    for (parts, attributes), dim in zip(listed, dims, strict=True):
        count, wanted = sum(len(rows) for _, rows in parts), regions if dim == max(dims) else None
        attributes = {name: values for name, values in attributes.items() if len(values) == count}
        if wanted is not None and wanted not in attributes:
            attributes, wanted = {}, None
        tags = choose_attribute(elements, attributes, wanted)
        for block, rows in parts:
            elements.blocks += tagged_blocks(block, None if tags is None else tags[rows])
    return elements


def xdmf_data_files(path: Path) -> list[Path]:
    """The HDF5 files that hold the mesh of an XDMF file."""
    items = (item for grid in _grids(path) for item in grid.iter("DataItem"))
    return sorted({_address(path, item)[0] for item in items if item.get("Format") == "HDF"})


def _grids(path: Path) -> list[Element]:
    """The first grid with nodes, then those that have cells but borrow their nodes."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    for collection in root.iterfind(".//Grid[@GridType='Collection']"):
        is_spatial = collection.get("CollectionType", "Spatial") == "Spatial"
        if is_spatial and len(collection.findall("Grid/Geometry/DataItem")) > 1:
            raise _unsupported("a spatial collection of grids")
    if not grids:
        raise InputError("It has no XDMF grid with a topology and a geometry. Save the mesh again.")
    if not meshes:  # tags that DOLFINx wrote apart from their mesh
        return grids

    def borrows(grid: Element) -> bool:
        named = [m for m in meshes for c in grid if f"'{m.get('Name')}'" in c.get("xpointer", "")]
        return grid not in meshes and (not named or named[0] is meshes[0])

    return [meshes[0], *filter(borrows, grids)]


def _unsupported(feature: str) -> InputError:
    return InputError(f"It has {feature}, which is not supported. Save it as .vtu, in ParaView.")


def _child(parent: Element, tag: str) -> Element:
    if (child := parent.find(tag)) is None:
        raise LookupError(f"a {parent.tag} has no {tag}")
    return child


def _address(path: Path, item: Element) -> tuple[Path, str]:
    file, _, dataset = (item.text or "").strip().rpartition(":")
    return path.parent / file, dataset


def _array(path: Path, parent: Element) -> Floats:
    item = _child(parent, "DataItem")
    if (kind := item.get("ItemType", "Uniform")) != "Uniform" or "Reference" in item.attrib:
        raise _unsupported(f"data given by {'Reference' if kind == 'Uniform' else kind:.40}")
    if item.get("Format") == "HDF":
        file, dataset = _address(path, item)
        if not file.is_file():
            raise InputError(f"Its data file {file} is missing. Put it there.")
        with open_hdf5(file) as data:
            return data[dataset][()]
    if item.get("Format", "XML") != "XML":
        raise InputError("Its data are neither HDF5 nor XML. Save it again as one of those.")
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    return np.array((item.text or "").split(), dtype=float).reshape(shape)


def _parts(path: Path, grid: Element) -> list[tuple[ElementBlock, Indices]]:
    """The elements of each shape, with their places in the grid."""
    topology = _child(grid, "Topology")
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    entries = _array(path, topology).astype(np.int64).ravel()
    if "Order" in topology.attrib or int(topology.get("BaseOffset", 0)):
        raise _unsupported("a topology with its own Order or BaseOffset")
    if name == "mixed":
        return [(vtk_block(shape, nodes), rows) for shape, nodes, rows in _unmix(entries)]
    shape, count = _kind(name)
    if name == "polyline" and int(topology.get("NodesPerElement", 2)) > 3:
        raise _unsupported("a polyline of several segments")
    nodes = entries.reshape(-1, int(topology.get("NodesPerElement", count)))
    return [(vtk_block(shape, nodes), np.arange(len(nodes)))]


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
        if codes[at] <= 2 and codes[at + 1] != count:
            raise _unsupported(f"a polyline or polyvertex of {codes[at + 1]} nodes")
        at += 2 if codes[at] <= 2 else 1  # points and lines give their length too
        found[shape, count].append((at, row))
        at, row = at + count, row + 1
    for (shape, count), places in found.items():
        starts, rows = np.array(places).T
        yield shape, entries[starts[:, None] + np.arange(count)], rows


def _attributes(path: Path, grid: Element) -> dict[str, Floats]:
    of_cells = grid.findall("Attribute[@Center='Cell']")
    return {attribute.get("Name", ""): _array(path, attribute) for attribute in of_cells}
