"""Mesh files, told apart by their contents."""

import os
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.mesh.distribute import distribute
from fracdolfinx.mesh.elements import Elements
from fracdolfinx.mesh.msh import read_msh
from fracdolfinx.mesh.partition import check_size
from fracdolfinx.mesh.subdivision import subdivided
from fracdolfinx.mesh.tags import FileMesh
from fracdolfinx.mesh.xdmf import read_xdmf, xdmf_data_files
from fracdolfinx.support.errors import InputError, suggest, whole_number


def read(comm: MPI.Comm, path: str | os.PathLike[str], *, subdivide: int = 1) -> FileMesh:
    """Read a gmsh mesh (format 2.2 or 4.1, text or binary) or an XDMF file. Collective.

    The cells are the elements of the highest dimension, tagged or not. A mesh in a plane
    z = constant becomes a 2D mesh, and one along the x axis a 1D mesh; a tilted or curved one keeps
    its coordinates. Rank 0 reads the file. Nothing in or beside it is ever run as a script.

    Args:
        comm: The ranks that share the mesh.
        path: The file.
        subdivide: Cut every edge into this many parts, for a convergence study. Groups are kept,
            and curved cells become straight ones with their vertices on the curve.

    Returns:
        DOLFINx's `MeshData`: the `mesh`, its tags, and its `physical_groups` by name.

    Raises:
        InputError: On every rank, if the file is missing, damaged, mixed or degenerate.
    """
    parts = whole_number("subdivide", subdivide, 1, 10**9)

    def source() -> Elements:
        elements = _elements(Path(path))
        if parts == 1 or not elements.blocks:
            return elements
        check_size(comm, sum(len(block.nodes) * parts**block.dim for block in elements.blocks))
        return subdivided(elements, parts)

    try:
        return distribute(comm, source)
    except InputError as error:
        raise InputError(f"Cannot read the mesh {path}. {error}") from None


def mesh_files(path: Path) -> list[Path]:
    """The files whose contents make up a readable mesh."""
    return [path, *xdmf_data_files(path)] if _is_xdmf(path) else [path]


def _elements(path: Path) -> Elements:
    try:
        if not path.is_file():
            beside = [p.name for p in path.parent.glob("*") if p.suffix in (".msh", ".xdmf")]
            remedy = suggest(path.name, sorted(beside)) if beside else "Check its name and folder."
            raise InputError(f"There is no such file. {remedy}")
        return read_xdmf(path) if _is_xdmf(path) else read_msh(path)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check its name and permissions.") from None


def _is_xdmf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(1024).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
