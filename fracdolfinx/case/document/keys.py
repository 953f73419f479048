"""The top-level keys of a case, and what to say of those that are misplaced or misnamed."""

import warnings
from collections.abc import Collection

from fracdolfinx.case.document.entries import Entries, as_list, mentions, table
from fracdolfinx.case.sections import equation
from fracdolfinx.support.errors import InputError, suggest

_VALUES = (*equation.KEYS, "times", "coordinates", "probes", "exact", "time_unit", "tolerance")
_TABLES = ("mesh", "space", "method", "boundary", "interface", "observe", "output")
_NAMED = ("regions", "reservoirs", "species")  # tables whose keys are the user's own names
_DEFINITIONS = ("parameters", "tables")
# What other fields call our terms.
_SYNONYMS = {
    "storage": ("retardation", "porosity", "storativity", "specific_storage", "capacity"),
    "velocity": ("advection", "convection", "flow", "darcy_flux"),
    "diffusivity": ("dispersion", "dispersivity", "conductivity", "transmissivity", "diffusion"),
    "reaction": ("decay", "absorption"),
    "alpha": ("order",),
    "content": ("isotherm", "sorption"),
}


def check_keys(document: Entries) -> None:
    for name in _TABLES:
        entries = document.get(name, [])
        for entry in as_list(entries):
            for key, value in entry.items() if isinstance(entry, dict) else ():
                is_own = (name, key) == ("space", "reaction") and str(value).strip().isalpha()
                if key in (*_VALUES, "mesh") and not is_own:
                    raise _misplaced(key, name)
    for name in _DEFINITIONS:
        for key in _unused(document, name):
            if key in (*_VALUES, "mesh"):
                raise _misplaced(key, name)
    for key in document:
        for ours, theirs in _SYNONYMS.items():
            if any(key.lower().startswith(word) for word in theirs):
                raise InputError(f"Unknown key {key!r:.60}. Give that as '{ours}'.")
    required = ["mesh"] if document.get("species") else ["alpha", "initial", "mesh"]
    table(
        document,
        required,
        [k for k in (*_VALUES, *_TABLES, *_NAMED, *_DEFINITIONS) if k not in required],
    )


def check_use(document: Entries, in_file: Collection[str]) -> None:
    """Tell of definitions that no formula uses. A parameter that is not `in_file` is a slip."""
    for name in _unused(document, "parameters"):
        if name not in in_file:
            raise InputError(f"The case has no parameter {name!r:.60}. {suggest(name, in_file)}")
    for heading in _DEFINITIONS:
        if names := ", ".join(_unused(document, heading)):
            warnings.warn(f"No formula uses these [{heading}]: {names:.200}.", stacklevel=3)


def _unused(document: Entries, heading: str) -> list[str]:
    entries = document.get(heading)
    if not isinstance(entries, dict):
        return []
    # A formula of other parameters is there to be reported.
    derived = {name for name, entry in entries.items() if mentions(entry) & entries.keys()}
    used = mentions(document) | derived
    return [name for name in entries if name not in used]


def _misplaced(key: str, heading: str) -> InputError:
    return InputError(
        f"'{key}' stands under [{heading}], so TOML takes it for a key of that table. "
        "Move it above the first heading."
    )
