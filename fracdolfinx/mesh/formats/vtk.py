"""Elements from VTK's unstructured grids, `.vtu` and `.vtk`.

meshio decodes the arrays. Its own translation into cells drops the types that it does not know,
and all pieces of a file but the last, so we take the arrays from it before that step.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from fracdolfinx.mesh.formats.groups import choose_attribute, tagged_blocks
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, in_space, vtk_block
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# The shape of each of VTK's cell types, and its nodes; None for Lagrange cells of any order.
_TYPES = {
    **{1: ("point", 1), 3: ("interval", 2), 21: ("interval", 3), 35: ("interval", 4)},
    **{5: ("triangle", 3), 22: ("triangle", 6), 10: ("tetrahedron", 4), 24: ("tetrahedron", 10)},
    **{8: ("quadrilateral", 4), 9: ("quadrilateral", 4), 28: ("quadrilateral", 9)},
    **{11: ("hexahedron", 8), 12: ("hexahedron", 8), 29: ("hexahedron", 27)},
    **{68: ("interval", None), 69: ("triangle", None), 70: ("quadrilateral", None)},
    **{71: ("tetrahedron", None), 72: ("hexahedron", None)},
}
_IN_DOLFINX_ORDER = (8, 11)  # pixels and voxels
# For each node of VTK's tetrahedron of the third order, its place in gmsh's.
_GMSH_TETRAHEDRON = [*range(10), 11, 10, 15, 14, 13, 12, 17, 19, 18, 16]
_REFUSED = {
    **{2: "poly-vertex", 4: "polyline", 6: "triangle strip", 7: "polygon", 42: "polyhedron"},
    **{13: "prism", 14: "pyramid", 23: "8-node quadrilateral", 25: "20-node hexahedron"},
}


class _Piece(NamedTuple):
    """Cells as VTK lists them: the nodes of cell k end before `nodes[ends[k]]`."""

    nodes: Indices
    ends: Indices
    types: Indices
    attributes: dict[str, Floats]


def read_vtk(path: Path, regions: str | None, *, is_xml: bool) -> Elements:
    """Read all pieces of a grid, with the groups that a cell attribute numbers."""
    with contextlib.redirect_stderr(io.StringIO()):  # meshio prints which point data it skips
        points, pieces = _decode_xml(path) if is_xml else _decode_legacy(path)
    numbers = np.arange(len(points))
    if len(pieces) > 1:  # each has its own copy of the nodes that they share
        points, numbers = np.unique(points, axis=0, return_inverse=True)
    elements = Elements(in_space(points), [])
    attributes = {
        name: np.concatenate([piece.attributes[name] for piece in pieces])
        for name in pieces[0].attributes
    }
    tags, start = choose_attribute(elements, attributes, regions), 0
    for nodes, ends, types, _ in pieces:
        sizes = np.diff(ends, prepend=0)
        for kind, size in np.unique(np.column_stack([types, sizes]), axis=0).tolist():
            rows = np.flatnonzero((types == kind) & (sizes == size))
            cells = numbers[nodes[ends[rows, None] - size + np.arange(size)]]
            block = _block(kind, cells, points)
            elements.blocks += tagged_blocks(block, None if tags is None else tags[start + rows])
        start += len(types)
    return elements


def _block(kind: int, nodes: Indices, points: Floats) -> ElementBlock:
    if kind not in _TYPES:
        name = f" ({_REFUSED[kind]})" if kind in _REFUSED else ""
        raise InputError(
            f"It has cells of VTK's type {kind}{name}, which are not supported. Save it with "
            "simplices, quadrilaterals or hexahedra."
        )
    shape, count = _TYPES[kind]
    if count not in (None, nodes.shape[1]):
        raise InputError(
            f"It has {shape} cells of {nodes.shape[1]} nodes under VTK's type {kind}, which "
            f"holds {count}. Save a mesh of this order as .msh."
        )
    if (shape, nodes.shape[1]) == ("tetrahedron", 20):
        # gmsh leaves these in its own order, in which node 11 lies nearer to node 0 than node 10.
        distances = np.linalg.norm(points[nodes[:, 10:12]] - points[nodes[:, :1]], axis=2).sum(0)
        nodes = nodes[:, _GMSH_TETRAHEDRON] if distances[1] < distances[0] else nodes
    return ElementBlock(shape, nodes) if kind in _IN_DOLFINX_ORDER else vtk_block(shape, nodes)


def _piece(nodes: Any, ends: Any, types: Any, attributes: dict[str, Floats]) -> _Piece:
    nodes, ends, types = (np.ravel(array).astype(np.int64) for array in (nodes, ends, types))
    if nodes.min(initial=0) < 0:
        raise InputError("An element names a node that is not there. Save the mesh again.")
    return _Piece(nodes, ends, types, attributes)


def _decode_xml(path: Path) -> tuple[Floats, list[_Piece]]:
    from meshio.vtu import _vtu

    data = path.read_bytes()
    _check_dataset(re.search(rb'<VTKFile[^>]*\stype="(\w+)"', data))
    if b'compressor="vtkLZ4' in data[:1024]:
        raise InputError("It is compressed by LZ4. Save it with ZLib, or without compression.")
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(_vtu, "_organize_cells", return_value=([], {})) as translate,
    ):
        # meshio refuses version 2, which DOLFINx and ParaView write, and which is encoded alike.
        copy = Path(folder, "mesh.vtu")
        copy.write_bytes(re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", data, count=1))
        points = _vtu.VtuReader(copy).points
    pieces = [
        _piece(cells["connectivity"].astype(int) + first, cells["offsets"], cells["types"], values)
        for first, cells, values in zip(*translate.call_args.args, strict=True)
    ]
    return points, pieces


def _decode_legacy(path: Path) -> tuple[Floats, list[_Piece]]:
    from meshio.vtk import _vtk_42, _vtk_51, read

    with path.open("rb") as file:
        _check_dataset(re.search(rb"\nDATASET\s+(POLYDATA)", file.read(1024)))
    with (
        patch.object(_vtk_42, "translate_cells", return_value=([], {})) as old,
        patch.object(_vtk_51, "vtk_cells_from_data", return_value=([], {})) as new,
    ):
        points = read(path).points
    if new.called:
        return points, [_piece(*new.call_args.args)]
    # Before version 5.1, each cell's nodes follow their count.
    listed, types, attributes = old.call_args.args
    entries, places, at = listed.tolist(), [], 0
    for _ in types:
        places.append(at)
        at += 1 + entries[at]
    return points, [_piece(np.delete(listed, places), listed[places].cumsum(), types, attributes)]


def _check_dataset(kind: re.Match[bytes] | None) -> None:
    if kind and kind[1] != b"UnstructuredGrid":
        raise InputError(
            f"It holds VTK's {kind[1].decode():.40}. Save it as one unstructured grid, as "
            "ParaView's filter Append Datasets makes."
        )
