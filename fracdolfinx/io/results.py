"""What `fracdolfinx run` writes. Earlier results stay as they are until the new ones are whole.

While it lasts, a run fills a folder fields-N, which is a set of results in itself. At the end the
`FILES` replace the old ones, and that folder goes.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fracdolfinx.io.files import csv_text, json_text, replace_files, writing
from fracdolfinx.io.folder import new_fields_folder, remove_leftovers
from fracdolfinx.io.series import Series
from fracdolfinx.methods.interface import Report
from fracdolfinx.observation.norms import h1_seminorm, integral, l2_norm
from fracdolfinx.observation.probes import Probes
from fracdolfinx.plotting.previews import PIXELS, draw_fields
from fracdolfinx.plotting.sections import Rasterizer, Section
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import LumpedMass
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import on_root

FILES = ("solution.xdmf", "solution.h5", "summary.json", "probes.csv", "solution.png")
NORMS = {"l2_norm": l2_norm, "h1_seminorm": h1_seminorm, "integral": integral}

_FORMAT = 1
_DRAWN = {1: 6, 2: 3, 3: 2}  # the most times in the picture, by dimension


class Results:
    """Takes the outputs one by one and keeps none of them in memory. Collective.

    Attributes:
        columns: `times`, the norms and `probes`, each with an entry for every output so far.
        fields: The folder that holds those outputs; None before the first.
    """

    def __init__(
        self, out: Path, discretization: Discretization, times: Floats, points: Floats
    ) -> None:
        self._out, self._discretization, self._points = out, discretization, points
        self._space = discretization.function_space
        self._comm = self._space.mesh.comm
        self._probes = Probes(self._space, points)
        self._drawn = spread(len(times), _DRAWN[self._space.mesh.topology.dim])
        self._snapshots: dict[float, list[Section]] = {}
        self._listed = 0
        self.columns: dict[str, list[Any]] = {key: [] for key in ("times", *NORMS, "probes")}
        self.fields: Path | None = None

    def add(self, t: float, u: fem.Function, report: Report) -> None:
        row = [float(t), *(norm(u) for norm in NORMS.values()), self._probes(u).tolist()]
        if self.fields is None:
            self.fields = on_root(self._comm, lambda: new_fields_folder(self._out))
            self._series = Series(self._space, self.fields)
        self._series.add(t, u)
        for column, value in zip(self.columns.values(), row, strict=True):
            column.append(value)
        count = len(self.columns["times"])
        # To list each of very many outputs at once would take quadratic time.
        if count <= 100 or count > 1.2 * self._listed:
            on_root(self._comm, lambda: self.list_unfinished(report))
            self._listed = count
        if count - 1 in self._drawn:
            dim = self._space.mesh.topology.dim
            if dim == 3 or not self._snapshots:  # the cuts of a solid follow its bulk
                self._rasterizer = Rasterizer(u, PIXELS[dim])
            self._snapshots[t] = self._rasterizer(u)

    def list_unfinished(self, report: Report) -> None:
        """Make all outputs so far openable in `fields`. Not collective."""
        if self._comm.rank == 0 and self.fields and self._listed < len(self.columns["times"]):
            tables = self._tables(report, finished=False)
            replace_files(self.fields, {"solution.xdmf": self._series.xdmf(), **tables})

    def publish(self, report: Report, title: str) -> None:
        """Replace the old results."""
        on_root(self._comm, lambda: self._publish(report, title))

    def _publish(self, report: Report, title: str) -> None:
        assert self.fields is not None
        snapshots = zip(time_labels(list(self._snapshots)), self._snapshots.values(), strict=True)
        picture = draw_fields({f"t = {label}": snapshot for label, snapshot in snapshots}, title)
        with writing(self._out):
            self._series.merge(merged := self.fields / "merged.h5")
            # Two files cannot be renamed at once, so the XDMF file points elsewhere in between.
            meanwhile = self._series.xdmf(prefix=f"{self.fields.name}/")
            files = {"solution.png": picture, "solution.xdmf": meanwhile}
            replace_files(self._out, {**files, **self._tables(report, finished=True)})
            merged.replace(self._out / "solution.h5")
            replace_files(self._out, {"solution.xdmf": self._series.xdmf(merged=True)})
        remove_leftovers(self._out)

    def _tables(self, report: Report, *, finished: bool) -> dict[str, str]:
        times, scheme = self.columns["times"], self._discretization.scheme
        orders = self._discretization.problem.orders
        several = {"orders": list(orders), "weights": list(orders.values())}
        summary = {
            "format": _FORMAT,
            "finished": finished,
            "alpha": max(orders) if list(orders.values()) == [1] else several,
            "dofs": self._space.dofmap.index_map.size_global,
            "unknowns": self._discretization.system.size,
            "ranks": self._comm.size,
            "space": {
                "mass": "lumped" if isinstance(scheme, LumpedMass) else "consistent",
                **dataclasses.asdict(scheme),
            },
            "method": report.method,
            **self.columns,
            "probe_points": self._points,
            "error_estimates": report.error_estimates[: len(times)],
            "linear_solver": report.linear_solver,
            "counts": report.counts,
        }
        header = ["t", *(f"probe_{number + 1}" for number in range(len(self._points)))]
        rows = ([t, *values] for t, values in zip(times, self.columns["probes"], strict=True))
        return {"probes.csv": csv_text(header, rows), "summary.json": json_text(summary)}


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spread numbers below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def time_labels(times: list[float]) -> list[str]:
    """The times, with four digits or as many more as tell them apart."""
    choices = ([f"{t:.{digits}g}" for t in times] for digits in range(4, 18))
    return next(labels for labels in choices if len(set(labels)) == len(times))
