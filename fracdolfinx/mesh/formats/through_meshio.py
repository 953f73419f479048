"""Elements from VTK, Medit and MED files, which meshio reads."""

import contextlib
import importlib
import io
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.mesh.formats.groups import add_node_set, add_set, choose_attribute, tagged_blocks
from fracdolfinx.mesh.reading.elements import Block, Elements, in_space, vtk_block
from fracdolfinx.support.errors import InputError

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}


def read_with_meshio(kind: str, path: Path, regions: str | None) -> Elements:
    """Read a file with meshio's module of that `kind`."""
    # `meshio.read` would end the process on a bad file, and its readers print what they skip.
    with contextlib.redirect_stderr(io.StringIO()) as remarks:
        mesh = importlib.import_module(f"meshio.{kind}").read(str(path))
    if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", remarks.getvalue()):
        raise InputError(
            f"It has cells of VTK's type {skipped[1]}, which are not supported. Save it with "
            "simplices, quadrilaterals or hexahedra."
        )
    elements, blocks = Elements(in_space(mesh.points), []), list(map(_block, mesh.cells))
    if kind == "med" and regions is None:
        elements.blocks += [block for block in blocks if len(block.nodes)]
        _add_families(elements, blocks, mesh)
        return elements
    attributes = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    tags, start = choose_attribute(elements, attributes, regions), 0
    for block in blocks:
        rows = slice(start, start := start + len(block.nodes))
        elements.blocks += tagged_blocks(block, None if tags is None else tags[rows])
    return elements


def _block(cells: Any) -> Block:
    if cells.type == "pixel":  # a quadrilateral with its nodes in DOLFINx's order
        return Block("quadrilateral", cells.data.astype(np.int64))
    name = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    return vtk_block(_SHAPES.get(name, name), cells.data)


def _add_families(elements: Elements, blocks: list[Block], mesh: Any) -> None:
    """In MED each element and each node is in one family, and a family is in any named groups."""

    def by_name(families: dict[int, list[str]]) -> dict[str, list[int]]:
        groups = defaultdict(list)
        for family, names in sorted(families.items(), key=lambda item: abs(item[0])):
            for name in names:
                groups[name.strip("\0 ")].append(family)
        return groups

    tags = mesh.cell_data.get("cell_tags", [])
    for name, families in by_name(mesh.cell_tags).items():
        pairs = zip(blocks, tags, strict=False)
        add_set(elements, name, [b._replace(nodes=b.nodes[np.isin(t, families)]) for b, t in pairs])
    if not mesh.cell_tags:
        for block, numbers in zip(blocks, tags, strict=False):
            elements.blocks += tagged_blocks(block, numbers)
    for name, families in by_name(mesh.point_tags).items():
        nodes = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), families))
        add_node_set(elements, name, nodes)
