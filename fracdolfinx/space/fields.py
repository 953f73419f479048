"""Data of any kind, as one function of points in cells."""

import copy
from collections.abc import Callable, Mapping

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.cell_map import CellMap
from fracdolfinx.mesh.cells import local_cells, owned_cells, show
from fracdolfinx.mesh.tags import tagged_cells
from fracdolfinx.problem.data import Data, depends_on_time, is_ufl, leaves, takes_time
from fracdolfinx.space.samples import Samples
from fracdolfinx.space.ufl_values import UflValues
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, collective

type _Values = Callable[[Samples], Floats]
"""Returns an array of shape (n, q) or (d, d, n, q)."""


class Field:
    """Data that can be evaluated anywhere in the mesh. Built collectively; evaluated locally.

    Args:
        domain: The mesh, with its regions.
        data: See `Problem`.
        name: What the data are, for messages.
        matrix: Whether matrices are allowed.

    Attributes:
        shape: () or (gdim, gdim).
        uniform: Whether the data are known to be the same everywhere.
        cellwise: Whether they are known to be constant in each cell.
    """

    def __init__(
        self, domain: Mesh | MeshData, data: Data, name: str, *, matrix: bool = False
    ) -> None:
        self.mesh: Mesh = getattr(domain, "mesh", domain)
        self.name, self.cell_map = name, CellMap(self.mesh)
        self.changes = depends_on_time(data)
        self.cellwise = all(map(_is_uniform, leaves(data)))
        self.uniform = self.cellwise and not isinstance(data, Mapping)
        self.shape: tuple[int, ...] = ()
        self._domain, self._matrix = domain, matrix
        self._values = self._translate(data)

    def __call__(
        self, cells: Indices, points: Floats, t: float = 0.0, facet: int | None = None
    ) -> Floats:
        """The values at reference points, (n, q, *shape). They may be NaN; see `check_finite`."""
        with np.errstate(all="ignore"):
            values = self._promoted(self._values(Samples(self.cell_map, cells, points, t, facet)))
        return np.moveaxis(values, (-2, -1), (0, 1)) if self.shape else values

    def derived(self, values: _Values, shape: tuple[int, ...] = ()) -> "Field":
        """A field under the same name that has other values, of shape (*shape, n, q)."""
        field = copy.copy(self)
        field._values, field.shape, field.uniform, field.cellwise = values, shape, False, False
        return field

    def check_finite(self, values: Floats, cells: Indices, points: Floats, t: float) -> None:
        if not np.isfinite(values).all():
            cell, point = np.argwhere(~np.isfinite(values))[0][:2]
            place = self.where(cells, points, cell, point, t)
            raise InputError(
                f"The {self.name} is NaN or infinite at {place}. Make it finite there: look for "
                "a division by zero, or a root or logarithm of a negative number."
            )

    def where(self, cells: Indices, points: Floats, cell: int, point: int, t: float) -> str:
        """One point of a batch, as messages name it."""
        x = self.cell_map.points(cells, points)[: self.cell_map.gdim, cell, point]
        return f"x = {show(x.round(12) + 0.0)}" + (f", t = {t:g}" if self.changes else "")

    def _promoted(self, values: Floats) -> Floats:
        """A scalar among matrices is a multiple of the identity."""
        if self.shape and values.ndim == 2:
            return np.eye(self.shape[0])[:, :, None, None] * values
        return values

    def _translate(self, data: Data) -> _Values:
        if isinstance(data, Mapping):
            return self._by_region(data)
        values = self._unchecked(data)
        # A trial evaluation finds the shape, and lets a faulty callable fail on all ranks at once.
        comm, cells = self.mesh.comm, np.arange(min(1, owned_cells(self.mesh)))
        points = np.tile(basix.geometry(self.mesh.basix_cell()).mean(axis=0), (5, 1))
        with collective(comm), np.errstate(all="ignore"):
            shape = values(Samples(self.cell_map, cells, points, 0, 0)).shape if len(cells) else ()
        if shape := max(comm.allgather(shape[:-2])):
            self._allow(shape)
        return values

    def _allow(self, shape: tuple[int, ...]) -> None:
        gdim = self.cell_map.gdim
        if not self._matrix or shape != (gdim, gdim):
            wanted = f"a scalar or a {gdim} × {gdim} matrix" if self._matrix else "a scalar"
            raise InputError(f"The {self.name} has shape {shape}; give {wanted}.")
        self.shape = shape

    def _unchecked(self, data: Data) -> _Values:
        if isinstance(data, ufl.classes.Condition):
            data = ufl.conditional(data, 1.0, 0.0)
        if is_ufl(data):
            return UflValues(self.mesh, data, self.name)
        if callable(data):
            timed = takes_time(data)
            return lambda samples: self._call(data, samples, timed)
        if isinstance(data, list | tuple):
            array = np.array(data, dtype=object) if len(data) else np.empty(0)
            entries = [self._unchecked(entry) for entry in array.flat]
            self._allow(array.shape)
            return lambda at: np.reshape([entry(at) for entry in entries], array.shape + at.shape)
        constant = np.asarray(data, dtype=float)
        if constant.ndim:
            self._allow(constant.shape)
        return lambda at: np.broadcast_to(constant[..., None, None], constant.shape + at.shape)

    def _call(self, function: Callable[..., Floats], samples: Samples, timed: bool) -> Floats:
        x = samples.x.reshape(3, -1)
        count, gdim = x.shape[1], self.cell_map.gdim
        try:
            result = function(x, samples.t) if timed else function(x)
            if result is None or np.iscomplexobj(result):
                raise TypeError("it returns no real numbers")
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The {self.name} cannot be evaluated: {error}. It must take coordinates x of "
                "shape (3, n) and return n real values; use NumPy, not `math` or `if`."
            ) from error
        if values.shape in ((), (count,), (1, count)):
            return np.broadcast_to(values, (1, count)).reshape(samples.shape)
        if values.shape == (gdim, gdim):
            return np.broadcast_to(values[..., None, None], values.shape + samples.shape)
        if values.shape in ((gdim, gdim, count), (gdim * gdim, count)):
            return values.reshape(gdim, gdim, *samples.shape)
        raise InputError(
            f"The {self.name} returns shape {values.shape} for x of shape {x.shape}. "
            "Return one value for each point; the first coordinate is x[0]."
        )

    def _by_region(self, regions: Mapping[str | int, Data]) -> _Values:
        owner = np.full(local_cells(self.mesh), -1, dtype=np.int32)
        for index, key in enumerate(regions):
            owner[tagged_cells(self._domain, key)] = index
        if missing := self.mesh.comm.allreduce(int((owner[: owned_cells(self.mesh)] < 0).sum())):
            raise InputError(
                f"The {self.name} is given in the regions {list(regions)}, but {missing:,} cells "
                "lie in none of them. Give a value for every region; `fracdolfinx mesh` lists them."
            )
        parts = [self._translate(data) for data in regions.values()]

        def values(samples: Samples) -> Floats:
            result, owners = np.zeros(self.shape + samples.shape), owner[samples.cells]
            for index, part in enumerate(parts):
                if (inside := owners == index).any():
                    result[..., inside, :] = self._promoted(part(samples.select(inside)))
            return result

        return values


def _is_uniform(leaf: Data) -> bool:
    if is_ufl(leaf):
        terminals = ufl.corealg.traversal.traverse_unique_terminals(leaf)
        varying = (fem.Function, ufl.classes.GeometricQuantity)
        return not any(isinstance(terminal, varying) for terminal in terminals)
    return not callable(leaf)
