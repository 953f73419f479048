"""A case as text again: for a report, and as a file with the values that a fit has found."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fracdolfinx.accuracy.trials import has_tolerance
from fracdolfinx.case.description import describe_equation
from fracdolfinx.case.document.entries import Entries, as_list, mentions
from fracdolfinx.case.reader import Case
from fracdolfinx.case.sections.geometry import find_file
from fracdolfinx.fitting.models.experiment import MEMORY_KEYS
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.support.arrays import Floats

_PATH_KEYS = ("file", "facets", "data", "image")


def fitted_text(case: Case, values: Mapping[str, float], times: Floats, folder: Path) -> str:
    """The case for a file in `folder`, with these guesses. If it has no times, it gets these."""
    return _text(_document(case, values, times, folder), "The case, with the fitted values")


def best_text(case: Case, result: FitResult, times: Floats, folder: Path) -> str:
    """Like `fitted_text`, but for the best of the result's models."""
    name, fit = next(iter(result.models.items()))
    if fit is result:
        return fitted_text(case, fit.values, times, folder)
    document = _document(case, result.values | fit.values, times, folder)
    for table in (document, *document.get("species", {}).values()):
        for key in MEMORY_KEYS:
            table.pop(key, None)
    document = {"alpha": 1, **document}
    entries = document.setdefault("parameters", {})
    used = mentions(document)
    for key in (result.parameters.keys() - fit.parameters.keys()) & entries.keys():
        # An order that a formula uses is held at 1.
        if key in used:
            entries[key] = min(1, case.parameters[key].max)
    for key in entries.keys() - used - fit.derived.keys():
        del entries[key]
    if name == "exchange":
        capacity, rate = list(fit.parameters)[-2:]
        entries |= {key: {"guess": fit.values[key], "min": 0} for key in (capacity, rate)}
        document["exchange"] = {"capacity": capacity, "rate": rate}
        if not has_tolerance(case.method):
            del document["method"]  # fixed steps do not treat exchange
    return _text(document, f"The {name} model, with its fitted values")


def statement(case: Case) -> list[tuple[str, str]]:
    """The case's equation, domain and conditions, as labelled lines for a report."""
    import tomli_w

    return list(describe_equation(case)) + [
        (key, ", ".join(filter(None, tomli_w.dumps(entry).splitlines())))
        for key in ("mesh", "regions", "species", "reservoirs", "interface", "boundary")
        for entry in as_list(case.document.get(key, []))
    ]


def _document(case: Case, values: Mapping[str, float], times: Floats, folder: Path) -> Entries:
    def moved(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: moved(entry, name) for name, entry in value.items()}
        if isinstance(value, list):
            return [moved(entry, key) for entry in value]
        if isinstance(value, str) and key in _PATH_KEYS:
            path = find_file(value, case.folders)
            return os.path.relpath(path.resolve(), folder.resolve()) if path.exists() else value
        return value

    document = moved(case.document)
    document.setdefault("times", times.tolist())
    for name, parameter in case.parameters.items():
        if parameter.fitted:
            document["parameters"][name]["guess"] = values[name]
    return document


def _text(document: Entries, title: str) -> str:
    import tomli_w

    return f"# {title} for its guesses.\n{tomli_w.dumps(document)}"
