"""A fit as files: its numbers, its curves, a picture and a report."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.probes import PARAMETERS, Fit
from fracdolfinx.fitting.result import Comparison, Estimate, FitResult
from fracdolfinx.io.results.report import Equations, report_page
from fracdolfinx.plotting.figures import figure_bytes
from fracdolfinx.plotting.fits import fit_figure
from fracdolfinx.support.errors import on_root
from fracdolfinx.support.files import csv_text, json_text, replace_files

FILES = ("fit.json", "fit.png", "report.html", "readings.csv", "curves.csv")
COMPARISON_FILES = ("comparison.json", "comparison.png", "comparison.html")


def write_fit(
    comm: MPI.Comm,
    fit: FitResult | Fit,
    folder: str | os.PathLike[str],
    *,
    title: str = "",
    case: str | None = None,
) -> None:
    """Write `fit.json` and `fit.png`; of a `FitResult`, the report and tables too. Collective.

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
            picture = fit_figure({"fit": _drawn(fit)}, title, "")
            return {"fit.json": numbers, "fit.png": figure_bytes(picture)}
        return fit_files(fit, title, {}) | ({"fitted.toml": case} if case else {})

    on_root(comm, lambda: replace_files(Path(folder), contents()))


def fit_files(fit: FitResult, title: str, equations: Equations) -> dict[str, str | bytes]:
    """The contents of `FILES`, by name."""
    heading = f"Fit of {title}" if title else "Fit"
    picture = figure_bytes(fit_figure(fit.models, title, fit.verdict))
    page = report_page(heading, fit.models, fit.verdict, picture, equations, fit)
    summary = {
        "best": fit.best,
        **{key: getattr(fit, key) for key in ("verdict", "ties", "anomalous", "p_value")},
        **_numbers(fit),
        "classical": fit.classical and _numbers(fit.classical),
        "exchange": fit.exchange and _numbers(fit.exchange),
        "space_error": fit.space_error,
        **_sources(fit),
        "format": 2,
    }
    contents = json_text(summary), picture, page, _table(fit.readings), _table(fit.curve_table)
    return dict(zip(FILES, contents, strict=True))


def comparison_files(comparison: Comparison, equations: Equations) -> dict[str, str | bytes]:
    """The contents of `COMPARISON_FILES`, by name."""
    models, verdict = comparison.models, comparison.verdict
    summary = {
        **{key: getattr(comparison, key) for key in ("best", "verdict", "ties")},
        "models": {
            n: _numbers(fit) | {"space_error": fit.space_error} for n, fit in models.items()
        },
        **_sources(models[comparison.best]),
        "format": 1,
    }
    picture = figure_bytes(fit_figure(models, "", verdict))
    page = report_page(f"Comparison of {', '.join(models)}", models, verdict, picture, equations)
    return dict(zip(COMPARISON_FILES, (json_text(summary), picture, page), strict=True))


def _numbers(fit: FitResult) -> dict[str, Any]:
    """What is stored of each model."""
    names = list(fit.parameters)
    rows = (dict(zip(names, row, strict=True)) for row in fit.correlations.tolist())
    parameters = {name: each._asdict() for name, each in fit.parameters.items()}
    for name, interval in fit.profile_intervals.items():
        parameters[name]["profile_interval"] = interval
    return {
        "parameters": parameters,
        "derived": {name: each._asdict() for name, each in fit.derived.items()},
        "fixed": {name: value for name, value in fit.values.items() if name not in fit.parameters},
        "correlations": dict(zip(names, rows, strict=True)),
        **{key: getattr(fit, key) for key in ("rms", "count", "aic", "weight", "autocorrelation")},
        **{key: getattr(fit, key) for key in ("undetermined", "warnings", "parameter_units")},
    }


def _sources(fit: FitResult) -> dict[str, Any]:
    accounts = {name: each.account for name, each in fit.data.items()}
    return {"data": accounts, "units": fit.units, "time_unit": fit.time_unit}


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
