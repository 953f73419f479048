"""Put a problem, or its observations, on a refined mesh."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, compute_midpoints
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.mesh.refinement.refined import Refinement
from fracdolfinx.mesh.tags import Group
from fracdolfinx.problem.data import Nonlinear, Time, is_ufl
from fracdolfinx.problem.datum import Datum
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.constraints.conditions import named_entities, outer_facets

SURFACE_KEYS = ("on", "flux", "outflow")
"""The attributes of conditions and observations that name a part of the boundary."""


def carry[T](value: T, refinement: Refinement) -> T:
    """A problem, an observation, or any nest of such things, for the fine mesh. Collective.

    What does not belong to a mesh, such as a formula or an image, stays the same object.
    """
    parts = value if isinstance(value, list | tuple) else [value]
    for problem in (part for part in parts if isinstance(part, Problem)):
        if problem.mesh is not refinement.simplices.mesh:  # a fit has moved its nodes
            refinement = Refinement(problem.domain, refinement.simplices.on(problem.mesh))
    return _carried(value, refinement) if refinement.is_split else value


def _carried(value: Any, refinement: Refinement, key: str = "") -> Any:
    if isinstance(value, Mesh | MeshData):
        return refinement.domain
    if is_ufl(value):
        return _expression(value, refinement)
    if isinstance(value, Nonlinear):
        return _nonlinear(value, refinement)
    if callable(value) or isinstance(value, Datum):
        return _surface(value, refinement) if key in SURFACE_KEYS else value
    if isinstance(value, Mapping):
        return {name: _carried(part, refinement) for name, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [_carried(part, refinement, key) for part in value]
        return getattr(value, "_make", type(value))(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        carried = {name: _carried(part, refinement, name) for name, part in given.items()}
        if any(carried[name] is not part for name, part in given.items()):
            return dataclasses.replace(value, **carried)
    return value


def _nonlinear(data: Nonlinear, refinement: Refinement) -> Nonlinear:
    """A function in Python may hold `Constant`s and `Function`s of the coarse mesh."""
    if dataclasses.is_dataclass(data.function):  # a case's formula, which holds none
        return data

    @functools.wraps(data.function)
    def function(*arguments: Any) -> Any:
        return _carried(data.function(*arguments), refinement)

    return dataclasses.replace(data, function=function)


def _expression(expression: Any, refinement: Refinement) -> Any:
    coarse, replacements = refinement.simplices.mesh.ufl_domain(), {}
    for terminal in traverse_unique_terminals(expression):
        if coarse not in terminal.ufl_domains():
            continue
        if isinstance(terminal, Time):
            replacements[terminal] = clock = Time(refinement.mesh)
            clock.value_at = terminal.value_at  # type: ignore[method-assign]
        elif isinstance(terminal, fem.Constant):
            replacements[terminal] = fem.Constant(refinement.mesh, terminal.value.copy())
        elif isinstance(terminal, fem.Function):
            replacements[terminal] = _function(terminal, refinement)
        else:
            replacements[terminal] = type(terminal)(refinement.mesh)
    return ufl.replace(expression, replacements) if replacements else expression


def _function(u: fem.Function, refinement: Refinement) -> fem.Function:
    """The same polynomials, cell by cell, whatever the element."""
    coarse, element = u.function_space.mesh, u.ufl_element()
    degree, shape = element.embedded_superdegree, u.ufl_shape
    if element.family_name not in ("P", "Q") or element.is_symmetric:
        given, u = u, fem.Function(fem.functionspace(coarse, ("DG", degree, shape)))
        u.interpolate(given)
    u.x.scatter_forward()
    if coarse.basix_cell() != refinement.mesh.basix_cell():  # a box has that degree on each axis
        degree *= coarse.topology.dim
    space = fem.functionspace(refinement.mesh, ("DG", degree, shape))
    fine = fem.Function(space)
    values = refinement.values([u], space.element.interpolation_points)
    fine.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
    return fine


def _surface(test: Any, refinement: Refinement) -> Any:
    """A boundary's formula; or, if it holds at the vertices alone, the name of its facets.

    That is so for the formula of a curve, which the new vertices on straight facets miss.
    """
    coarse = refinement.simplices.mesh
    ((_, dim, facets),) = named_entities(refinement.coarse, test, outer_facets(coarse))
    middles = compute_midpoints(coarse, dim, facets.astype(np.int32))
    if coarse.comm.allreduce(int(np.sum(test(middles.T))) if len(facets) else 0):
        return test
    name = f"facets around {coarse.comm.allreduce(middles.sum(axis=0))}"
    name += f", {coarse.comm.allreduce(np.square(middles).sum())} square"
    groups: Any = refinement.domain.groups
    if all(group.name != name for group in groups):
        groups.append(refinement.group(Group(dim, -1, name, facets)))
    return name
