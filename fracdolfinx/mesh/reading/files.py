"""Read a mesh from a file."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.mesh.formats.detection import read_elements
from fracdolfinx.mesh.partition import check_size
from fracdolfinx.mesh.reading.cleaning import CleanMesh, clean
from fracdolfinx.mesh.reading.conformity import check_conformity
from fracdolfinx.mesh.reading.distribute import distribute
from fracdolfinx.mesh.reading.subdivision import subdivided
from fracdolfinx.mesh.tags import FileMesh
from fracdolfinx.support.errors import InputError, whole_number

type FileName = str | os.PathLike[str]


def read(
    comm: MPI.Comm,
    path: FileName,
    *,
    subdivide: int = 1,
    regions: str | None = None,
    facets: FileName | Sequence[FileName] = (),
) -> FileMesh:
    """Read a mesh of gmsh, XDMF, VTK, Abaqus, Medit, MED, Exodus or legacy FEniCS. Collective.

    The cells are the elements of the highest dimension, tagged or not. A mesh in a plane
    z = constant becomes a 2D mesh, and one along the x axis a 1D mesh; a tilted or curved one keeps
    its coordinates. Rank 0 reads the file. Nothing in or beside it is ever run as a script. Parts
    that touch without being joined, and hanging nodes, get a warning.

    Args:
        comm: The ranks that share the mesh.
        path: The file.
        subdivide: Cut every edge into this many parts, for a convergence study. Groups are kept,
            and curved cells become straight ones with their vertices on the curve.
        regions: The cell attribute that numbers the regions, such as "MaterialIDs".
        facets: One or more further files, with tagged facets of the same mesh.

    Returns:
        DOLFINx's `MeshData`: the `mesh`, its tags, and its `physical_groups` by name.

    Raises:
        InputError: On every rank, if the file is missing, damaged, mixed or degenerate, or if its
            parts overlap.
    """
    parts = whole_number("subdivide", subdivide, 1, 10**9)
    files = [facets] if isinstance(facets, str | os.PathLike) else facets or ()
    if not isinstance(regions, str | None):
        raise InputError(f'regions must be a name such as "MaterialIDs", not {regions!r:.60}.')

    def source() -> CleanMesh:
        elements = read_elements(Path(path), regions, list(map(Path, files)))
        whole = clean(elements)
        elements.warnings += check_conformity(whole)
        if parts > 1:
            check_size(comm, len(whole.cells.nodes) * parts**elements.dim)
            whole = clean(subdivided(elements, parts))
        whole.warnings = elements.warnings
        return whole

    try:
        return distribute(comm, source)
    except InputError as error:
        raise InputError(f"Cannot read the mesh {path}. {error}") from None
