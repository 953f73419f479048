"""Find the parts of a mesh that overlap, or that touch without being joined.

Only the outer facets are needed. A ray from a point leaves the mesh once more than it enters for
each cell that covers the point. So a ray from each facet tells how often its two sides are covered:
once within and never without, unless there is an overlap or a seam.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracdolfinx.mesh.geometry.cell_map import wedge
from fracdolfinx.mesh.geometry.cells import blocks, expand_ranges, number_rows, show
from fracdolfinx.mesh.reading.cleaning import CleanMesh
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# Facets coincide if they are closer than this share of their cell's height.
_TOUCHING = 1e-4
# Facets that meet at a larger angle form a corner, and not a curved surface.
_CORNER = np.radians(50)
# Numbers that no mesh favours, so that no ray runs along a facet or through an edge.
_GENERIC = np.sqrt([[2, 3, 5], [17, 7, 13], [11, 29, 19]])
_JOIN = (
    "in gmsh, add `BooleanFragments{ Surface{:}; Delete; }{}` (Volume in 3D) to the geometry, and "
    "mesh it again"
)


class _Boundary(NamedTuple):
    """Points, segments or triangles: nodes, outward unit normals, and their cells' heights."""

    nodes: Indices
    normals: Floats
    heights: Floats


def check_conformity(mesh: CleanMesh) -> list[str]:
    """Refuse an overlap, and return the warnings of seams and hanging nodes."""
    points, dim = mesh.points - mesh.points.mean(axis=0), mesh.cells.dim
    if points.shape[1] > dim:
        _, spread, axes = np.linalg.svd(points, full_matrices=False)
        if spread[dim:].max(initial=0) > 1e-9 * spread[0]:  # a curved surface has no inside
            return _coincident_nodes(mesh)
        points = points @ axes[:dim].T
    points = points @ np.linalg.qr(_GENERIC[:dim, :dim]).Q  # the rays run along the first axis
    with np.errstate(all="ignore"):
        boundary = _boundary(mesh, points)
        if not (boundary.heights > 1e-14 * np.abs(points).max()).all():
            return []  # flat cells are refused later, under their own name
        overlaps, seams, opposite = _faults(points, boundary)

    def place(facets: Indices) -> str:
        x = mesh.points[boundary.nodes[facets]]
        low, high, one = (
            show(p.round(9) + 0) for p in (x.min((0, 1)), x.max((0, 1)), x[0].mean(0))
        )
        return f"at {one}" + (f" and elsewhere between {low} and {high}" * (len(facets) > 1))

    if len(overlaps):
        raise InputError(
            f"Its parts overlap {place(overlaps)}, so some of the domain would count twice. Join "
            f"them: {_JOIN}."
        )
    if not len(seams):
        return _coincident_nodes(mesh)
    own, other = boundary.nodes[seams], boundary.nodes[opposite]
    shared = (own[:, :, None] == other[:, None]).any(axis=(1, 2))
    differ = (np.sort(points[own, 0]) != np.sort(points[other, 0])).any(axis=1)
    if (shared & differ).mean() > 0.5:
        return [
            f"The mesh has hanging nodes {place(seams)}: the cells on the two sides do not match, "
            "so a seam between them acts as a boundary. Unless a slit is meant, mesh the domain "
            "again with a conforming refinement."
        ]
    return [
        f"The mesh has a seam {place(seams)}: its parts touch but are not joined, so nothing "
        f"flows across. Unless a slit is meant, join them: {_JOIN}."
    ]


def _coincident_nodes(mesh: CleanMesh) -> list[str]:
    points = mesh.points[np.unique(mesh.outer_facets)]
    firsts, numbers = number_rows(points)
    if len(firsts) == len(points):
        return []
    where = show(points[firsts[np.bincount(numbers).argmax()]])
    return [
        f"The mesh has nodes that lie on others, as at {where}, so its parts are not joined "
        f"there. Unless a slit is meant, join them: {_JOIN}."
    ]


def _boundary(mesh: CleanMesh, points: Floats) -> _Boundary:
    nodes, centres = mesh.outer_facets, points[mesh.cells.vertices[mesh.outer_cells]].mean(axis=1)
    outward, halves = points[nodes].mean(axis=1) - centres, [nodes]
    if nodes.shape[1] == 4:
        halves = [nodes[:, [0, 1, 3]], nodes[:, [0, 3, 2]]]
    normals = np.array([_normals(points[half]) for half in halves])
    heights = np.sum(normals.mean(axis=0) * outward, axis=1)
    normals *= np.sign(heights)[:, None]
    heights = np.tile(np.abs(heights), len(halves))
    return _Boundary(np.vstack(halves), normals.reshape(len(heights), -1), heights)


def _normals(corners: Floats) -> Floats:
    if corners.shape[1] == 1:
        return np.ones((len(corners), 1))
    normals = wedge((corners[:, 1:] - corners[:, :1]).T)[::-1].T * [1, -1, 1][: corners.shape[1]]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _faults(points: Floats, boundary: _Boundary) -> tuple[Indices, Indices, Indices]:
    """The facets that lie in an overlap; those on a seam; and the facets across the seam."""
    nodes, normals, heights = boundary
    corners, (count, dim) = points[nodes], nodes.shape
    # A ray starts in each facet, and one near each node, where a corner may just enter a part.
    middles = _GENERIC[0, :dim] / _GENERIC[0, :dim].sum() @ corners
    owners, corner = np.divmod(np.unique(nodes, return_index=True)[1], dim)
    starts = np.vstack([middles, 0.99 * corners[owners, corner] + 0.01 * middles[owners]])
    owners = np.concatenate([np.arange(count), owners])
    sags = _sags(corners, boundary)
    within, (across, behind) = np.ones(len(starts)), np.full((2, len(starts)), -1)
    for rays, hits, distances in _crossings(starts, corners):
        own = owners[rays]
        gaps = distances * normals[own, 0]  # along the outward normal
        leaves = np.sign(normals[hits, 0] * normals[own, 0]) * (hits != own)
        touching = _TOUCHING * heights[own]
        within += np.bincount(rays, leaves * (gaps > -touching), len(starts))
        near = np.flatnonzero((leaves < 0) & (np.abs(gaps) < touching + sags[own] + sags[hits]))
        near = near[np.sum(normals[own[near]] * normals[hits[near]], axis=1) < -np.cos(_CORNER)]
        for found, side in ((across, 1), (behind, -1)):
            chosen = near[side * (gaps[near] + touching[near]) > 0]
            found[rays[chosen]] = hits[chosen]
    # A facet close behind belongs to a curved seam, unless it is the far side of a thin part.
    sliver = (behind >= 0) & (within == 2)
    across[sliver] = behind[sliver]
    seams = np.flatnonzero(across[:count] >= 0)
    return np.unique(owners[(within > 1) & ~sliver]), seams, across[seams]


def _sags(corners: Floats, boundary: _Boundary) -> Floats:
    """How far each facet may lie from the curved surface that it stands for.

    Two meshes of one curved seam overlap or gape by so much. A chord of length h that turns by θ
    from its neighbours lies hθ/8 from the arc.
    """
    count, dim = boundary.nodes.shape
    angles = np.zeros(count)
    if dim > 1:
        ends = np.sort([boundary.nodes, np.roll(boundary.nodes, dim - 2, axis=1)], axis=0)
        ridges = (ends[0] * (ends.max() + 1) + ends[1]).ravel()
        order = np.argsort(ridges)
        shared = np.flatnonzero(np.diff(ridges[order]) == 0)
        first, second = order[shared] // dim, order[shared + 1] // dim
        turns = np.linalg.norm(boundary.normals[first] - boundary.normals[second], axis=1)
        for facets in (first, second):
            np.maximum.at(angles, facets, turns * (turns < _CORNER))
    return angles * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1) / 5


def _crossings(starts: Floats, corners: Floats) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Lines along the first axis: which cross which facets, and how far from their starts."""
    starts, corners = starts.T.copy(), corners.T.copy()
    for rays, hits in _in_boxes(starts[1:], corners[1:].min(axis=1), corners[1:].max(axis=1)):
        x, *across = corners.take(hits, axis=2) - starts.take(rays, axis=1)[:, None]
        if len(across) == 2:
            (u, v), after, before = across, [1, 2, 0], [2, 0, 1]
            weights = u[after] * v[before] - u[before] * v[after]
        else:
            weights = across[0][::-1] * [[1], [-1]] if across else np.ones_like(x)
        weights /= weights.sum(axis=0)
        inside = np.flatnonzero(weights.min(axis=0) > 0)
        yield rays[inside], hits[inside], (weights * x).sum(axis=0)[inside]


def _in_boxes(points: Floats, low: Floats, high: Floats) -> Iterator[tuple[Indices, Indices]]:
    """Pairs of a point and a box that may hold it, in 0 to 2 dimensions, with the axis first.

    The points are sorted into strips of equal numbers, which suits any grading of the mesh.
    """
    count, padding = points.shape[1], ((2 - len(points), 0), (0, 0))
    ranks, firsts, ends = [], [], []
    for x, a, b in zip(*(np.pad(each, padding) for each in (points, low, high)), strict=True):
        order = np.argsort(x)
        ranks.append(np.argsort(order))
        firsts.append(np.searchsorted(x[order], a))
        ends.append(np.searchsorted(x[order], b, side="right"))
    width = int(np.mean(ends[0] - firsts[0]) / 2) + 1 if len(points) == 2 else count
    keys = ranks[0] // width * count + ranks[1]
    order = np.argsort(keys)
    keys = keys[order]
    boxes, strips = expand_ranges(firsts[0] // width, (ends[0] - 1) // width + 1)
    first, end = (np.searchsorted(keys, strips * count + r[boxes]) for r in (firsts[1], ends[1]))
    for block in blocks(len(boxes)):
        rows, places = expand_ranges(first[block], end[block])
        yield order[places], boxes[block][rows]
