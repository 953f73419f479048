"""The keys of the equation, which stand at the top level of a case or in [species.NAME]."""

from collections.abc import Sequence
from typing import Any

from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.orders import bind_alpha, read_alpha, read_exchange
from fracdolfinx.case.sections.values import read_terms, read_value
from fracdolfinx.problem.data import Data

# The default of each coefficient, the variables beside x that it may use, and its rank as a tensor.
COEFFICIENTS = {
    "diffusivity": (1.0, "tu", 2),
    "reaction": (0.0, "t", 0),
    "storage": (1.0, "", 0),
    "velocity": (0.0, "t", 1),
    "drift": (0.0, "t", 1),
    "tempering": (0.0, "", 0),
}
KEYS = ("alpha", "initial", "initial_rate", "source", *COEFFICIENTS, "exchange", "content")


def read_key(value: Any, key: str, family: MeshFamily, species: Sequence[str]) -> Any:
    """The value of one of the `KEYS`. Where it may depend on u, it may name the `species`."""
    match key:
        case "alpha":
            return read_alpha(value, family)
        case "exchange":
            return read_exchange(value, family)
        case "initial" | "initial_rate":
            return read_terms(value, family, [])
        case "source":
            return read_terms(value, family, ["t", "u", *species])
        case "content":
            return read_value(value, family, ["u", *species])
    _, variables, rank = COEFFICIENTS[key]
    return read_value(value, family, [*variables, *(species if "u" in variables else ())], rank)


def bind_keys(values: dict[str, Any], binder: Binder) -> dict[str, Data]:
    """What `read_key` gave, as the arguments of `Problem` or `Species`."""

    def bound(key: str, value: Any) -> Data:
        match key:
            case "alpha":
                return bind_alpha(value, binder)
            case "source":
                return binder.terms(value)
            case "initial" | "initial_rate":
                return binder.value(value if value[1:] else value[0])
        return binder.value(value)

    return {key: bound(key, value) for key, value in values.items()}
