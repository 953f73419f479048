"""Meshes: families that refine, files, and the properties that decide the rates."""

from fracdolfinx.mesh.quality import Quality, cell_quality
from fracdolfinx.mesh.reading.files import read
from fracdolfinx.mesh.shapes.families import cube, interval, square
from fracdolfinx.mesh.shapes.polytopes import polygon, polyhedron
from fracdolfinx.mesh.symmetry import is_almost_symmetric, is_parallelogram, is_symmetric

__all__ = [
    "Quality",
    "cell_quality",
    "cube",
    "interval",
    "is_almost_symmetric",
    "is_parallelogram",
    "is_symmetric",
    "polygon",
    "polyhedron",
    "read",
    "square",
]
