"""A digest of what a case says, by which a checkpoint knows its case."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from fracdolfinx.problem.data import Points


def fingerprint(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(_plain(parts)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Lists of text, which neither a new option's default nor a machine's last digit changes."""
    if dataclasses.is_dataclass(value):
        fields = sorted((f.name, f.default) for f in dataclasses.fields(value) if f.compare)
        given = {key: getattr(value, key) for key, usual in fields if getattr(value, key) != usual}
        return [type(value).__name__, _plain(given)]
    if isinstance(value, Points):
        return _plain([value.points, value.weights])
    if isinstance(value, dict | list | tuple | np.ndarray):
        return [_plain(part) for part in (value.items() if isinstance(value, dict) else value)]
    return f"{value:.13g}" if isinstance(value, float) else str(value)
