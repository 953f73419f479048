"""Elements from gmsh: out of a .msh file, or freshly meshed."""

import codecs
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, lagrange_element, node_indices
from fracdolfinx.mesh.tags import KINDS
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, SolveError

_HEADER = re.compile(
    rb"\s*(?:\$Comments\b.*?\$EndComments\s*)?(\$MeshFormat\s+(\d)\S*\s+([01])\s)", re.S
)
_NAMES = re.compile(rb"\$PhysicalNames\b.*?\$EndPhysicalNames", re.S)
_SHAPES = {"line": "interval"}


def read_msh(path: Path) -> Elements:
    """Read a gmsh mesh file of format 2 or 4, text or binary."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    if not (header := _HEADER.match(data)):
        raise InputError(
            "It is neither XDMF nor a gmsh mesh, which starts with $MeshFormat, nor a .vtu, .vtk, "
            ".inp, .mesh, .med, .exo or FEniCS .xml file. Scripts are never run: mesh a .geo file "
            "first, with `gmsh -3 part.geo`, and give the .msh file."
        )
    data = data[header.start(1) :]
    if header[3] == b"0":
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"$EndElements" not in data:
        raise InputError("It is cut short, or has no elements. Copy it again, or mesh it again.")
    periodic = re.search(rb"\n\$Periodic\s+(?!0\s|\0{8})", data) is not None
    with tempfile.TemporaryDirectory() as folder:
        # gmsh runs as a script what does not start like a mesh, and any .opt file beside it.
        # This copy starts right and stands alone.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_NAMES.sub(_as_utf8, data, count=1))
        del data
        elements = call_gmsh("read", path=str(copy), by_element=header[2] == b"2")
    if periodic:
        elements.warnings.append(
            "The mesh file has a $Periodic section, which is not read: its paired sides are "
            'ordinary boundaries, unless the case joins them, as in periodic = ["x"].'
        )
    return elements


def _as_utf8(names: re.Match[bytes]) -> bytes:
    try:
        return names[0].decode().encode()
    except UnicodeDecodeError:
        return names[0].decode("cp1252", errors="replace").encode()


def call_gmsh(task: str, **arguments: Any) -> Elements:
    """Run `read` or `generate` of gmsh_process.py."""
    with tempfile.TemporaryDirectory() as folder:
        job, result = Path(folder, "job"), Path(folder, "result")
        job.write_bytes(pickle.dumps((task, arguments)))
        script = Path(__file__).with_name("gmsh_process.py")
        process = subprocess.run(
            [sys.executable, "-P", script, job, result],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if not result.exists():
            cause = process.stderr.strip().rpartition("\n")[2]
            raise SolveError(
                f"gmsh does not start: {cause}. Install it with pip, and the system libraries "
                "that it loads; Debian's package gmsh brings them all."
            )
        crash = {"error": "it crashed, or ran out of memory"}
        answer = crash if process.returncode else pickle.loads(result.read_bytes())
    if "error" in answer:
        cause = answer["error"].replace(f"'{arguments.get('path')}'", "it")[:200]
        remedy = "The file is damaged; save it again" if task == "read" else "Check the vertices"
        raise InputError(f"gmsh failed ({cause or 'no reason given'}). {remedy}.")
    return _elements(**answer)


def _elements(tags: Any, points: Any, blocks: Any, names: Any, dim: int) -> Elements:
    by_tag = np.argsort(tags)
    tags = tags[by_tag]
    elements = Elements(points.reshape(-1, 3)[by_tag], [], names)
    for name, nodes, reference, groups in blocks:
        shape = _SHAPES.get(name, name)
        order = _node_order(shape, reference.reshape(nodes.shape[1], -1))
        elements.blocks.append(ElementBlock(shape, node_indices(tags, nodes)[:, order], groups))
    if 0 < (meshed := elements.dim) < dim:
        elements.warnings.append(
            f"The mesh file's geometry has {KINDS[dim]}, but only its {KINDS[meshed]} have cells, "
            f"so the domain is {meshed}D. If that is not meant, give the {KINDS[dim]} a physical "
            f"group and mesh with `gmsh -{dim}`."
        )
    return elements


def _node_order(shape: str, reference: Floats) -> Indices:
    """For each of DOLFINx's nodes, gmsh's at the same place of the reference cell.

    DOLFINx's own table lacks the hexahedra of the third order.
    """
    if shape == "point":
        return np.zeros(1, dtype=int)
    places = lagrange_element(shape, len(reference)).points
    unit = (reference - reference.min()) / np.ptp(reference)
    return np.abs(places[:, None] - unit).sum(axis=2).argmin(axis=1)
