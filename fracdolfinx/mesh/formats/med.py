"""Elements from the MED files of Salome and Code_Aster, which meshio reads."""

from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from fracdolfinx.mesh.formats.groups import add_node_set, add_set, choose_attribute, tagged_blocks
from fracdolfinx.mesh.formats.hdf5 import open_hdf5
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, in_space, vtk_block
from fracdolfinx.support.errors import InputError

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
# Complete second-order cells, which meshio's table lacks.
_MORE_TYPES = {"QU9": "quad9", "H27": "hexahedron27"}
# For each node of VTK's 27-node hexahedron, its place in MED's.
_HEX27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(path: Path, regions: str | None) -> Elements:
    """Read the one mesh of a file, with its groups, or with those that a field numbers."""
    from meshio.med import _med

    with (
        open_hdf5(path) as file,
        patch.dict(_med.med_to_meshio_type, _MORE_TYPES),
        patch.object(_med, "_read_families", _families),
    ):
        if len(meshes := file["ENS_MAA"]) != 1:
            raise InputError(f"It has {len(meshes)} meshes. Export the one that you mean alone.")
        names: list[str] = []
        meshes.visit(names.append)
        for *_, parent, kind in (name.split("/") for name in names if "/" in name):
            if parent == "MAI" and kind not in _med.med_to_meshio_type:
                raise InputError(
                    f"It has cells of MED's type {kind}, which are not supported. Mesh it with "
                    "simplices, quadrilaterals or hexahedra, of the first or the second order."
                )
        mesh = _med.read(str(path))
    elements, blocks = Elements(in_space(mesh.points), []), list(map(_block, mesh.cells))
    if regions is None:
        elements.blocks += [block for block in blocks if len(block.nodes)]
        _add_families(elements, blocks, mesh)
        return elements
    attributes = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    tags, start = choose_attribute(elements, attributes, regions), 0
    for block in blocks:
        rows = slice(start, start := start + len(block.nodes))
        elements.blocks += tagged_blocks(block, None if tags is None else tags[rows])
    return elements


def _families(listed: Any) -> dict[int, list[str]]:
    """The groups of each family that is in any. meshio fails on a family that is in none."""
    return {
        int(family.attrs["NUM"]): [
            name.tobytes().decode(errors="replace") for name in family["GRO/NOM"][()]
        ]
        for family in listed.values()
        if "GRO" in family
    }


def _block(cells: Any) -> ElementBlock:
    name = cells.type.rstrip("0123456789")
    nodes = cells.data[:, _HEX27] if cells.type == "hexahedron27" else cells.data
    return vtk_block(_SHAPES.get(name, name), nodes)


def _add_families(elements: Elements, blocks: list[ElementBlock], mesh: Any) -> None:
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
