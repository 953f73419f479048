"""Data of any kind, as one function of points in cells."""

import contextlib
import copy
import math
from collections.abc import Callable

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import local_cells, owned_cells, show
from fracdolfinx.mesh.tags import tagged_cells
from fracdolfinx.problem import datum as kinds
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.datum import ByRegion, Datum, NumpyFunction, as_datum
from fracdolfinx.problem.raster import Raster
from fracdolfinx.space.data.averages import cell_averages
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.space.data.tracing import Arguments
from fracdolfinx.space.data.ufl_values import UflValues
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, collective

type _Values = Callable[[Samples], Floats]
"""Returns an array of shape (n, q), (d, n, q) or (d, d, n, q)."""


class Field:
    """Data that can be evaluated anywhere in the mesh. Built collectively; evaluated locally.

    Args:
        domain: The mesh, with its regions.
        data: See `Problem`.
        name: What the data are, for messages.
        matrix: Whether matrices are allowed.
        vector: Whether the data must be a vector.

    Attributes:
        shape: (), (gdim,) or (gdim, gdim).
        uniform: Whether the data are known to be the same everywhere.
        cellwise: Whether they are known to be constant in each cell.
    """

    def __init__(
        self,
        domain: Mesh | MeshData,
        data: Data,
        name: str,
        *,
        matrix: bool = False,
        vector: bool = False,
    ) -> None:
        self.mesh: Mesh = getattr(domain, "mesh", domain)
        self.name, self.cell_map = name, CellMap(self.mesh)
        datum = as_datum(data, f"The {name}")
        self.changes, self.cellwise, self.uniform = datum.changes, datum.cellwise, datum.uniform
        self.shape: tuple[int, ...] = (self.cell_map.gdim,) if vector else ()
        self._domain, self._matrix, self._vector = domain, matrix, vector
        self._formulas: list[_Values] = []
        self._values = self._checked(datum)

    def __call__(
        self, cells: Indices, points: Floats, t: float = 0.0, facet: int | None = None
    ) -> Floats:
        """The values at reference points, (n, q, *shape). They may be NaN; see `check_finite`."""
        with np.errstate(all="ignore"):
            values = self._promoted(self._values(Samples(self.cell_map, cells, points, t, facet)))
        return np.moveaxis(values, (-2, -1), (0, 1)) if self.shape else values

    @property
    def has_formulas(self) -> bool:
        return bool(self._formulas)

    def arguments(self, cells: Indices, points: Floats, t: float, facet: int | None) -> Arguments:
        """The arguments of the functions that the data's formulas call at reference points."""
        samples = Samples(self.cell_map, cells, points, t, facet)
        found = Arguments(math.prod(samples.shape))
        vars(samples)["x"] = found.watch(samples.x)
        for formula in self._formulas:
            # A callable that cannot take such an array is left to sampling.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                formula(samples)
        return found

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
        """A scalar among matrices is a multiple of the identity; among vectors it is 0, or 1D."""
        if not self.shape or values.ndim > 2:
            return values
        if self._vector:
            return np.broadcast_to(values, self.shape + values.shape)
        return np.eye(self.shape[0])[:, :, None, None] * values

    def _checked(self, datum: Datum) -> _Values:
        values = self._translate(datum)
        if isinstance(datum, ByRegion) or datum == kinds.ZERO:
            return values
        # A trial evaluation finds the shape, and lets a faulty callable fail on all ranks at once.
        comm, cells = self.mesh.comm, np.arange(min(1, owned_cells(self.mesh)))
        points = np.tile(basix.geometry(self.mesh.basix_cell()).mean(axis=0), (5, 1))
        with collective(comm), np.errstate(all="ignore"):
            shape = values(Samples(self.cell_map, cells, points, 0, 0)).shape if len(cells) else ()
        self._allow(max(comm.allgather(shape[:-2])))
        return values

    def _allow(self, shape: tuple[int, ...]) -> None:
        gdim = self.cell_map.gdim
        if self._vector:
            if (shape or (1,)) != self.shape:
                example = [1, 0, 0][:gdim] if gdim > 1 else 1
                raise InputError(
                    f"The {self.name} has {int(np.prod(shape))} component{'s' * bool(shape)}, but "
                    f"the mesh has {gdim}. Give one for each axis, as in {example}."
                )
        elif self._matrix and shape == (gdim, gdim):
            self.shape = shape
        elif shape:
            wanted = f"a scalar or a {gdim} × {gdim} matrix" if self._matrix else "a scalar"
            raise InputError(f"The {self.name} has shape {shape}; give {wanted}.")

    def _translate(self, datum: Datum) -> _Values:
        match datum:
            case kinds.Number(value):
                return lambda at: np.broadcast_to(value, at.shape)
            case kinds.Array(entries, shape):
                self._allow(shape)
                fields = [Field(self._domain, entry, self.name) for entry in entries]
                self._formulas += [formula for field in fields for formula in field._formulas]
                parts = [field._values for field in fields]
                return lambda at: np.reshape([part(at) for part in parts], shape + at.shape)
            case ByRegion():
                return self._by_region(datum)
            case Raster():
                averages = cell_averages(self.mesh, datum, self.name)
                return lambda at: np.broadcast_to(averages[at.cells, None], at.shape)
            case NumpyFunction():
                self._formulas.append(lambda at: self._call(datum, at))
                return self._formulas[-1]
            case kinds.UflExpression():
                self._formulas.append(UflValues(self.mesh, datum.expression, self.name))
                return self._formulas[-1]
            case kinds.Timed(signal, profile):
                steady = self._checked(profile)
                return lambda at: signal(np.array([at.t]))[0] * steady(at)
            case kinds.Applied(operation, operands):
                parts = [self._translate(operand) for operand in operands]
                return lambda at: np.asarray(operation(*(part(at) for part in parts)), dtype=float)
            case kinds.NormalComponent(vector):
                field = Field(self._domain, vector, "velocity", vector=True)
                cell = self.mesh.basix_cell()
                return lambda at: (field._promoted(field._values(at)) * at.normals(cell)).sum(0)
        raise InputError(f"The {self.name} has no values at points. Give a function of x.")

    def _call(self, datum: NumpyFunction, samples: Samples) -> Floats:
        x = samples.x.reshape(3, -1)
        count, gdim = x.shape[1], self.cell_map.gdim
        try:
            result = datum.function(x, np.float64(samples.t)) if datum.timed else datum.function(x)
            if self._vector and isinstance(result, list | tuple):
                result = np.broadcast_arrays(x[0], *result)[1:]
            if result is None or np.iscomplexobj(result):
                raise TypeError("it returns no real numbers")
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The {self.name} cannot be evaluated: {error}. It must take coordinates x of "
                "shape (3, n) and return n real values; use NumPy, not `math` or `if`."
            ) from error
        if self._vector and values.shape[1:] == (count,):
            return values.reshape(-1, *samples.shape)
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

    def _by_region(self, datum: ByRegion) -> _Values:
        owner = region_numbers(self._domain, datum, self.name)
        parts = [self._checked(value) for value in datum.values]

        def values(samples: Samples) -> Floats:
            result, owners = np.zeros(self.shape + samples.shape), owner[samples.cells]
            for index, part in enumerate(parts):
                if (inside := owners == index).any():
                    result[..., inside, :] = self._promoted(part(samples.select(inside)))
            return result

        return values


def region_numbers(domain: Mesh | MeshData, datum: ByRegion, name: str) -> Indices:
    """For each of this rank's cells, which of the datum's values holds in it. Collective."""
    mesh = getattr(domain, "mesh", domain)
    owner = np.full(local_cells(mesh), -1, dtype=np.int32)
    for index, key in enumerate(datum.regions):
        owner[tagged_cells(domain, key)] = index
    if missing := mesh.comm.allreduce(int((owner[: owned_cells(mesh)] < 0).sum())):
        raise InputError(
            f"The {name} is given in the regions {list(datum.regions)}, but {missing:,} cells "
            "lie in none of them. Give a value for every region; `fracdolfinx mesh` lists them."
        )
    return owner
