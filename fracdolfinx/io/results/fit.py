"""A fit as files: its numbers, its curves, a picture, and the fitted case."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.probes import PARAMETERS, Fit
from fracdolfinx.fitting.result import Estimate, FitResult
from fracdolfinx.plotting.figures import figure_bytes
from fracdolfinx.plotting.fits import fit_figure
from fracdolfinx.support.errors import on_root
from fracdolfinx.support.files import csv_text, json_text, write_files

FILES = ("fit.json", "fit.png", "readings.csv", "curves.csv", "fitted.toml")


def write_fit(
    comm: MPI.Comm,
    fit: FitResult | Fit,
    folder: str | os.PathLike[str],
    *,
    title: str = "",
    case: str | None = None,
) -> None:
    """Write `fit.json` and `fit.png`; of a `FitResult`, the tables too. Collective.

    Args:
        comm: The ranks that made the fit.
        fit: What `fit` or `analysis.fit` returns.
        folder: Where to write.
        title: For the picture.
        case: The text of `fitted.toml`, if there is to be one.
    """

    def contents() -> dict[str, str | bytes]:
        if isinstance(fit, Fit):
            numbers = json_text({**dataclasses.asdict(fit), "format": 1})
            return {"fit.json": numbers, "fit.png": figure_bytes(fit_figure(_drawn(fit), title))}
        files: list[str | bytes | None] = [
            json_text(_summary(fit)),
            figure_bytes(fit_figure(fit, title)),
            *map(_table, (fit.readings, fit.curve_table)),
            case,
        ]
        return {name: content for name, content in zip(FILES, files, strict=True) if content}

    write_files(comm, Path(folder), on_root(comm, contents))


def _summary(fit: FitResult) -> dict[str, Any]:
    def numbers(fit: FitResult) -> dict[str, Any]:
        names = list(fit.parameters)
        rows = (dict(zip(names, row, strict=True)) for row in fit.correlations.tolist())
        return {
            "parameters": {name: each._asdict() for name, each in fit.parameters.items()},
            "rms": fit.rms,
            "count": fit.count,
            "correlations": dict(zip(names, rows, strict=True)),
            "autocorrelation": fit.autocorrelation,
            "warnings": fit.warnings,
        }

    return {
        **numbers(fit),
        "fixed": {name: value for name, value in fit.values.items() if name not in fit.parameters},
        "classical": fit.classical and numbers(fit.classical),
        **{key: getattr(fit, key) for key in ("anomalous", "p_value", "verdict", "space_error")},
        "data": {name: each.account for name, each in fit.data.items()},
        "format": 2,
    }


def _table(columns: dict[str, np.ndarray]) -> str:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return csv_text(list(columns), (["" if cell != cell else cell for cell in row] for row in rows))


def _drawn(fit: Fit) -> FitResult:
    """As much of a fit to probes as its picture shows."""
    data, fitted = {}, {}
    for index, (measured, predicted) in enumerate(zip(fit.measured.T, fit.fitted.T, strict=True)):
        if len(series := Measurements(fit.times, measured)):
            data[f"probe {index + 1}"] = series
            fitted[f"probe {index + 1}"] = predicted[~np.isnan(measured)]
    parameters = {
        name: Estimate(getattr(fit, name), fit.standard_errors[name], fit.intervals[name], np.nan)
        for name in PARAMETERS
    }
    return FitResult(parameters, {}, np.eye(2), fit.residual, np.nan, data, fitted)
