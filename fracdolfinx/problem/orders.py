"""The many ways to give α, as one list of orders with their weights."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.problem.data import Data
from fracdolfinx.problem.datum import ONE, ZERO, ByRegion, Datum, Number, as_datum, product
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError, real_number

# So many Gauss nodes integrate sᵃ against any density to 1e-12, for 1e-30 < |s| < 1e30.
_GAUSS_NODES = 24


class Derivative(NamedTuple):
    """The term b(x) ∂ₜ^α(x) of the memory."""

    order: Datum
    weight: Datum


def as_derivatives(alpha: Data) -> list[Derivative]:
    """The terms of `Problem.alpha`, checked as far as that is possible without a mesh."""
    derivatives = [term for term in _derivatives(alpha) if term.weight != ZERO]
    if not derivatives:
        raise InputError("alpha has no order with a positive weight. Give a number such as 0.5.")
    return derivatives


def uniform_orders(alpha: Data) -> Orders:
    """{αᵢ: bᵢ}, for an α that is the same everywhere."""
    orders: Orders = {}
    for order, weight in as_derivatives(alpha):
        if not isinstance(order, Number) or not isinstance(weight, Number):
            raise InputError("This needs an alpha that is the same everywhere. Give numbers.")
        orders[order.value] = orders.get(order.value, 0) + weight.value
    return as_orders(orders)


def _derivatives(alpha: Data) -> list[Derivative]:
    if not isinstance(alpha, Mapping):
        return [_derivative(alpha, 1)]
    if all(isinstance(key, Real) for key in alpha):
        return [_derivative(*pair) for pair in alpha.items()]
    if set(alpha) == {"density"}:
        return [_derivative(*pair) for pair in zip(*_gauss_rule(alpha["density"]), strict=True)]
    if "orders" in alpha and set(alpha) <= {"orders", "weights"}:
        orders = alpha["orders"]
        try:
            pairs = list(zip(orders, alpha.get("weights", [1] * len(orders)), strict=True))
        except (TypeError, ValueError):
            raise InputError("Give alpha a list of orders, and one weight for each.") from None
        return [_derivative(*pair) for pair in pairs]
    regions = alpha["regions"] if isinstance(alpha.get("regions"), Mapping) else alpha
    everywhere = ByRegion(tuple(regions), (ONE,) * len(regions))
    return [
        Derivative(order, product(weight, everywhere.only(index, ONE)))
        for index, part in enumerate(regions.values())
        for order, weight in as_derivatives(part)
    ]


def _derivative(order: Data, weight: Data) -> Derivative:
    if isinstance(order, str | list | tuple | None):
        real_number("alpha", order)
    term = Derivative(as_datum(order, "alpha"), as_datum(weight, "A weight in alpha"))
    if any(part.changes or part.nonlinear for part in term):
        raise InputError("alpha depends on t or u. Give orders and weights that depend on x alone.")
    if isinstance(term.order, Number):
        is_known = isinstance(term.weight, Number) and term.weight != ZERO
        as_orders({term.order.value: term.weight.value if is_known else 1})  # type: ignore[attr-defined]
    return term


def _gauss_rule(density: Callable[[Floats], ArrayLike] | float) -> tuple[Floats, Floats]:
    """The Gauss rule for a density on (0, 1), by Lanczos on a fine composite rule for it."""
    if not callable(density):
        value = real_number("The density of alpha", density)
        return _gauss_rule(lambda _: value)
    signal = density if isinstance(density, Signal) else Signal(density)
    nodes, weights = legendre.leggauss(_GAUSS_NODES + 8)
    try:
        edges = signal.panels(1.0)
        halves = np.diff(edges)[:, None] / 2
        orders = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        masses = (halves * weights).ravel() * signal(orders)
    except (InputError, SolveError):
        raise InputError(
            "The density of alpha is NaN or cannot be integrated. Make it finite for 0 < a < 1."
        ) from None
    if masses.min() < -1e-14 * masses.max() or masses.max() <= 0:
        raise InputError(
            f"The density of alpha is {signal(orders[[masses.argmin()]])[0]:g} at "
            f"a = {orders[masses.argmin()]:.3g}. Give one that is positive somewhere in "
            "0 < a < 1, and nowhere negative."
        )
    masses = np.maximum(masses, 0)
    basis = np.sqrt(masses / masses.sum())[None]
    while len(basis) < _GAUSS_NODES:
        vector = orders * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        if (norm := np.linalg.norm(vector)) < 1e-12:
            break
        basis = np.vstack([basis, vector / norm])
    nodes, rotation = np.linalg.eigh((basis * orders) @ basis.T)
    return nodes.clip(1e-12, 1), masses.sum() * rotation[0] ** 2
