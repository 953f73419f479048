"""Simplices inside reference cells, and the two ways to divide them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap, spanned_volume
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.mesh.geometry.kuhn import freudenthal_simplices, simplices_of
from fracdolfinx.support.arrays import Floats, Indices, Mask

_BLOCK = 8192


@dataclass(frozen=True)
class Pieces:
    """One simplex in each of `cells`.

    Attributes:
        cells: Local cells, which may repeat.
        corners: In reference coordinates: (dim + 1, tdim) if shared, otherwise (n, dim + 1, tdim).
        facet: The number of the facet on which the pieces lie, if they do.
    """

    cells: Indices
    corners: Floats
    facet: int | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, keep: Mask | Indices | list[int] | slice) -> "Pieces":
        corners = self.corners if self.corners.ndim == 2 else self.corners[keep]
        return Pieces(self.cells[keep], corners, self.facet)

    @property
    def dim(self) -> int:
        return self.corners.shape[-2] - 1

    @cached_property
    def own_corners(self) -> Floats:
        return np.broadcast_to(self.corners, (len(self), *self.corners.shape[-2:]))

    @cached_property
    def reference_volumes(self) -> Floats:
        """Relative to the unit simplex, of shape (n, 1) or (1, 1)."""
        return spanned_volume(self._edges)

    @property
    def _edges(self) -> Floats:
        edges = self.corners[..., 1:, :] - self.corners[..., :1, :]
        return (edges[None] if edges.ndim == 2 else edges).T[..., None]

    def at(self, barycentric: Floats) -> Floats:
        """Reference points from barycentric coordinates."""
        if self.corners.ndim == 2:
            return barycentric @ self.corners
        # One large product is far faster than many small ones.
        return np.tensordot(self.corners.transpose(2, 0, 1), barycentric.T, 1).transpose(1, 2, 0)

    def volumes(self, cell_map: CellMap, points: Floats) -> Floats:
        """The physical volume element at reference points, relative to the unit simplex."""
        jacobians = cell_map.jacobians(self.cells, points)
        if self.facet is None:
            return spanned_volume(jacobians) * self.reference_volumes
        return spanned_volume((jacobians[:, :, None] * self._edges).sum(axis=1))

    def subdivided(self, levels: int = 1) -> "Pieces":
        """Each piece as 2^dim equal ones, `levels` times over."""
        if not levels:
            return self
        children = freudenthal_simplices(self.dim, 2) / 2
        corners = (children @ self.own_corners[:, None]).reshape(-1, *self.corners.shape[-2:])
        cells = np.repeat(self.cells, len(children))
        return Pieces(cells, corners, self.facet).subdivided(levels - 1)

    def cut(self, crossings: Floats) -> tuple["Pieces", Indices]:
        """Divide the pieces along the plane through some of their edges.

        Args:
            crossings: For each piece and each of its `edges`, how far along the plane crosses it,
                from 0 to 1, or NaN.

        Returns:
            The parts, and the piece that each came from.
        """
        corners, parents = self.own_corners.copy(), np.arange(len(self))
        intact = np.ones(corners.shape[:2], dtype=bool)
        # Split at one crossing after another. A new corner lies in the plane, so no edge of it
        # is ever crossed.
        for edge, (i, j) in enumerate(edges(self.dim)):
            along = crossings[parents, edge]
            split = np.flatnonzero(intact[:, i] & intact[:, j] & ~np.isnan(along))
            twins, twins_intact = corners[split], intact[split]
            crossing = twins[:, i] + along[split, None] * (twins[:, j] - twins[:, i])
            corners[split, i] = twins[:, j] = crossing
            intact[split, i] = twins_intact[:, j] = False
            corners, intact = np.vstack([corners, twins]), np.vstack([intact, twins_intact])
            parents = np.concatenate([parents, parents[split]])
        return replace(self, cells=self.cells[parents], corners=corners), parents


def edges(dim: int) -> list[tuple[int, int]]:
    """The pairs of corners of a simplex."""
    return list(itertools.combinations(range(dim + 1), 2))


def joined(parts: list[Pieces]) -> list[Pieces]:
    """The same pieces in as few objects as their facets allow."""
    groups: dict[int | None, list[Pieces]] = {}
    for part in filter(len, parts):
        groups.setdefault(part.facet, []).append(part)
    return [
        Pieces(
            np.hstack([p.cells for p in group]), np.vstack([p.own_corners for p in group]), facet
        )
        for facet, group in groups.items()
    ]


def whole_cells(mesh: Mesh) -> list[Pieces]:
    """Pieces that tile this rank's own cells."""
    cells, corners = np.arange(owned_cells(mesh)), basix.geometry(mesh.basix_cell())
    return [Pieces(cells, simplex) for simplex in corners[simplices_of(*corners.shape)]]


def whole_facets(mesh: Mesh, cells: Indices, facets: Indices) -> list[Pieces]:
    """Pieces that tile some facets, each given by a cell and its number in that cell."""
    dim, corners = mesh.topology.dim - 1, basix.geometry(mesh.basix_cell())
    return [
        Pieces(cells[facets == facet], simplex, facet)
        for facet, vertices in enumerate(basix.topology(mesh.basix_cell())[dim])
        for simplex in corners[vertices][simplices_of(len(vertices), dim)]
    ]


def in_blocks(pieces: Iterable[Pieces]) -> Iterator[Pieces]:
    """The pieces in blocks that keep the arrays in the processor's cache."""
    return (part[at : at + _BLOCK] for part in pieces for at in range(0, len(part), _BLOCK))
