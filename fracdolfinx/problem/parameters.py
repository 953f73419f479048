"""Named numbers of a model, which a fit may change."""

import math
from dataclasses import KW_ONLY, dataclass

from fracdolfinx.problem.observations import checked_unit
from fracdolfinx.support.errors import InputError, real_number


@dataclass(frozen=True)
class Parameter:
    """A number of the model.

    Args:
        guess: Its value in a run, and where a fit starts from.
        min: Its lower bound. 0 means that it is positive.
        max: Its upper bound.
        fitted: Whether a fit may change it.
        unit: A label for tables, such as "m/d".
    """

    guess: float
    _: KW_ONLY
    min: float = -math.inf
    max: float = math.inf
    fitted: bool = True
    unit: str = ""

    def __post_init__(self) -> None:
        for key, unbounded in (("guess", None), ("min", -math.inf), ("max", math.inf)):
            if getattr(self, key) != unbounded or unbounded is None:
                object.__setattr__(self, key, real_number(key, getattr(self, key)))
        checked_unit("unit", self.unit)
        if self.min >= self.max:
            raise InputError(
                f"min is {self.min:g} and max is {self.max:g}. Give min < max; to hold the "
                "parameter fixed, give its value alone."
            )
        if not self.min <= self.guess <= self.max:
            raise InputError(
                f"The guess {self.guess:g} lies outside the bounds, {self.min:g} to {self.max:g}. "
                "Give one between them."
            )
        if self.guess == self.min == 0:
            raise InputError("min = 0 means positive, so the guess cannot be 0. Give its size.")
