"""Regions that are named by a formula, beside those of a mesh file."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import local_cells, show_bounds
from fracdolfinx.mesh.tags import FileMesh, Group, physical_groups
from fracdolfinx.support.arrays import Indices
from fracdolfinx.support.errors import InputError, collective
from fracdolfinx.support.jit import compile_expression


def with_regions(domain: Mesh | MeshData, regions: Mapping[str, Any]) -> FileMesh:
    """The domain with a further physical group of cells for each of the `regions`. Collective."""
    if not isinstance(regions, Mapping) or not all(isinstance(name, str) for name in regions):
        raise InputError(
            f"regions cannot be {regions!r:.60}. Give a dict by name, as in "
            "{'skin': lambda x: x[0] < 0.1}."
        )
    mesh, groups = getattr(domain, "mesh", domain), list(physical_groups(domain))
    dim = mesh.topology.dim
    for name, inside in regions.items():
        if any(group.dim == dim and group.name == name for group in groups):
            raise InputError(f"The mesh has a region {name!r:.60} already. Choose another name.")
        cells = _cells(mesh, inside, name)
        if not mesh.comm.allreduce(len(cells)):
            raise InputError(
                f"The region {name!r:.60} holds the midpoint of no cell. Check it against the "
                f"mesh, which reaches from {show_bounds(mesh)}, or refine the mesh."
            )
        groups.append(Group(dim, 1 + max((each.number for each in groups), default=0), name, cells))
    named = FileMesh(*(domain if isinstance(domain, MeshData) else MeshData(mesh, *[None] * 4, {})))
    named.groups, named.origin = groups, getattr(domain, "origin", named.origin)
    return named


def _cells(mesh: Mesh, inside: Any, name: str) -> Indices:
    """This rank's cells in a region, ghosts too."""
    cells = np.arange(local_cells(mesh), dtype=np.int32)
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    if isinstance(inside, ufl.classes.Condition):
        expression = compile_expression(mesh.comm, ufl.conditional(inside, 1.0, 0.0), centre)
        return cells[expression.eval(mesh, cells).ravel() != 0]
    with collective(mesh.comm):
        try:
            if not callable(inside):
                holds = np.bincount(inside, minlength=len(cells)).reshape(len(cells)) > 0
            else:
                holds = np.broadcast_to(
                    inside(CellMap(mesh).points(cells, centre)[..., 0]), len(cells)
                )
        except (TypeError, ValueError, IndexError):
            holds = np.array(np.nan)
        if not np.isin(holds, (0, 1)).all():
            raise InputError(
                f"The region {name!r:.60} must be true or false at each point. Give a comparison, "
                "such as x < 0.1, or the numbers of its cells."
            )
    return cells[holds != 0]
