"""A whole solution: its fields, its observations, and both as arrays."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.methods.interface import Report
from fracdolfinx.observation.arrays import FieldValues, grid, profile
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.space.assembly.spaces import by_species, species_of
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.display import TextTable, spread, time_labels, with_error

_ROWS, _COLUMNS = 12, 200  # the most that a summary shows
_LARGE_ERROR = 0.01  # above this share of its largest value, a summary points an error out


class Solution(Sequence[fem.Function]):
    """What `solve` returns: a sequence of DOLFINx `Function`s, one for each of `field_times`.

    Attributes:
        times: The output times, as an array.
        field_times: The times of the functions: all, unless `fields` said otherwise.
        observations: The times under "t", and each observation's values under its name.
        observation_errors: By name, the estimated absolute error at each time, in space and time
            together. NaN where it was not estimated.
        space_error_estimates: At each time, the field's estimated error in space, in the L² norm
            and relative to the solution's. NaN where it was not estimated.
        tolerance: That to which the mesh was refined, or None.
        report: The `Report` of the run.
    """

    times: Floats
    field_times: Floats
    observations: dict[str, Floats]
    observation_errors: dict[str, Floats]
    space_error_estimates: Floats
    tolerance: float | None = None
    report: Report
    _character = ""  # of a weak form, what decided its method

    def __init__(self, evolution: Evolution) -> None:
        self._functions: Sequence[fem.Function] = [u for _, u in evolution]
        self.times, self.field_times = evolution.times, evolution.field_times
        self.observations, self.report = evolution.observations, evolution.report
        self._character = getattr(evolution.observer.discretization, "character", "")
        self.space_error_estimates = unknown = np.full(len(self.times), np.nan)
        self.observation_errors = {name: unknown.copy() for name in evolution.observer.names}

    def __len__(self) -> int:
        return len(self._functions)

    def __getitem__(self, index: Any) -> Any:
        return self._functions[index]

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().html()

    @property
    def species(self) -> dict[str, "Solution"]:
        """By name, this solution with the scalar functions of that species alone."""
        names = species_of(self[0].function_space)[0] if len(self) else ()
        solutions = {name: copy.copy(self) for name in names}
        for name, solution in solutions.items():
            solution._functions = _OneSpecies(self, name)
        return solutions

    def profile(
        self, start: ArrayLike | None = None, end: ArrayLike | None = None, count: int = 201
    ) -> FieldValues:
        """u at `count` points along a line, and NaN where that leaves the mesh. Collective.

        Args:
            start: Where the line starts. Left out: the lowest x of the mesh, midway in y and z.
            end: Where it ends. Left out: the highest x, likewise.
        """
        return profile(self, self.field_times, start, end, count)

    def grid(
        self, count: int | Sequence[int] = 101, bounds: ArrayLike | None = None
    ) -> FieldValues:
        """u on a regular grid, and NaN outside the mesh. Collective.

        Args:
            count: The points along each axis, as one number or one for each.
            bounds: [low, high] for each axis. Left out: those of the mesh.
        """
        return grid(self, self.field_times, count, bounds)

    def _columns(self) -> dict[str, tuple[Floats, Floats]]:
        """What the summary shows beside the times: values and their errors."""
        return {name: (self.observations[name], e) for name, e in self.observation_errors.items()}

    def _time_errors(self, name: str) -> Floats:
        """The size below which a column's values are noise, at each time."""
        return np.zeros(len(self.times))

    def _summary(self) -> TextTable:
        rows, shown = spread(len(self.times), _ROWS), list(self._columns().items())
        columns = [("t", time_labels(self.times[rows].tolist()))]
        is_estimated = not np.isnan(self.space_error_estimates).all()
        for name, (values, errors) in shown[:_COLUMNS]:
            if is_estimated:
                columns.append((name, list(map(with_error, values[rows], errors[rows]))))
            else:
                pairs = zip(values[rows], self._time_errors(name)[rows], strict=True)
                columns.append(
                    (name, [f"<{e:.0e}" if abs(v) < e else f"{v:.6e}" for v, e in pairs])
                )
        in_time = np.array(self.report.error_estimates, dtype=float)
        for name, errors in {
            "space_error": self.space_error_estimates,
            "time_error": in_time,
        }.items():
            if (errors[rows] > 0).any():
                columns.append((name, ["" if np.isnan(e) else f"{e:.1e}" for e in errors[rows]]))
        parts = [f"{len(rows)} of {len(self.times):,} times"] * (len(rows) < len(self.times))
        parts += [f"{len(shown) - _COLUMNS} more columns"] * (len(shown) > _COLUMNS)
        if any(cell.startswith("<") for _, cells in columns for cell in cells):
            parts.append("< marks a value that lies below the error of the field")
        notes = [f"({'; '.join(parts)})"] * bool(parts)
        if self._character:
            notes.append(f"{self._character} The error in space is not included.")
        elif not is_estimated:
            notes.append("The error in space is not included. Set space_error or tolerance for it.")
        elif self.tolerance is None:
            notes += self._advice()
        title = (
            f"{type(self).__name__} by {self.report.method['name']}: {len(self.times):,} "
            f"time{'s' * (len(self.times) != 1)}, {len(self):,} field{'s' * (len(self) != 1)}"
        )
        return TextTable(columns, title, notes)

    def _advice(self) -> list[str]:
        """A line on the largest error after t = 0, if that is large."""
        later, shares = self.times > 0, {}
        for name, (values, errors) in self._columns().items():
            if largest := np.abs(values[later]).max(initial=0):
                shares[name] = np.nan_to_num(errors[later]).max() / largest
        shares = shares or {"the field": self.space_error_estimates[later].max(initial=0)}
        name = max(shares, key=shares.__getitem__)
        if shares[name] <= _LARGE_ERROR:
            return []
        size = f"{shares[name]:.0%} of its largest value" if shares[name] < 1 else "its whole value"
        return [f"On this mesh {name} may be off by {size}. Set tolerance, as in tolerance = 1e-3."]


class _OneSpecies(Sequence[fem.Function]):
    """Each function is made when it is asked for, as the whole ones may be in a file."""

    def __init__(self, functions: Sequence[fem.Function], name: str) -> None:
        self._functions, self._name = functions, name

    def __len__(self) -> int:
        return len(self._functions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        return by_species(self._functions[index])[self._name]
