"""Kuhn's triangulation of a box, and Freudenthal's subdivision of a simplex, which rests on it."""

import itertools

import numpy as np

from fracdolfinx.support.arrays import Indices


def kuhn_simplices(dim: int) -> Indices:
    """The corners (d!, d + 1, d) of the unit box's simplices: its paths from 0 to (1, …, 1)."""
    orders = np.array(list(itertools.permutations(range(dim))), dtype=int)
    return np.pad(np.eye(dim, dtype=int)[orders].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def simplices_of(vertices: int, dim: int) -> Indices:
    """A simplex or a box with so many vertices, as simplices (n, d + 1) of their numbers."""
    if vertices == dim + 1:
        return np.arange(vertices)[None]
    return kuhn_simplices(dim) @ 2 ** np.arange(dim)


def freudenthal_simplices(dim: int, parts: int) -> Indices:
    """A simplex as partsᵈ equal ones: their corners' barycentric coordinates, times `parts`.

    They are the Kuhn simplices of a grid that lie inside x₁ ≥ … ≥ x_d. So repeating the
    subdivision makes no new shapes.
    """
    boxes = np.array(list(np.ndindex(*[parts] * dim)), dtype=int)
    paths = np.concatenate(boxes[:, None, None] + kuhn_simplices(dim))
    barycentric = -np.diff(paths, prepend=parts, append=0)
    return barycentric[(barycentric >= 0).all(axis=(1, 2))]
