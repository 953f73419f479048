"""A formula as a signal."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.case.formula.tree import COORDINATES, Formula, of_time, substitute
from fracdolfinx.problem.signals import Signal


def as_signal(formula: Formula, box: tuple[ArrayLike, ArrayLike] | None = None) -> Signal:
    """A formula in t as a signal. One in x, y, z or u too needs the mesh's corners, `box`."""
    low, high = np.zeros((2, 3)) if box is None else np.array(box, dtype=float)
    middle = dict(zip(COORDINATES, (0.618 * low + 0.382 * high).tolist(), strict=False))
    return _FormulaSignal(substitute(formula, {**middle, "u": 0.618}))


class _FormulaSignal(Signal):
    def __init__(self, formula: Formula) -> None:
        super().__init__(of_time(formula))
        self._formula = formula

    @cached_property
    def identity(self) -> Hashable:
        return self._formula
