"""Elements from Medit's `.mesh` and `.meshb` files.

meshio's reader of the text form knows no curved elements, and rounds the nodes of version 1 to
single precision. It reads the binary form.
"""

import re
from pathlib import Path
from unittest.mock import patch

import numpy as np

from fracdolfinx.mesh.formats.groups import choose_attribute, tagged_blocks
from fracdolfinx.mesh.reading.elements import Elements, in_space, vtk_block
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

# The shape and the nodes of the elements under each keyword. They are in VTK's order.
_KINDS = {
    **{"Edges": ("interval", 2), "EdgesP2": ("interval", 3), "EdgesP3": ("interval", 4)},
    **{"Triangles": ("triangle", 3), "TrianglesP2": ("triangle", 6)},
    **{"TrianglesP3": ("triangle", 10), "Quadrilaterals": ("quadrilateral", 4)},
    **{"Tetrahedra": ("tetrahedron", 4), "TetrahedraP2": ("tetrahedron", 10)},
    **{"Hexahedra": ("hexahedron", 8), "Hexaedra": ("hexahedron", 8)},
}
_OTHER_ELEMENTS = re.compile(
    r"(?:Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ]\d\w*|Prisms\w*|Pyramids\w*"
    r"|Polygons|Polyhedra"
)
_KEYWORDS_OF_MESHIO = {
    **{"line": "Edges", "triangle": "Triangles", "quad": "Quadrilaterals", "tetra": "Tetrahedra"},
    **{"hexahedron": "Hexahedra", "wedge": "Prisms", "pyramid": "Pyramids"},
}


def read_medit(path: Path, regions: str | None) -> Elements:
    """Read the elements, with their references as groups."""
    points, tables = _binary(path) if path.suffix.lower() == ".meshb" else _text(path)
    elements = Elements(in_space(points), [])
    choose_attribute(elements, {"medit:ref": np.zeros(1)}, regions)  # refuses any other name
    for keyword, rows in tables:
        if keyword not in _KINDS or _KINDS[keyword][1] != rows.shape[1] - 1:
            raise _unsupported(f"{keyword} of {rows.shape[1] - 1} nodes")
        rows = rows.astype(np.int64)
        block = vtk_block(_KINDS[keyword][0], rows[:, :-1] - 1)
        elements.blocks += tagged_blocks(block, rows[:, -1])
    return elements


def _text(path: Path) -> tuple[Floats, list[tuple[str, Floats]]]:
    """The nodes; and by keyword, a row for each element: its nodes from 1, and its reference."""
    text = re.sub("#.*", "", path.read_text("utf-8-sig", errors="replace"))
    words = re.split(r"\b([A-Z][a-z]\w+)", text)
    sections = list(zip(words[1::2], words[2::2], strict=True))
    dim, points, tables = int(dict(sections)["Dimension"]), np.zeros((0, 3)), []
    for keyword, data in sections:
        if keyword == "Vertices" or keyword in _KINDS or _OTHER_ELEMENTS.fullmatch(keyword):
            numbers = np.array(data.split(), dtype=float)
            if keyword == "Vertices":
                points = numbers[1:].reshape(int(numbers[0]), dim + 1)[:, :dim]
            elif numbers[0]:
                tables.append((keyword, numbers[1:].reshape(int(numbers[0]), -1)))
    return points, tables


def _binary(path: Path) -> tuple[Floats, list[tuple[str, Floats]]]:
    from meshio.medit import _medit

    with patch.object(_medit, "warn") as warn:  # its only sign of what it leaves out
        mesh = _medit.read(str(path))
    if skipped := _OTHER_ELEMENTS.search(str(warn.call_args_list)):
        raise _unsupported(f"binary {skipped[0]}")
    return mesh.points, [
        (_KEYWORDS_OF_MESHIO.get(cells.type, cells.type), np.column_stack([cells.data + 1, tags]))
        for cells, tags in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    ]


def _unsupported(kind: str) -> InputError:
    return InputError(
        f"It has Medit's {kind}, which are not supported. Save curved cells as .msh, and mesh "
        "with simplices, quadrilaterals or hexahedra alone."
    )
