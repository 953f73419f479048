"""The keys of the memory: `alpha`, as one order, several or a density; and `exchange`."""

from typing import Any

from fracdolfinx.case.document.entries import about, as_list, formula, number, table
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import Node, substitute, variable
from fracdolfinx.case.sections.binding import Binder
from fracdolfinx.case.sections.geometry import MeshFamily
from fracdolfinx.case.sections.values import read_formula, read_regions, read_value
from fracdolfinx.fractional.memory import as_orders
from fracdolfinx.problem.data import Data
from fracdolfinx.support.errors import InputError

_MOST_ORDERS = 100


def read_alpha(value: Any, family: MeshFamily) -> Any:
    """What `Problem` takes for α, but with formulas for its data."""
    if isinstance(value, list):
        raise InputError("For several orders, write { orders = [1, 0.5], weights = [1, 2] }.")
    if not isinstance(value, dict):
        order = read_formula(value, family) if isinstance(value, str) else number(value)
        if not isinstance(order, Node):
            as_orders(order)
        return order
    table(value, [], ["orders", "weights", "regions", "density"])
    if "regions" in value:
        return {"regions": read_regions(value, lambda entry: read_alpha(entry, family))}
    if "density" in value:
        with about("density"):
            density = formula(table(value, ["density"])["density"], ["a"])
        # As a signal in t, it knows where it jumps.
        return {"density": substitute(density, {"a": variable("t")})}
    return _several_orders(table(value, ["orders"], ["weights"]), family)


def _several_orders(value: dict[str, Any], family: MeshFamily) -> Any:
    def read(given: Any) -> list[Any]:
        entries = as_list(given)
        if not 1 <= len(entries) <= _MOST_ORDERS:
            raise InputError(f"Give 1 to {_MOST_ORDERS} orders and weights, not {len(entries):,}.")
        return [read_value(entry, family, []) for entry in entries]

    orders = read(value["orders"])
    weights = read(value.get("weights", [1] * len(orders)))
    written = as_list(value["orders"])
    # Two parameters may meet during a fit, so only an order that is written twice is a slip.
    if len(weights) != len(orders) or any(written.count(order) > 1 for order in written):
        raise InputError("Give each order once, and one weight for each.")
    are_numbers = all(isinstance(entry, float) for entry in orders + weights)
    if are_numbers and len(set(orders)) == len(orders) and 0 not in weights:
        return as_orders(several := dict(zip(orders, weights, strict=True))) and several
    return {"orders": orders, "weights": weights}


def read_exchange(value: Any, family: MeshFamily) -> Any:
    """{ capacity, rate }."""
    return {
        key: read_value(entry, family, [])
        for key, entry in table(value, ["capacity", "rate"]).items()
    }


def bind_alpha(alpha: Any, binder: Binder) -> Data:
    match alpha:
        case {"regions": regions}:
            return {"regions": {name: bind_alpha(part, binder) for name, part in regions.items()}}
        case {"density": Node() as density}:
            return {"density": as_signal(density)}
    return binder.value(alpha)
