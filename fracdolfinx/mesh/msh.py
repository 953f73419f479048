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
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from fracdolfinx.mesh.elements import Block, Elements, element_order
from fracdolfinx.mesh.tags import KINDS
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
            "It is neither XDMF nor a gmsh mesh, which starts with $MeshFormat. Scripts are never "
            "run: mesh a .geo file first, with `gmsh -3 part.geo`, and give the .msh file."
        )
    data = data[header.start(1) :]
    if header[3] == b"0":
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"$EndElements" not in data:
        raise InputError("It is cut short, or has no elements. Copy it again, or mesh it again.")
    with tempfile.TemporaryDirectory() as folder:
        # gmsh runs as a script what does not start like a mesh, and any .opt file beside it.
        # This copy starts right and stands alone.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_NAMES.sub(_as_utf8, data, count=1))
        del data
        return call_gmsh("read", path=str(copy), by_element=header[2] == b"2")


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
    for name, nodes, groups in blocks:
        shape = _SHAPES.get(name, name)
        element_order(shape, nodes.shape[1])
        if not np.isin(nodes, tags).all():
            raise InputError("An element names a node that is not there. Save the mesh again.")
        order = cell_perm_array(CellType[shape], nodes.shape[1])
        elements.blocks.append(Block(shape, np.searchsorted(tags, nodes)[:, order], groups))
    meshed = max((block.dim for block in elements.blocks), default=0)
    if 0 < meshed < dim:
        elements.doubts.append(
            f"The mesh file's geometry has {KINDS[dim]}, but only its {KINDS[meshed]} have cells, "
            f"so the domain is {meshed}D. If that is not meant, give the {KINDS[dim]} a physical "
            f"group and mesh with `gmsh -{dim}`."
        )
    return elements
