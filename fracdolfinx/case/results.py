"""The folder of a run, opened again."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.document.entries import about
from fracdolfinx.case.reader import Case
from fracdolfinx.io.results.stored_fields import StoredFields
from fracdolfinx.io.results.writer import read_summary
from fracdolfinx.methods.interface import Report
from fracdolfinx.observation.output_norms import NORMS
from fracdolfinx.observation.solution import Solution
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root


def read_results(comm: MPI.Comm, folder: str | os.PathLike[str]) -> "Results":
    """Open what a run wrote, on any number of ranks. Collective.

    Args:
        comm: The ranks that share the fields.
        folder: That of `run`, or the folder fields-N of a run that did not finish.
    """
    path = Path(folder)
    if path.name in ("summary.json", "solution.xdmf", "solution.h5"):
        path = path.parent
    summary = on_root(comm, lambda: read_summary(path))
    try:
        results = Results(comm, path, summary)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path / 'summary.json'} is damaged ({error!r:.80}). Run the case again."
        ) from None
    if not summary.get("finished", True):
        warnings.warn(
            f"The run in {path} did not finish; its outputs end at t = {results.times[-1]:g}.",
            stacklevel=2,
        )
    return results


class Results(Solution):
    """A `Solution` that is kept in a folder. Its fields are read as they are asked for.

    The probes are among its `observations`, as probe_1, probe_2, …

    Attributes:
        folder: Where the files are.
        norms: The times under "t", and `l2_norm`, `h1_seminorm` and `integral`, as arrays.
        summary: All of summary.json. It names the `versions` that made the results.
    """

    def __init__(
        self, comm: MPI.Comm, folder: Path, summary: dict[str, Any], case: Case | None = None
    ) -> None:
        self.folder, self.summary, self._comm, self._case = folder, summary, comm, case
        self.times = np.array(summary["times"], dtype=float)
        probes = np.array(summary["probes"], dtype=float).reshape(len(self.times), -1)
        self._probes = {f"probe_{n}": values for n, values in enumerate(probes.T.copy(), 1)}
        named = {name: np.array(row, float) for name, row in summary["observations"].items()}
        self.observations = {"t": self.times.copy(), **named, **self._probes} | named
        unknown, errors = [None] * len(self.times), summary.get("observation_errors", {})
        self.observation_errors = {
            name: np.array(errors.get(name, unknown), float) for name in named | self._probes
        }
        self.space_error_estimates = np.array(summary.get("space_error_estimates", unknown), float)
        self.tolerance = summary.get("tolerance")
        self.norms = {
            "t": self.times.copy(),
            **{key: np.array(summary[key], float) for key in NORMS},
        }
        self.report = Report(
            summary["method"], summary["error_estimates"], summary["linear_solver"]
        )
        self.report.counts.update(summary["counts"])
        self._functions, self.field_times = [], self.times[:0]
        if summary.get("field_times", True):
            degree, coordinates = summary["space"].get("degree", 1), summary["coordinates"]
            fields = StoredFields(comm, folder / "solution.xdmf", degree, coordinates)
            self._functions, self.field_times = fields, fields.times

    @cached_property
    def case(self) -> Case | None:
        """The case that was run, with its overrides; None for a folder of version 0.1.

        The files that it names, such as a mesh, are read again. Collective when first used.
        """
        if self._case or not (record := self.summary.get("case")):
            return self._case
        # The folder may have moved with the case, or alone.
        moved = [Path(os.path.normpath(self.folder / way)) for way in record["folders"]]
        failures = []
        for folders in (moved, list(map(Path, record["absolute_folders"]))):
            try:
                with about(f"The case of {self.folder}"):
                    case = Case(self._comm, record["document"], folders, record["name"])
            except InputError as error:
                failures.append(error)
                continue
            if case.fingerprint != record["fingerprint"]:
                warnings.warn(
                    f"A file that the case of {self.folder} reads has changed since the run, so "
                    "the case no longer gives these results.",
                    stacklevel=3,
                )
            return case
        raise failures[0]

    def _columns(self) -> dict[str, tuple[Floats, Floats]]:
        in_time = np.nan_to_num(np.array(self.report.error_estimates, dtype=float))
        errors = (self.space_error_estimates + in_time) * self.norms["l2_norm"]
        norms = {"l2_norm": (self.norms["l2_norm"], errors)}
        if not self.summary["observations"] and np.isnan(errors).all():
            norms = {name: (self.norms[name], errors) for name in NORMS}
        return norms | super()._columns()

    def _time_errors(self, name: str) -> Floats:
        usual = {"kind": "point" if name in self._probes else None, "scale": 1, "offset": 0}
        observed = self.summary.get("observed", {}).get(name, usual)
        if observed["kind"] != "point" or observed["offset"] or "volume" not in self.summary:
            return super()._time_errors(name)
        estimates = np.nan_to_num(np.array(self.report.error_estimates, dtype=float))
        root_mean_square = self.norms["l2_norm"] / np.sqrt(self.summary["volume"])
        return abs(observed["scale"]) * estimates * root_mean_square
