"""Record the arguments of the NumPy functions that a formula calls.

No sampling of exp(−(y/10⁻⁶)²) will find its peak, but three values of its exponent do. Formulas,
UFL and Python callables all end in NumPy's functions, so one array type watches them all.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracdolfinx.support.arrays import Floats

_SATURATING = {"exp", "expm1", "exp2", "expit", "tanh", "sinh", "cosh", "arctan", "erf", "erfc"}
_JUMPS = {"less", "less_equal", "greater", "greater_equal", "sign", "heaviside"}
_KINKS = {"absolute", "fabs", "minimum", "maximum", "fmin", "fmax", "clip"}
_ROUNDING = {"floor", "ceil", "rint", "trunc", "floor_divide"}


@dataclass
class Arguments:
    """Parts of a formula, each with one value for each of `size` points.

    Attributes:
        exponents: The a of exp(a), tanh(a), 1/(1 + a) and their like. These functions do all
            their changing while a is of order 1.
        totals: For each of those, the exponent of the whole product exp(a) exp(b) … that it is
            part of. Where that is far below zero, the factor does not matter.
        switches: The formula jumps or has a kink where one of these changes sign.
        centres: The a of a² and hypot(a, b), whose zeros are the middle of a peak.
        steps: The formula jumps where one of these passes a whole number, as floor(a) does.
        factors: The a and b of a·b, at whose zeros the product changes sign.
    """

    size: int
    exponents: list[Floats] = field(default_factory=list)
    totals: list[Floats] = field(default_factory=list)
    switches: list[Floats] = field(default_factory=list)
    centres: list[Floats] = field(default_factory=list)
    steps: list[Floats] = field(default_factory=list)
    factors: list[Floats] = field(default_factory=list)
    _shared: set[int] = field(default_factory=set)

    def watch(self, values: Floats) -> "Traced":
        """The values, as an array whose further use is recorded here."""
        traced = values.view(Traced)
        traced.arguments = self
        return traced

    def add(self, kind: list[Floats], *arrays: Any) -> None:
        for values in map(np.asarray, arrays):
            if values.ndim == 2 and len(values) == self.size != values.shape[1]:
                values = values.T
            if self.size in (math.prod(values.shape[-1:]), math.prod(values.shape[-2:])):
                kind.extend(np.array(values, dtype=float).reshape(-1, self.size))
        self.totals += self.exponents[len(self.totals) :]

    def join(self, factors: tuple[int, ...]) -> None:
        """Note that these exponentials are multiplied."""
        summed = sum(self.exponents[k] for k in factors)
        for k in set(factors) - self._shared:
            self.totals[k] = np.asarray(summed)

    def use(self, inputs: Any) -> None:
        """An exponential that is used twice may matter outside its product."""
        for value in (value for value in inputs if isinstance(value, Traced)):
            for k in value.factors if value.is_used else ():
                self._shared.add(k)
                self.totals[k] = self.exponents[k]
            value.is_used = True


class Traced(np.ndarray):
    """An array that is a continuous function of x. Whatever may jump becomes a plain array.

    Attributes:
        least: A positive lower bound, where the array was made by adding that to positive values.
        is_steep: Whether it comes from an exponential, and so may be no smoother than the data.
        factors: The exponentials that it is a multiple of, by their places in `exponents`.
    """

    arguments: Arguments
    least, is_used, is_steep = 0.0, False, False
    factors: tuple[int, ...] = ()

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, Traced):
            self.arguments = source.arguments

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        self.arguments.use(inputs)
        result = super().__array_function__(function, types, inputs, options)
        if function is not np.linalg.norm or not np.ndim(result):
            return result
        self.arguments.add(self.arguments.centres, inputs[0])
        return self.arguments.watch(result)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `a += b` then makes a new array, which is all the same to it
        self.arguments.use(inputs)
        plain = [np.asarray(value) for value in inputs]
        result, name = getattr(ufunc, method)(*plain, **options), ufunc.__name__
        others = (value for value in inputs if not isinstance(value, Traced))
        # A plain array may jump, unless it is as small as a constant vector or matrix.
        if not np.ndim(result) or any(np.size(value) > 9 for value in others):
            return result
        least = self._record(name, inputs, plain) if method == "__call__" else 0.0
        if name in _JUMPS | _ROUNDING or np.result_type(result).kind != "f":
            return result
        traced = self.arguments.watch(result)
        traced.least = least
        traced.is_steep = name in _SATURATING or any(getattr(v, "is_steep", 0) for v in inputs)
        if name == "exp" and result.size == self.arguments.size:
            traced.factors = (len(self.arguments.exponents) - 1,)
        elif name in ("multiply", "divide") and method == "__call__":
            above = inputs if name == "multiply" else inputs[:1]
            traced.factors = sum((getattr(value, "factors", ()) for value in above), ())
            self.arguments.join(traced.factors)
        return traced

    def _record(self, name: str, inputs: Any, plain: list[Floats]) -> float:
        """Note what the function's arguments tell, and return its result's `least`."""
        found, (a, *others) = self.arguments, plain
        bounds = [_least(value) for value in inputs]
        power = {"square": 2, "sqrt": 0.5, "reciprocal": -1}.get(name)
        if name in ("power", "float_power") and not others[0].ndim:
            power = float(others[0])
        if name in _SATURATING:
            found.add(found.exponents, a)
        elif name in _JUMPS | _KINKS:
            differences = [a - b for b in others] if others and name != "heaviside" else [a]
            found.add(found.switches, *differences)
        elif name == "remainder":
            found.add(found.switches, (a / others[0] + 0.5) % 1 - 0.5)
        elif name == "hypot":
            found.add(found.centres, *plain)
        elif name == "divide" and bounds[1]:
            found.add(found.exponents, others[0] / bounds[1])
        elif power and power < 0 and bounds[0]:
            found.add(found.exponents, a / bounds[0])
        elif (power and power > 1) or (name == "multiply" and inputs[0] is inputs[1]):
            found.add(found.centres, *([] if self.is_steep else [a]))
        if name in _ROUNDING or name == "remainder":
            found.add(found.steps, a / others[0] if others else a + 0.5 * (name == "rint"))
        elif name == "multiply" and all(isinstance(value, Traced) for value in inputs):
            found.add(found.factors, *plain)
        if name == "add" and any(bounds) and not any((value < 0).any() for value in plain):
            return sum(bounds)
        if name == "multiply":
            return bounds[0] * bounds[1]
        return bounds[0] ** power if power and power > 0 else 0.0


def _least(value: Any) -> float:
    if isinstance(value, Traced):
        return value.least
    return 0.0 if np.ndim(value) else max(float(value), 0.0)
