"""[parameters] and [tables]: the names that a case defines for its formulas."""

import graphlib
import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracdolfinx.case.document.entries import (
    about,
    data_keys,
    defined,
    mentions,
    number,
    numbers,
    table,
)
from fracdolfinx.case.formula.parser import check_name
from fracdolfinx.io.measurements.series import read_series
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.signals import Table
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.limits import MAX_BREAKS


def named_entries(value: Any, example: str) -> dict[str, Any]:
    """`value`, if it is a table whose keys a formula can use."""
    if not isinstance(value, dict):
        raise InputError(f"Give a table with entries such as {example}, not {value!r:.60}.")
    for name in value:
        check_name(name)
    return value


def read_parameters(value: Any) -> dict[str, Parameter]:
    """Each is a number, a formula of the others, or { guess, min, max } if it is to be fitted.

    A table may have a `unit`; for a number or a formula, that table is { value, unit }.
    """
    entries = named_entries(value, "Q = 788 or K = { guess = 10, min = 0 }")
    needs = {name: names_used(entry) & entries.keys() for name, entry in entries.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"{' needs '.join(error.args[1][::-1]):.100}. Give one of them a number."
        ) from None
    parameters: dict[str, Parameter] = {}
    values: dict[str, float] = {}
    with defined(values):
        for name in order:
            with about(name):
                parameters[name] = _parameter(entries[name])
            values[name] = parameters[name].guess
    return {name: parameters[name] for name in entries}


def names_used(entry: Any) -> set[str]:
    """The words in the formulas of a parameter's entry. Those of its unit are none of them."""
    return mentions(entry | {"unit": ""} if isinstance(entry, dict) else entry)


def _parameter(entry: Any) -> Parameter:
    if not isinstance(entry, dict):
        return Parameter(number(entry), fitted=False)
    unit = entry.get("unit", "")
    if "value" in entry:
        return Parameter(
            number(table(entry, ["value"], ["unit"])["value"]), fitted=False, unit=unit
        )
    table(entry, ["guess"], ["min", "max", "unit", "value"])
    given = {key: entry[key] for key in ("min", "max") if key in entry}
    bounds: Any = {key: v if v in (math.inf, -math.inf) else number(v) for key, v in given.items()}
    return Parameter(number(entry["guess"]), unit=unit, **bounds)


def read_table(entry: Any, comm: MPI.Comm, folder: Path) -> Table:
    """{ t, values }, or the keys of `data` that name a file; either may have `steps`."""
    if not isinstance(entry, dict) or "file" not in entry:
        table(entry, ["t", "values"], ["steps", "file"])
        rows = (numbers(entry[key], MAX_BREAKS) for key in ("t", "values"))
        return Table(*rows, steps=entry.get("steps", False))
    if "interval" in entry:
        raise InputError("A table takes no 'interval'. To hold each value, give steps = true.")
    keys = data_keys({key: value for key, value in entry.items() if key != "steps"})
    series = read_series(comm, keys, folder)
    # In the file's own order, so that a mistyped time is refused and not sorted away.
    as_written = series.order.argsort()
    return Table(
        series.times[as_written], series.values[as_written], steps=entry.get("steps", False)
    )
