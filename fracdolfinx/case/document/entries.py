"""Checked access to what TOML gives: tables, numbers and choices."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

from fracdolfinx.case.formula.parser import Names, parse
from fracdolfinx.case.formula.tree import Formula
from fracdolfinx.io.measurements.layout import NUMBER_KEYS
from fracdolfinx.support.errors import InputError, real_number, suggest
from fracdolfinx.support.errors import about as about

type Entries = dict[str, Any]

# A parameter may stand wherever a number does, so every reader would otherwise pass these on.
_names: ContextVar[Names | None] = ContextVar("names", default=None)


@contextmanager
def defined(names: Names) -> Iterator[None]:
    """Let the formulas that are read in this block use these parameters and tables."""
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)


def mentions(value: Any) -> set[str]:
    """The words in all text in a value. The names that its formulas use are among them."""
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return set().union(*(mentions(part) for part in parts if not isinstance(part, float)))
    return set(re.findall(r"\b[A-Za-z_]\w*", value, re.ASCII)) if isinstance(value, str) else set()


def table(value: Any, required: Collection[str], optional: Collection[str] = ()) -> Entries:
    """`value`, if it is a table with these keys and no others."""
    known = [*required, *optional]
    if not isinstance(value, dict):
        raise InputError(f"Give a table with keys among {', '.join(known)}, not {value!r:.60}.")
    for key in value:
        if key not in known:
            raise InputError(f"Unknown key {key!r:.60}. {suggest(key, known)}")
    for key in required:
        if key not in value:
            raise InputError(f"The key '{key}' is missing; add it.")
    return value


def as_list(value: Any) -> list[Any]:
    """A list, in which one entry alone needs no brackets."""
    return value if isinstance(value, list) else [value]


def check_path(key: str, value: Any, example: str) -> None:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f'{key} must be a path such as "{example}", not {value!r:.60}.')


def formula(value: Any, variables: Collection[str]) -> Formula:
    """A finite number, or a formula in the `variables`."""
    if isinstance(value, str):
        return parse(value, variables, _names.get())
    return real_number("The value", value)


def number(value: Any) -> float:
    """A finite number, which may be written as a formula without variables, such as "1/3"."""
    return cast(float, formula(value, ()))


def numbers(value: Any, most: int) -> list[float]:
    """A list of up to `most` numbers. One alone needs no brackets."""
    values = as_list(value)
    if not 1 <= len(values) <= most:
        raise InputError(f"Give 1 to {most:,} numbers, not {len(values):,}.")
    return [number(entry) for entry in values]


def unquoted(value: Any) -> Any:
    """The number that text such as "400", "2^10" or "2*N" stands for. All else stays as it is."""
    if not isinstance(value, str):
        return value
    is_number = re.match(r"\s*[0-9.]", value) or not mentions(value).isdisjoint(_names.get() or ())
    return number(value) if is_number else value


def data_keys(entry: Entries) -> Entries:
    """The keys that describe a file of measurements, with their formulas worked out."""
    return entry | {key: unquoted(entry[key]) for key in NUMBER_KEYS if key in entry}


def choice(key: str, value: Any, known: Collection[str]) -> str:
    """One of the `known` words, in any case."""
    if not isinstance(value, str) or value.strip().lower() not in known:
        raise InputError(f"{key} cannot be {value!r:.60}. {suggest(value, known)}")
    return value.strip().lower()
