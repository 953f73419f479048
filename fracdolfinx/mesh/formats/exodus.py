"""Elements from an Exodus II file.

meshio's reader drops the blocks' numbers and the side sets, and needs the netCDF library. The file
is classic netCDF, which SciPy reads, or HDF5.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.mesh.formats.groups import (
    add_node_set,
    add_set,
    choose_attribute,
    sides,
    tagged_blocks,
)
from fracdolfinx.mesh.formats.hdf5 import open_hdf5
from fracdolfinx.mesh.geometry.cells import number_rows
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, in_space, vtk_block
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import InputError

_SHAPES = {
    "SPH": "point",
    "BAR": "interval",
    "BEA": "interval",
    "EDG": "interval",
    "TRU": "interval",
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WED": "prism",
    "PYR": "pyramid",
}
# For each side in Exodus's order, its place in Abaqus's.
_SIDE_ORDER = {"tetrahedron": [1, 2, 3, 0], "hexahedron": [2, 3, 4, 5, 0, 1]}
# For each node of VTK's 27-node hexahedron, its place in Exodus's.
_HEX27 = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
_NEEDED = re.compile("coord|connect|eb_|ss_|ns_|elem_ss|side_ss|node_ns|name_elem|vals_elem")


def read_exodus(path: Path, regions: str | None) -> Elements:
    """Read the element blocks as regions, and the side sets and node sets as boundaries."""
    data, types = _variables(path)
    axes = data["coord"] if "coord" in data else [data[k] for k in sorted(data) if k[:5] == "coord"]
    elements, blocks = Elements(in_space(np.transpose(axes)), []), {}
    for index, _, _ in _sets(data, "eb", "connect"):
        kind, nodes = types[f"connect{index}"].upper(), data[f"connect{index}"] - 1
        nodes = nodes[:, _HEX27] if nodes.shape[1] == 27 else nodes
        blocks[index] = vtk_block(_SHAPES.get(kind[:3], kind), nodes)
    if regions is None:
        for index, name, number in _sets(data, "eb", "connect"):
            add_set(elements, name, [blocks[index]], number)
    else:
        for index, block in blocks.items():
            stored = enumerate(_names(data, "name_elem_var"), start=1)
            keys = {name: f"vals_elem_var{k}eb{index}" for k, name in stored}
            attributes = {name: data[key][0] for name, key in keys.items() if key in data}
            elements.blocks += tagged_blocks(block, choose_attribute(elements, attributes, regions))
    kinds = {index: types[f"connect{index}"].upper() for index in blocks}
    for index, name, number in _sets(data, "ss", "elem_ss"):
        cells, numbers = data[f"elem_ss{index}"] - 1, data[f"side_ss{index}"] - 1
        add_set(elements, name, list(_sides(blocks, kinds, cells, numbers, len(axes))), number)
    for index, name, number in _sets(data, "ns", "node_ns"):
        add_node_set(elements, name, data[f"node_ns{index}"] - 1, number)
    return elements


def _sides(
    blocks: dict[int, ElementBlock],
    kinds: dict[int, str],
    cells: Indices,
    numbers: Indices,
    gdim: int,
) -> Iterator[ElementBlock]:
    """The facets of a side set, from its cells and the numbers of their sides, both from 0."""
    start = 0
    for index, block in blocks.items():
        own = (cells >= start) & (cells < start + len(block.nodes))
        rows, local = cells[own] - start, numbers[own]
        if own.any() and _counts_faces(block, kinds[index], rows, local, gdim):
            rows, local = rows[local >= 2], local[local >= 2] - 2
        if len(rows):
            yield sides(block, rows, np.array(_SIDE_ORDER.get(block.shape, range(4)))[local])
        start += len(block.nodes)


def _counts_faces(
    block: ElementBlock, kind: str, rows: Indices, numbers: Indices, gdim: int
) -> bool:
    """Whether the first two sides of these cells are their faces, and the edges follow."""
    if block.dim != 2 or kind.startswith("QUAD"):
        return False
    if numbers.max() >= block.vertices.shape[1]:
        return True
    if gdim == 2 or "SHELL" in kind:
        return gdim == 3
    # The standard makes a TRI in space a shell, but libMesh numbers it as in the plane. Only
    # with the writer's own numbering do the sides lie on the border.
    cells, side = np.divmod(np.arange(3 * len(block.nodes)), 3)
    _, edges = number_rows(np.sort(sides(block, cells, side).nodes, axis=1))
    return bool((np.bincount(edges)[edges[3 * rows + numbers]] > 1).any())


def _sets(data: dict[str, Any], kind: str, prefix: str) -> Iterator[tuple[int, str, int]]:
    """The place in the file, the name and the number of each block or set that has members."""
    names, numbers = _names(data, f"{kind}_names"), data.get(f"{kind}_prop1", np.zeros(0))
    for index in sorted(int(key[len(prefix) :]) for key in data if key.startswith(prefix)):
        name = names[index - 1] if index <= len(names) else ""
        yield index, name, int(numbers[index - 1]) if index <= len(numbers) else index


def _names(data: dict[str, Any], key: str) -> list[str]:
    rows = data.get(key, np.zeros(0))
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _variables(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block."""
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"CDF\x05":
        raise InputError("It is in netCDF's CDF-5 format. Convert it with `nccopy -k netCDF-4`.")
    if signature.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as file:
            found = {k: (v.data, getattr(v, "elem_type", "")) for k, v in file.variables.items()}
    else:
        with open_hdf5(path) as file:
            keys = filter(_NEEDED.match, file)
            found = {key: (file[key][()], file[key].attrs.get("elem_type", "")) for key in keys}
    return (
        {key: values for key, (values, _) in found.items()},
        {
            key: kind.decode() if isinstance(kind, bytes) else kind
            for key, (_, kind) in found.items()
        },
    )
