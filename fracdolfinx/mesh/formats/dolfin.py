"""Elements from the XML files of legacy FEniCS, with their markers.

meshio's reader fails if markers of facets lie beside the mesh, as `dolfin-convert` leaves them.
"""

import gzip
import itertools
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.mesh.formats.groups import choose_attribute, facet_block, tagged_blocks
from fracdolfinx.mesh.geometry.cells import number_rows
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, in_space
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

_VERTICES = {"interval": 2, "triangle": 3, "tetrahedron": 4}


def read_dolfin(path: Path, regions: str | None, facets: Sequence[Path]) -> Elements:
    """Read a mesh with the markers in it, in `facets`, and beside it in `dolfin-convert`'s way."""
    if (mesh := _root(path).find("mesh")) is None:
        raise InputError("It is XML, but has no mesh of FEniCS, VTK or XDMF. Give the mesh's file.")
    shape = mesh.attrib["celltype"]
    if shape not in _VERTICES:
        raise InputError(f"It has {shape:.40} cells. Save such a mesh as XDMF.")
    points = _table(mesh, "vertex", ["x", "y", "z"][: int(mesh.attrib["dim"])])
    nodes = _table(mesh, shape, [f"v{k}" for k in range(_VERTICES[shape])]).astype(np.int64)
    cells = ElementBlock(shape, np.sort(nodes, axis=1))  # DOLFIN numbers facets after sorting so
    elements = Elements(in_space(points), [cells])

    markers = {f"domains {m.get('dim')}": m for m in mesh.iter("mesh_value_collection")}
    for file in dict.fromkeys([*marker_files(path, regions, facets), *facets]):
        found = (marker for marker in _root(file).iter() if "dim" in marker.attrib)
        markers[_stem(file).removeprefix(f"{_stem(path)}_")] = next(found)
    of_cells = {}
    for name, marker in markers.items():
        if int(marker.attrib["dim"]) == cells.dim:
            of_cells[name] = np.zeros(len(nodes))
            rows, _, values = _entries(marker)
            of_cells[name][rows] = values
    tags = choose_attribute(elements, of_cells, regions)
    elements.blocks += tagged_blocks(cells, tags)
    for name, marker in markers.items():
        if int(marker.attrib["dim"]) == cells.dim - 1:
            _add_facets(elements, name, marker, tags)
    return elements


def marker_files(path: Path, regions: str | None, facets: Sequence[Path]) -> list[Path]:
    """NAME_physical_region.xml and NAME_facet_region.xml, if they exist and are not replaced."""
    names = [regions or "physical_region", *([] if facets else ["facet_region"])]
    beside = (f"{_stem(path)}_{name}.xml{end}" for name in names for end in ("", ".gz"))
    return [file for name in beside if (file := path.parent / name).is_file()]


def _add_facets(elements: Elements, name: str, marker: Element, regions: Indices | None) -> None:
    cells = elements.blocks[0]
    # Facet k lies opposite vertex k; on an interval it is vertex k.
    local = list(itertools.combinations(range(cells.dim + 1), cells.dim))[
        :: -1 if cells.dim > 1 else 1
    ]
    facets = cells.nodes[:, local].reshape(-1, cells.dim)
    rows, sides, values = _entries(marker)
    if sides is not None:
        chosen = rows * len(local) + sides
    elif (numbering := _facet_numbering(facets, rows, values, regions)) is not None:
        chosen = numbering[rows]
    else:
        elements.warnings.append(
            f"The markers '{name}' of the mesh's facets are left out: they fit none of the ways "
            "in which DOLFIN numbered facets. Save them as XDMF, and give that file as `facets`."
        )
        return
    # DOLFIN's mark for "none" is the largest unsigned integer.
    marked = values < 2**31
    elements.blocks += tagged_blocks(facet_block(facets[chosen[marked]]), values[marked])


def _facet_numbering(
    facets: Indices, rows: Indices, values: Floats, regions: Indices | None
) -> Indices | None:
    """For each facet's number, its first row among the cells' `facets`.

    DOLFIN has numbered facets in the order of their vertices, and earlier in the order met. The
    file does not say which, but only the right one puts the marks on boundaries and interfaces.
    """
    firsts, numbers = number_rows(facets[:, ::-1])
    if len(rows) != len(firsts):
        return None
    on_border = np.bincount(numbers)[numbers] == 1
    if regions is not None:
        own = np.repeat(regions, len(facets) // len(regions))
        on_border |= (np.bincount(numbers, own != own[firsts][numbers]) > 0)[numbers]
    kinds, counts = np.unique(values, return_counts=True)
    marked = rows[values != kinds[counts.argmax()]]
    for numbering in (firsts, np.sort(firsts)):
        if facets.shape[1] == 1 or on_border[numbering[marked]].all():
            return numbering
    return None


def _entries(marker: Element) -> tuple[Indices, Indices | None, Floats]:
    """Cells, their local entities and the values; or entities by their own numbers and values."""
    if marker.find(".//value") is not None:
        rows, sides, values = _rows(marker, "value", ["cell_index", "local_entity", "value"]).T
        return rows.astype(np.int64), sides.astype(np.int64), values
    rows, values = _rows(marker, "entity", ["index", "value"]).T
    return rows.astype(np.int64), None, values


def _table(parent: Element, tag: str, keys: list[str]) -> Floats:
    rows = _rows(parent, tag, ["index", *keys])
    return rows[np.argsort(rows[:, 0]), 1:]


def _rows(parent: Element, tag: str, keys: list[str]) -> Floats:
    rows = [[entry.attrib[key] for key in keys] for entry in parent.iter(tag)]
    return np.array(rows, dtype=float).reshape(-1, len(keys))


def _root(path: Path) -> Element:
    data = path.read_bytes()
    return ElementTree.fromstring(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data)


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem
