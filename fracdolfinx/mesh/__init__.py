"""Meshes: families that refine, files, and the properties that decide the rates."""

from fracdolfinx.mesh.families import cube, interval, square
from fracdolfinx.mesh.quality import Quality, cell_quality

__all__ = ["Quality", "cell_quality", "cube", "interval", "square"]
