"""The axes of a box: their bounds, and the number and widths of the cells along them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError, real_number, whole_number

type PerAxis[T] = T | Sequence[T]


class BoxAxis(NamedTuple):
    """`cells` cells from `low` to `high`, the last `expansion` times as wide as the first."""

    cells: int
    low: float = 0.0
    high: float = 1.0
    expansion: float = 1.0

    @property
    def growth(self) -> float:
        """The ratio of the wider to the narrower of two neighbouring cells."""
        return float(np.exp(abs(np.log(self.expansion)) / max(self.cells - 1, 1)))

    def place(self, s: Floats) -> Floats:
        """The coordinates of the points that equal cells on [0, 1] would have at `s`."""
        if self.expansion != 1:
            edges = np.cumsum([0, *np.geomspace(1, self.expansion, self.cells)])
            s = np.interp(s, np.arange(self.cells + 1) / self.cells, edges / edges[-1])
        # Written so, both ends come out without rounding.
        return (1 - s) * self.low + s * self.high


def box_axes(
    dim: int, cells: PerAxis[int], bounds: ArrayLike | None, expansion: PerAxis[float]
) -> list[BoxAxis]:
    """Check what describes a box in `dim` dimensions."""
    counts = [whole_number("cells", n, 1, 10**12) for n in _per_axis("cells", cells, dim)]
    ratios = [real_number("expansion", ratio) for ratio in _per_axis("expansion", expansion, dim)]
    if min(ratios) <= 0:
        raise InputError(
            f"expansion is the last cell's width over the first's; give a positive number, not "
            f"{min(ratios):g}."
        )
    ends = [(0.0, 1.0)] * dim if bounds is None else checked_bounds(bounds, dim).tolist()
    return [BoxAxis(n, a, b, ratio) for n, (a, b), ratio in zip(counts, ends, ratios, strict=True)]


def checked_bounds(bounds: ArrayLike, dim: int) -> Floats:
    """One row (low, high) for each axis."""
    try:
        ends = np.array(bounds, dtype=float, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        ends = np.empty(0)
    if ends.shape != (dim, 2) or not (np.abs(ends) < 1e100).all():
        example = [0, 2] if dim == 1 else [[0, 2], [0, 1], [0, 1]][:dim]
        raise InputError(
            f"Give bounds as a pair of finite numbers for each axis, as in {example}, not "
            f"{bounds!r:.60}."
        )
    for name, (low, high) in zip("xyz", ends, strict=False):
        if not high - low > 1e-100:
            raise InputError(
                f"The bounds of {name} are {low:g} and {high:g}; the first must be the smaller."
            )
    return ends


def check_widths(axes: list[BoxAxis]) -> None:
    """Refuse cells so narrow that rounding would decide their widths."""
    for name, axis in zip("xyz", axes, strict=False):
        if axis == BoxAxis(axis.cells):
            continue
        edges = axis.place(np.arange(axis.cells + 1) / axis.cells)
        if not (np.diff(edges) > 1e-12 * np.abs(edges[1:]) + 1e-100).all():
            raise InputError(
                f"Some cells along {name} would be too narrow for double precision. Use an "
                "expansion nearer to 1, fewer cells, or bounds nearer to 0."
            )


def onto_borders(x: Floats, planes: Indices, edges: Floats, borders: Sequence[float]) -> Floats:
    """Coordinates along an axis, stretched so that a plane of nodes lies on each of the `borders`.

    Args:
        planes: The number of each node's plane.
        edges: Where those planes lie. There are two more than borders, at least.
    """
    order = np.arange(1, len(borders) + 1)
    nearest = np.rint(np.interp(borders, edges, np.arange(len(edges)))).astype(int)
    # Each border gets a plane of its own, so each layer keeps a cell.
    chosen = order + np.maximum.accumulate(nearest - order).clip(0, len(edges) - 2 - len(borders))
    x = np.interp(x, edges[[0, *chosen, -1]], [edges[0], *borders, edges[-1]])
    for plane, border in zip(chosen, borders, strict=True):
        x[planes == plane] = border
    return x


def _per_axis(name: str, value: Any, dim: int) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * dim
    if len(value) != dim:
        raise InputError(
            f"Give {name} as one number, or as one for each of the {dim} axes, not {len(value)}."
        )
    return list(value)
