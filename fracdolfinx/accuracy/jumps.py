"""Find where a problem's coefficients jump inside cells, and cut the cells there.

A polynomial cannot follow the kink that such a jump gives u, so every degree makes the same error
on that cell, and comparing two degrees does not show it.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl

from fracdolfinx.accuracy.carrying import SURFACE_KEYS
from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.problem.datum import Datum, NumpyFunction, OfSolution, UflExpression, walk
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.problem import Problem
from fracdolfinx.problem.raster import Raster
from fracdolfinx.space.constraints.conditions import boundary_part, outer_facets
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.roughness import find_jumps
from fracdolfinx.support.arrays import Floats, Indices, Mask
from fracdolfinx.support.errors import InputError, collective

type _Sampler = Callable[[Indices, Floats], Floats]
"""From cells and reference points (n, q, d) to values (n, q, components)."""

# Jumps in these data leave the gradient of u continuous, so a higher degree sees their error.
_LOADS = ("source", "initial", "initial_rate")
# A step below this share of the values beside it is no jump.
_LEAST_JUMP = 1e-3
# A jump within this share of an edge from its end counts as lying at the vertex.
_MARGIN = 1e-6
# The same by dimension, for data with no known formula, whose cuts close in on any corner.
_WIDE_MARGIN = {1: 2 * _MARGIN, 2: 2e-2, 3: 2e-2}
# The same for a boundary's formula, which often leaves room for rounding, as x < 1e-6 does.
_BOUNDARY_MARGIN = 1e-2
# Those two are cut so often: each pass cuts an edge once, and may uncover a further jump on it.
_PASSES = 2
# The most comparisons of one formula to follow, and the most cells that cutting may add to a mesh
# of fewer. Larger meshes may double. Beyond that, as for a photograph, halving does better.
_MOST_SWITCHES, _MOST_NEW_CELLS = 64, 5000
# A staircase is cut at every 16th step, then at every 8th, and so on, as a pass cuts an edge once.
_STRIDES = (16, 8, 4, 2, 1)


class Jumps:
    """The places at which the data of a problem may jump. All methods are collective."""

    def __init__(self, problem: Problem, observations: Sequence[Observation]) -> None:
        self._mesh = mesh = problem.mesh
        # What to cut along, in turn: a sampler, whether on the boundary alone, and its margin.
        self._cuts: list[tuple[_Sampler, bool, float]] = []
        self._values: list[_Sampler] = []
        data = data_in([problem.equations, *observations])
        for datum in dict.fromkeys(datum for key, datum in data if _may_jump(key, datum)):
            if isinstance(datum, Raster):
                self._add(partial(_pixels, datum, CellMap(mesh)), [])
            elif not isinstance(datum, Datum):
                test = partial(_values, Field(mesh, datum, "boundary's formula"))
                self._cuts.append((test, True, _BOUNDARY_MARGIN))
            elif field := _field(problem, datum):
                self._add(partial(_values, field), _switches(field))

    def _add(self, values: _Sampler, switches: list[_Sampler]) -> None:
        self._values.append(values)
        self._cuts += [(each, False, _MARGIN) for each in switches] or [
            (values, False, _WIDE_MARGIN[self._mesh.topology.dim])
        ]

    def cut(self, simplices: Simplices) -> Simplices:
        """The simplices, cut along the jumps: exactly if those are flat, else along chords."""
        most = simplices.count + max(simplices.count, _MOST_NEW_CELLS)
        for sampler, is_surface, margin in self._cuts:
            for _ in range(_PASSES if margin > _MARGIN else 1):
                edges = self._outer_edges(simplices) if is_surface else None
                with collective(self._mesh.comm):
                    fractions = _crossings(sampler, simplices, edges)
                parts = simplices.cut(
                    np.where(abs(fractions - 0.5) < 0.5 - margin, fractions, np.nan)
                )
                if parts is simplices or parts.count > most:
                    break
                simplices = parts
        return simplices

    def inside(self, simplices: Simplices) -> Mask:
        """Which simplices hold a jump between their centre and a vertex or an edge's middle."""
        found, corners = np.zeros(len(simplices), dtype=bool), simplices.reference
        with collective(self._mesh.comm):
            for sampler in self._values if len(simplices) else ():
                centres = corners.mean(axis=1, keepdims=True)
                ends = np.hstack([corners, corners[:, simplices.edges].mean(axis=2), centres])
                ends += _MARGIN * (centres - ends)
                spokes = np.array([(end, -1) for end in range(ends.shape[1] - 1)])
                fractions = _along(sampler, simplices.cells, ends, ends, spokes, True)
                found |= np.isfinite(fractions).any(axis=1)
        return found

    def _outer_edges(self, simplices: Simplices) -> Mask:
        mesh = self._mesh
        part = boundary_part(mesh, mesh.topology.dim - 1, outer_facets(mesh))
        outer = np.zeros(part.cells.max(initial=owned_cells(mesh)) + 1, dtype=int)
        np.bitwise_or.at(outer, part.cells, 1 << part.numbers)
        facets = np.bitwise_and.reduce(simplices.facets[:, simplices.edges], axis=2)
        return (facets & outer[simplices.cells, None]) > 0


def _crossings(sampler: _Sampler, simplices: Simplices, outer: Mask | None) -> Floats:
    """How far along each edge the values jump, or NaN; only on the `outer` edges, if given."""
    corners, edges = simplices.reference, simplices.edges
    if not len(simplices):
        return np.zeros((0, len(edges)))
    if outer is not None:
        return _along(sampler, simplices.cells, corners, corners, edges, outer)
    # Seen from just inside, an edge that runs along a jump has one value at both ends.
    inner = corners + _MARGIN * (corners.mean(axis=1, keepdims=True) - corners)
    return _along(sampler, simplices.cells, corners, inner, edges, True)


def _along(
    sampler: _Sampler, cells: Indices, points: Floats, probes: Floats, pairs: Indices, wanted: Any
) -> Floats:
    """Where values jump between the `pairs` of `points`, if they differ at those of `probes`."""
    values = sampler(cells, probes)[:, pairs]
    with np.errstate(invalid="ignore"):
        least = _LEAST_JUMP * np.abs(values).max(axis=(2, 3))
        differs = np.abs(values[:, :, 0] - values[:, :, 1]).max(axis=2) > least
    rows, columns = np.nonzero(differs & wanted)
    fractions = np.full(differs.shape, np.nan)
    if len(rows):
        segments = Pieces(cells[rows], points[rows[:, None], pairs[columns]])
        fractions[rows, columns] = find_jumps(sampler, segments, least[rows, columns])[:, 0]
    return fractions


def data_in(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each datum in equations or observations, and each boundary's formula, after its key."""
    if isinstance(value, Datum):
        yield from ((key, part) for part in walk(value))
    elif callable(value):
        yield from [(key, value)] * (key in SURFACE_KEYS)
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from data_in(part, key)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from data_in(getattr(value, field.name), field.name)


def _may_jump(key: str, datum: Any) -> bool:
    """Images, steady formulas other than loads, and the tests that select boundaries."""
    if isinstance(datum, NumpyFunction | UflExpression | OfSolution):
        return not (datum.changes or datum.cellwise or key in _LOADS)
    return isinstance(datum, Raster) or not isinstance(datum, Datum)


def _field(problem: Problem, datum: Any) -> Field | None:
    """A formula's values inside cells, at u = 1 if it has u; None if it has none, as a normal."""
    mesh = problem.mesh
    if isinstance(datum, OfSolution):
        one = ufl.as_ufl(1.0)
        u = dict.fromkeys(problem.species, one) or one
        try:
            datum = datum.function(u, ufl.SpatialCoordinate(mesh), one)
        except Exception:
            return None
    for shape in ({"matrix": True}, {"vector": True}):
        with suppress(InputError):
            field = Field(mesh, datum, "data", **shape)
            with collective(mesh.comm):
                if owned_cells(mesh):
                    field(np.zeros(1, dtype=int), basix.geometry(mesh.basix_cell()))
            return None if field.cellwise else field
    return None


def _values(field: Field, cells: Indices, points: Floats) -> Floats:
    return field(cells, points).reshape(*points.shape[:2], -1)


def _pixels(raster: Raster, cell_map: CellMap, cells: Indices, points: Floats) -> Floats:
    x, sizes = cell_map.points(cells, points), raster.grid.shape
    axes = zip(x, raster.bounds, sizes, strict=False)
    places = [np.floor((along - low) / (high - low) * size) for along, (low, high), size in axes]
    nearest = [place.clip(0, size - 1) for place, size in zip(places, sizes, strict=True)]
    values = raster.grid[*np.array(nearest, dtype=int)]
    if raster.outside is not None:
        values = np.where(np.equal(places, nearest).all(axis=0), values, raster.outside)
    return values[..., None]


def _switches(field: Field) -> list[_Sampler]:
    """What changes at a formula's comparisons and roundings, inner ones first.

    These find corners, and a barrier that is too thin for any sample. The zeros of squares and of
    factors come before the comparisons, so that a small disc or a saddle gets a vertex in it.
    """

    def arguments(cells: Indices, points: Floats) -> list[Floats]:
        # Tracing would take a few values for a constant vector, so there are always ten or more.
        count = len(cells)
        rows = np.arange(max(count, 10)) % count
        found = field.arguments(cells[rows], points[rows], 0.0, None)
        parts = [steps // stride % 2 for steps in found.steps for stride in _STRIDES]
        if found.switches:
            parts += map(np.sign, found.centres + found.factors + found.switches)
        return [part.reshape(len(rows), -1, 1)[:count] for part in parts]

    def argument(index: int, cells: Indices, points: Floats) -> Floats:
        return arguments(cells, points)[index]

    mesh = field.mesh
    with collective(mesh.comm):
        corners = basix.geometry(mesh.basix_cell())[None]
        count = len(arguments(np.zeros(1, dtype=int), corners)) if owned_cells(mesh) else 0
    count = min(mesh.comm.allreduce(count, MPI.MAX), _MOST_SWITCHES)
    return [partial(argument, index) for index in range(count)]
