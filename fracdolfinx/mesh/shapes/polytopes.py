"""gmsh's unstructured meshes of polygons and convex polyhedra."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdolfinx.mesh.formats.msh import call_gmsh
from fracdolfinx.mesh.geometry.cells import number_rows, show
from fracdolfinx.mesh.partition import check_size
from fracdolfinx.mesh.reading.cleaning import CleanMesh, clean
from fracdolfinx.mesh.reading.distribute import distribute
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, whole_number

_MOST_VERTICES = 2_000
_FLAT = 1e-9


def polygon(comm: MPI.Comm, vertices: ArrayLike, cells: int) -> Mesh:
    """An unstructured mesh of a polygon, convex or not, the same on any number of ranks.

    Args:
        comm: The ranks that share the mesh.
        vertices: The corners (x, y), in turn around the polygon.
        cells: About how many edges span the longest side of its bounding box.
    """
    return polytope(comm, checked_corners(vertices, 2), cells)


def polyhedron(comm: MPI.Comm, vertices: ArrayLike, cells: int) -> Mesh:
    """Like `polygon`, for the convex polyhedron with the corners (x, y, z), in any order."""
    return polytope(comm, checked_corners(vertices, 3), cells)


def checked_corners(vertices: ArrayLike, dim: int) -> Floats:
    try:
        corners = np.array(vertices, dtype=float)
    except (TypeError, ValueError, OverflowError):
        corners = np.empty(0)
    if corners.shape[1:] != (dim,) or not (np.abs(corners) < 1e100).all():
        example = np.eye(dim + 1, dim, -1, dtype=int).tolist()
        raise InputError(f"Give the vertices as rows of {dim} finite numbers, as in {example}.")
    if len(corners) > 1 and (corners[0] == corners[-1]).all():  # written as a closed path
        corners = corners[:-1]
    if not dim < len(corners) <= _MOST_VERTICES:
        raise InputError(f"Give {dim + 1} to {_MOST_VERTICES:,} vertices, not {len(corners)}.")
    firsts, numbers = number_rows(corners)
    if len(firsts) < len(corners):
        repeated = corners[firsts[np.bincount(numbers).argmax()]]
        raise InputError(f"The vertex {show(repeated)} is given twice; give each once.")
    spread = np.linalg.svdvals(corners - corners.mean(axis=0))
    if spread[-1] <= 1e3 * _FLAT * spread[0]:
        raise InputError(
            f"The vertices lie in one {'line' if dim == 2 else 'plane'}; move one off it."
        )
    return corners


def polytope(
    comm: MPI.Comm, corners: Floats, cells: int, borders: Sequence[Sequence[float]] = ()
) -> Mesh:
    """A polygon or a polyhedron, with facets on the `borders` that are given for each axis."""
    n, dim = whole_number("cells", cells, 1, 10**12), corners.shape[1]
    # gmsh's tolerances are absolute, so it meshes a copy of size 1.
    low, extent = corners.min(axis=0), np.ptp(corners, axis=0).max()
    unit = (corners - low) / extent
    check_size(comm, np.prod(np.ptp(unit, axis=0) * n + 1) * (2 if dim == 2 else 5))

    def generate() -> CleanMesh:
        in_space = np.pad(unit, ((0, 0), (0, 3 - dim))).tolist()
        faces = (_outline if dim == 2 else _hull)(unit)
        cuts = [((np.array(b) - a) / extent).tolist() for a, b in zip(low, borders, strict=False)]
        elements = call_gmsh("generate", vertices=in_space, faces=faces, size=1 / n, cuts=cuts)
        elements.points[:, :dim] = low + extent * elements.points[:, :dim]
        return clean(elements)

    return distribute(comm, generate).mesh


def _outline(corners: Floats) -> list[list[int]]:
    """The polygon's one face, once it is known not to touch itself."""
    start = corners[:, 0] + 1j * corners[:, 1]
    side = np.roll(start, -1) - start
    # Both ends of every side, in the frame in which side i runs from 0 to 1.
    a = (start - start[:, None]) / side[:, None]
    b = np.roll(a, -1, axis=1)
    apart = (np.minimum(a.imag, b.imag) > _FLAT) | (np.maximum(a.imag, b.imag) < -_FLAT)
    apart |= (np.minimum(a.real, b.real) > 1 + _FLAT) | (np.maximum(a.real, b.real) < -_FLAT)
    steps = np.subtract.outer(*[np.arange(len(start))] * 2) % len(start)
    touching = np.argwhere(~(apart | apart.T) & (steps > 1) & (steps < len(start) - 1))
    if touching.size:
        first, second = touching[0] + 1
        raise InputError(
            f"Sides {first} and {second} of the polygon cross or touch. List its vertices in turn "
            "around it."
        )
    return [list(range(len(corners)))]


def _hull(corners: Floats) -> list[list[int]]:
    """The plane faces of the convex hull, each with its vertices in turn."""
    from scipy.spatial import ConvexHull

    hull = ConvexHull(corners)
    heights = hull.equations[:, :3] @ corners.T + hull.equations[:, 3:]
    if (inside := np.flatnonzero(heights.max(axis=0) < -_FLAT)).size:
        raise InputError(
            f"Vertex {inside[0] + 1} lies inside the others, so the polyhedron is not convex. "
            "Leave it out, or mesh the shape in gmsh and read the file."
        )
    faces = {}
    for plane, height in zip(hull.equations, heights, strict=True):
        members = hull.vertices[np.abs(height[hull.vertices]) < _FLAT]
        spokes = corners[members] - corners[members].mean(axis=0)
        angles = np.arctan2(spokes @ np.cross(plane[:3], spokes[0]), spokes @ spokes[0])
        faces[tuple(members)] = members[np.argsort(angles)].tolist()
    return [faces[members] for members in sorted(faces)]
