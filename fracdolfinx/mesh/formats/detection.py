"""Tell the format of a mesh file, and read it with any further files of facets."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fracdolfinx.mesh.formats.abaqus import included_files, read_abaqus
from fracdolfinx.mesh.formats.dolfin import marker_files, read_dolfin
from fracdolfinx.mesh.formats.exodus import read_exodus
from fracdolfinx.mesh.formats.groups import add_set
from fracdolfinx.mesh.formats.med import read_med
from fracdolfinx.mesh.formats.medit import read_medit
from fracdolfinx.mesh.formats.msh import read_msh
from fracdolfinx.mesh.formats.vtk import read_vtk
from fracdolfinx.mesh.formats.xdmf import read_xdmf, xdmf_data_files
from fracdolfinx.mesh.geometry.cells import show
from fracdolfinx.mesh.reading.elements import Elements
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, SolveError, suggest

# A file's first bytes decide where they can, and otherwise its suffix.
_SIGNATURES = {
    "msh": rb"\$MeshFormat",
    "vtu": rb"(?s)<.*<VTKFile|<VTKFile",
    "dolfin": rb"(?s)<.*<dolfin|<dolfin|\x1f\x8b",
    "xdmf": rb"<",
    "vtk": rb"# vtk",
    "exodus": rb"CDF[\x01-\x05]",
}
_SUFFIXES = {
    **{f".{kind}": kind for kind in ("msh", "xdmf", "vtu", "vtk", "med")},
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus"),
    **{".inp": "abaqus", ".mesh": "medit", ".meshb": "medit", ".xml": "dolfin"},
}

_SAME_NODE = 1e-3  # a node of another file is ours if it is so much nearer to it than to the next


def read_elements(path: Path, regions: str | None, facets: Sequence[Path]) -> Elements:
    """The elements of a mesh file, with the groups of the files of `facets`."""
    markers = [file for file in facets if _format(file) == "dolfin" == _format(path)]
    elements = _read(path, regions, markers)
    for file in (file for file in facets if file not in markers):
        try:
            _add_facets(elements, file, named=len(facets) > 1)
        except InputError as error:
            raise InputError(f"Its facets in {file} cannot be used. {error}") from None
    return elements


def mesh_files(path: Path, regions: str | None = None, facets: Sequence[Path] = ()) -> list[Path]:
    """The files whose contents make up a readable mesh."""
    kind, others = _format(path), []
    if kind == "dolfin":
        others = marker_files(path, regions, facets)
    elif kind in ("xdmf", "abaqus"):
        others = xdmf_data_files(path) if kind == "xdmf" else included_files(path)
    return [path, *others, *(part for file in facets for part in mesh_files(file))]


def _format(path: Path) -> str:
    try:
        if not path.is_file():
            beside = [p.name for p in path.parent.glob("*") if p.suffix in _SUFFIXES]
            remedy = suggest(path.name, sorted(beside)) if beside else "Check its name and folder."
            raise InputError(f"There is no such file as {path.name}. {remedy}")
        with path.open("rb") as file:
            start = file.read(1024).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    except OSError as error:
        raise InputError(f"{error.strerror}. Check its name and permissions.") from None
    known = (kind for kind, signature in _SIGNATURES.items() if re.match(signature, start))
    return next(known, _SUFFIXES.get(path.suffix.lower(), "msh"))


def _read(path: Path, regions: str | None = None, markers: Sequence[Path] = ()) -> Elements:
    kind = _format(path)
    if regions is not None and kind in ("msh", "abaqus"):
        raise InputError("It names its own regions, and has no attributes. Leave `regions` out.")
    try:
        match kind:
            case "msh":
                return read_msh(path)
            case "abaqus":
                elements = read_abaqus(path)
            case "xdmf":
                elements = read_xdmf(path, regions)
            case "exodus":
                elements = read_exodus(path, regions)
            case "dolfin":
                elements = read_dolfin(path, regions, markers)
            case "med":
                elements = read_med(path, regions)
            case "medit":
                elements = read_medit(path, regions)
            case _:
                elements = read_vtk(path, regions, is_xml=kind == "vtu")
    except (InputError, SolveError, MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = f" ({error!s:.200})" if str(error) else ""
        beside = ", close it, and keep its .h5 file beside it" if kind == "xdmf" else ""
        raise InputError(
            f"It is damaged, cut short or still being written{cause}. Save it again{beside}."
        ) from None
    count = len(elements.points) or np.inf  # a file of facets may use the mesh's nodes
    if any(block.nodes.min() < 0 or block.nodes.max() >= count for block in elements.blocks):
        raise InputError("An element names a node that is not there. Save the mesh again.")
    return elements


def _add_facets(elements: Elements, path: Path, *, named: bool) -> None:
    """Add a file's groups. If it has none, or is to be `named`, all of it is a group as well."""
    other = _read(path)
    if not (blocks := [block for block in other.blocks if block.dim < elements.dim]):
        raise InputError("It has no elements of a lower dimension than the cells. Give the other.")
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    numbers = np.zeros(used[-1] + 1, dtype=np.int64)
    numbers[used] = _same_nodes(elements.points, other.points, used)
    blocks = [block._replace(nodes=numbers[block.nodes]) for block in blocks]
    elements.blocks += blocks
    elements.names |= {key: name for key, name in other.names.items() if key[0] < elements.dim}
    elements.warnings += other.warnings
    if named or not any(block.groups for block in blocks):
        add_set(elements, path.stem, blocks)


def _same_nodes(points: Floats, others: Floats, used: Indices) -> Indices:
    """Which of the mesh's points are the `used` ones of another file."""
    axes = np.ptp(points, axis=0) > 0  # one file may have dropped a constant z
    if used[-1] < len(points) and (
        not len(others) or np.array_equal(points[used][:, axes], others[used][:, axes])
    ):
        return used
    if not len(others):
        raise InputError("It names nodes that the mesh lacks. Save both from the same mesh.")
    from scipy.spatial import KDTree

    distances, nearest = KDTree(points[:, axes]).query(others[used][:, axes], k=2)
    if (missing := distances[:, 0] >= _SAME_NODE * distances[:, 1]).any():
        raise InputError(
            f"Its node at {show(others[used[missing][0]])} is not one node of the mesh. Save both "
            "from the same mesh."
        )
    return nearest[:, 0]
