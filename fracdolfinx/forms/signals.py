"""UFL in `Time` alone as a signal, whose jumps and kinks come from its conditions."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fracdolfinx.forms.separation import is_of_time
from fracdolfinx.problem.data import Time
from fracdolfinx.problem.signals import Signal
from fracdolfinx.space.data.ufl_values import in_numpy
from fracdolfinx.support.arrays import Floats

# Each comparison is tried at these shares of the run. Its two sides are smooth as a rule, so even
# a very short pulse between two comparisons is found.
_LATTICE = np.union1d(np.linspace(0, 1, 16_385), np.geomspace(1e-14, 1, 257))
_HALVINGS = 60  # of the gap between two of those, which then is below rounding
_BRANCHING = (
    classes.LT,
    classes.LE,
    classes.GT,
    classes.GE,
    classes.MinValue,
    classes.MaxValue,
    classes.Abs,
)


class UflSignal(Signal):
    """g(t), which breaks at `breaks` and where a `watched` expression changes its branch."""

    def __init__(self, g: Any, watched: Iterable[Any], breaks: ArrayLike = ()) -> None:
        super().__init__(lambda t: _values(g, t), breaks=breaks)
        self._switches = [each for expression in watched for each in _switches(expression)]

    def find_breaks(self, end: float) -> Floats:
        found = [super().find_breaks(end)]
        for switch in self._switches:
            signs = np.sign(np.nan_to_num(_values(switch, end * _LATTICE)))
            places = np.flatnonzero(np.diff(signs))
            low, high = end * _LATTICE[places], end * _LATTICE[places + 1]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_before = np.sign(_values(switch, middle)) == signs[places]
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
            found.append(np.array([float(f"{t:.14g}") for t in high if t > end * _LATTICE[1]]))
        times = np.unique(np.concatenate(found))
        return times[times < end]


def _values(expression: Any, t: Floats) -> Floats:
    def terminal(node: Any) -> Any:
        if isinstance(node, Time):
            return t
        if isinstance(node, classes.Indexed):
            return node.ufl_operands[0].value[tuple(map(int, node.ufl_operands[1]))]
        return np.float64(node.value if isinstance(node, fem.Constant) else float(node))

    with np.errstate(all="ignore"):
        return np.broadcast_to(in_numpy(expression, terminal, {}), np.shape(t)).astype(float)


def _switches(expression: Any) -> Iterator[Any]:
    """The functions of t at whose roots the expression takes another branch."""
    for node in unique_pre_traversal(expression):
        sides = node.ufl_operands
        if isinstance(node, _BRANCHING) and is_of_time(node):
            yield sides[0] - sides[1] if sides[1:] else sides[0]
