"""Evaluate a function where its mesh's partition does not put it."""

import basix
import numpy as np
from dolfinx import fem

from fracdolfinx.mesh.cells import owned_cells, show
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.sampling import Piecewise, Sample

# Two meshes of a curved domain differ near its boundary, by far less than this share of a cell.
_REACH = 0.75


class LocalCopy:
    """This rank's copy of a scalar function, on the cells that meet the box of some points.

    Making it is collective on the function's communicator; using it is not.
    """

    def __init__(self, u: fem.Function, points: Floats) -> None:
        from scipy.spatial import KDTree

        mesh = u.function_space.mesh
        own, self._cell = owned_cells(mesh), mesh.basix_cell()
        geometry, function = Piecewise.geometry(mesh), Piecewise.of(u)
        nodes = geometry.values[geometry.dofs[:own]]
        values = function.values[function.dofs[:own]]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = _REACH * np.linalg.norm(high - low, axis=1, keepdims=True)
        box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        wanted = (
            ((low - margin <= top) & (high + margin >= bottom)).all(axis=1)
            for bottom, top in mesh.comm.allgather(box)
        )
        parcels = mesh.comm.alltoall([(nodes[cells], values[cells]) for cells in wanted])
        nodes, values = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
        self._geometry = _unshared(geometry, nodes)
        self._function = _unshared(function, values)
        centres = nodes.mean(axis=1)
        self._radius = np.linalg.norm(nodes - centres[:, None], axis=2).max(initial=0)
        self._tree = KDTree(centres, balanced_tree=False)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """Values (n, q) and gradient (gdim, n, q) at x (gdim, n, q), whose rows lie close."""
        # Where the meshes are nested, the cell of a row's centre holds the whole row.
        cells = self._find(x.mean(axis=2))[0]
        reference = self._pull_back(cells, x)
        strays = self._depth(reference) < -1e-12
        values, gradient = Sample(self._geometry, cells, reference).of(self._function)
        if strays.any():
            cells, reference = self._find(x[:, strays])
            own = Sample(self._geometry, cells, reference[:, None]).of(self._function)
            gradient = np.broadcast_to(gradient, x.shape).copy()
            values[strays], gradient[:, strays] = own[0][:, 0], own[1][..., 0]
        return values, gradient

    def _find(self, x: Floats) -> tuple[Indices, Floats]:
        """For x (gdim, n), the cell that holds each point or comes nearest to, and where."""
        count = x.shape[1]
        cells, depths = np.zeros(count, dtype=int), np.full(count, -np.inf)
        reference = np.zeros((count, basix.geometry(self._cell).shape[1]))
        open_, tried = np.arange(count), 0
        while open_.size and tried < self._tree.n:
            ranks = range(tried + 1, min(4 * tried + 2, self._tree.n) + 1)
            distances, nearest = self._tree.query(x[:, open_].T, k=ranks)
            for candidates in nearest.T:
                rows = np.flatnonzero(depths[open_] < -1e-12)
                inside = self._pull_back(candidates[rows], x[:, open_[rows], None])[:, 0]
                depth = self._depth(inside)
                better = depth > depths[open_[rows]]
                won = open_[rows[better]]
                cells[won], depths[won] = candidates[rows[better]], depth[better]
                reference[won] = inside[better]
            open_ = open_[(depths[open_] < -1e-12) & (distances[:, -1] < 1.5 * self._radius)]
            tried = ranks[-1]
        if (outside := depths < -_REACH).any():
            raise InputError(
                f"The point {show(x[:, outside][:, 0])} lies in one mesh but far outside the "
                "other. Compare functions on meshes of the same domain."
            )
        return cells, reference

    def _depth(self, reference: Floats) -> Floats:
        """How far (..., tdim) points lie inside the reference cell; negative if outside."""
        parts = list(np.moveaxis(reference, -1, 0))
        is_simplex = len(basix.geometry(self._cell)) == len(parts) + 1
        farthest = sum(parts) if is_simplex else np.maximum.reduce(parts)
        return np.minimum(np.minimum.reduce(parts), 1 - farthest)

    def _pull_back(self, cells: Indices, x: Floats) -> Floats:
        """The reference coordinates (n, q, tdim) of x (gdim, n, q), by Newton's method."""
        reference = basix.geometry(self._cell).mean(axis=0, keepdims=True)
        for _ in range(1 if self._geometry.is_affine(reference.shape[1]) else 12):
            with np.errstate(all="ignore"):  # far outside a curved cell, its map may fold
                sample = Sample(self._geometry, cells, reference)
                step = np.moveaxis(np.sum(sample.inverse * (x - sample.x), axis=1), 0, -1)
            reference = np.clip(reference + np.nan_to_num(step, nan=4), -1, 2)
            if not (np.abs(step) > 1e-9).any():
                break
        return reference


def _unshared(like: Piecewise, local: Floats) -> Piecewise:
    """The polynomials with these coefficients (cells, per cell, components)."""
    dofs = np.arange(local.shape[0] * local.shape[1]).reshape(local.shape[:2])
    return Piecewise(like.element, dofs, local.reshape(-1, local.shape[2]))
