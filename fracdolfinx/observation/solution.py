"""A whole solution: its fields, its observations, and both as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx.methods.interface import Report
from fracdolfinx.observation.arrays import FieldValues, grid, profile
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.display import TextTable, spread, time_labels

_ROWS, _COLUMNS = 12, 6  # the most that a summary shows


class Solution(Sequence[fem.Function]):
    """What `solve` returns: a sequence of DOLFINx `Function`s, one for each of `field_times`.

    Attributes:
        times: The output times, as an array.
        field_times: The times of the functions: all, unless `fields` said otherwise.
        observations: The times under "t", and each observation's values under its name.
        report: The `Report` of the run.
    """

    times: Floats
    field_times: Floats
    observations: dict[str, Floats]
    report: Report

    def __init__(self, evolution: Evolution) -> None:
        self._functions: Sequence[fem.Function] = [u for _, u in evolution]
        self.times, self.field_times = evolution.times, evolution.field_times
        self.observations, self.report = evolution.observations, evolution.report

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

    def _columns(self) -> dict[str, Floats]:
        """What the summary shows beside the times."""
        return {name: values for name, values in self.observations.items() if name != "t"}

    def _time_errors(self, name: str) -> Floats:
        """The size below which a column's values are noise, at each time."""
        return np.zeros(len(self.times))

    def _summary(self) -> TextTable:
        rows, estimates = spread(len(self.times), _ROWS), self.report.error_estimates
        columns = [("t", time_labels(self.times[rows].tolist()))]
        shown = list(self._columns().items())
        for name, values in shown[:_COLUMNS]:
            pairs = zip(values[rows], self._time_errors(name)[rows], strict=True)
            columns.append((name, [f"<{e:.0e}" if abs(v) < e else f"{v:.6e}" for v, e in pairs]))
        if any(estimates[row] for row in rows):
            errors = ["" if estimates[row] is None else f"{estimates[row]:.1e}" for row in rows]
            columns.append(("time_error", errors))
        parts = [f"{len(rows)} of {len(self.times):,} times"] * (len(rows) < len(self.times))
        parts += [f"{len(shown) - _COLUMNS} more columns"] * (len(shown) > _COLUMNS)
        if any(cell.startswith("<") for _, cells in columns for cell in cells):
            parts.append("< marks a value that lies below the error of the field")
        notes = [f"({'; '.join(parts)})"] * bool(parts)
        title = (
            f"{type(self).__name__} by {self.report.method['name']}: {len(self.times):,} "
            f"time{'s' * (len(self.times) != 1)}, {len(self):,} field{'s' * (len(self) != 1)}"
        )
        return TextTable(columns, title, notes)
