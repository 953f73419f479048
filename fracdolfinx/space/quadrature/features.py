"""Find the pieces in which a formula has features that samples of it could miss.

Features are told by the formula's arguments. An exponent, as of exp or tanh, makes a thin layer
where it changes quickly. A switch, as a − b in a < b, makes a jump or a kink where it is zero.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from fracdolfinx.linalg.matrices import total
from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.boxes import CellBoxes, slabs
from fracdolfinx.space.quadrature.pieces import Pieces, edges, in_blocks, joined
from fracdolfinx.space.quadrature.roughness import probes
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import collective

# Past this size of its argument, an exponential has nothing more to show.
SATURATED = 25.0
# A piece holds a layer if an exponent changes across it by more than this.
_STEEP = 4.0
# Shares of an argument's spread over a piece: rounding, and a clear departure from a plane.
_ROUNDING, _BENT = 1e-7, 0.05
# By dimension: the most pieces to make by division, or so many for each piece with a feature.
_MOST_PIECES, _MOST_PARTS = (0, 20_000, 200_000, 200_000), 20
_MOST_LEVELS = 60
_STRAY = 0.5  # a layer that strays from a plane by more of its widths is divided as a curved one
_INSET = 1e-9  # points lie so far inside their piece, since data may jump on its border
_STEP = 1e-4  # of the differences that give an exponent's gradient, as a share of the piece


@dataclass
class Features:
    """A partition of some pieces.

    Attributes:
        plain: Pieces in which sampling sees all there is.
        layers: Boxes with a layer or a narrow peak, whose first axis runs across it.
        count: How many of the given pieces, on all ranks, needed a closer look.
        hidden: A piece that may hold a feature which was not found, if there is one.
    """

    plain: list[Pieces] = field(default_factory=list)
    layers: list[CellBoxes] = field(default_factory=list)
    count: int = 0
    hidden: Pieces | None = None


def find_features(data: Field, t: float, pieces: list[Pieces]) -> Features:
    """Cut along flat features, and subdivide at curved ones until they look flat. Collective."""
    comm, dim, found = data.mesh.comm, pieces[0].dim, Features()
    if not data.has_formulas:
        return Features(pieces)
    with collective(comm):
        marks = [(block, _suspect(data, t, block)) for block in in_blocks(pieces)]
    found.plain += [block[~mark] if mark.any() else block for block, mark in marks]
    pieces = joined([block[mark] for block, mark in marks])
    count = found.count = total(comm, sum(map(len, pieces)))
    left = max(_MOST_PIECES[dim], _MOST_PARTS * count)
    for level in range(_MOST_LEVELS + 1):
        if not count:
            break
        left -= count
        last = left < 2**dim * count or level == _MOST_LEVELS
        with collective(comm):
            parts = [_examine(data, t, block, found, last) for block in in_blocks(pieces)]
        pieces = joined([part for some in parts for part in some])
        count = total(comm, sum(map(len, pieces)))
    return found


def _suspect(data: Field, t: float, pieces: Pieces) -> Mask:
    """The pieces that deserve a closer look, by their corners and centre alone."""
    sites, first = probes(pieces.dim), pieces[:1]
    found = data.arguments(first.cells, first.at(sites), t, pieces.facet)
    if not (found.exponents or found.switches):
        return np.zeros(len(pieces), dtype=bool)
    found = data.arguments(pieces.cells, pieces.at(sites), t, pieces.facet)
    exponents, switches = (
        _Sampled(a, pieces, len(sites)) for a in (found.exponents, found.switches)
    )
    steep = 2 * exponents.spread > _STEEP + exponents.distance / 2
    return steep.any(axis=0) | (switches.distance < 2 * switches.spread).any(axis=0)


def _examine(data: Field, t: float, pieces: Pieces, found: Features, last: bool) -> list[Pieces]:
    """Add to `found` what needs no more division, and return the parts of the rest."""
    arguments = data.arguments(pieces.cells, pieces.at(_lattice(pieces.dim)[0]), t, pieces.facet)
    exponents, totals, switches, centres = (
        _FittedArguments(rows, pieces)
        for rows in (arguments.exponents, arguments.totals, arguments.switches, arguments.centres)
    )
    # Between the samples, an argument is taken to go no further than its spread.
    steep = exponents.spread > _STEEP + exponents.distance / 2
    steep &= exponents.distance - exponents.spread < SATURATED
    steep &= totals.high + totals.spread > -SATURATED
    near = switches.distance < switches.spread
    layered = steep.any(axis=0)
    # The probes at a piece's corners find a switch, unless it is bent and misses all of them.
    hidden = (near & (switches.bend > _BENT) & switches.one_signed).any(axis=0)
    zeros = switches, centres, exponents
    flat = np.vstack(
        [switches.flat, centres.flat & (layered | hidden & (centres.flat.sum(0) == 1))]
    )
    cut = flat.any(axis=0) & (not last)
    # How many of its widths a layer lies across the piece, and how many it strays from a plane.
    widths = np.where(exponents.bend > _BENT, np.sqrt(exponents.spread), exponents.spread)
    bend = np.vstack([each.bend * each.vanishes for each in zeros]).max(axis=0, initial=0)
    curved = (widths * steep).max(axis=0, initial=0) * bend > _STRAY
    divide = np.where(layered, curved, hidden) & ~cut & (not last)
    if last and hidden.any():
        found.hidden = pieces[hidden][:1]

    found.plain.append(pieces[~(cut | divide | layered)])
    if (done := layered & ~cut & ~divide).any():
        steepest = np.argmax(np.where(steep, widths, 0)[:, done], axis=0)
        found.layers.append(
            slabs(pieces[done], _heights(data, t, pieces, exponents, steepest, done))
        )
    parts = [pieces[divide].subdivided()] if divide.any() else []
    if cut.any():
        corners = np.vstack([each.corners for each in zeros[:2]])
        parts.append(pieces[cut].cut(_crossings(corners[flat.argmax(axis=0)[cut], :, cut]))[0])
    return parts


class _Sampled:
    """Arguments at `count` points of each piece. Attributes have shape (arguments, pieces)."""

    def __init__(self, rows: list[Floats], pieces: Pieces, count: int) -> None:
        self.values = np.empty((len(rows), count, len(pieces)))
        for values, row in zip(self.values, rows, strict=True):
            values.T[:] = row.reshape(-1, count)
        if not np.isfinite(self.values).all():
            self.values = np.nan_to_num(self.values).clip(-1e100, 1e100)
        self.low, self.high = self.values.min(axis=1), self.values.max(axis=1)
        self.spread = self.high - self.low
        self.distance = np.maximum(np.maximum(self.low, -self.high), 0)


class _FittedArguments(_Sampled):
    """Sampled arguments, compared with the linear functions through their values at the `corners`.

    Attributes:
        bend: How far an argument departs from that function, as a share of its spread.
        vanishes: Whether it is zero on some surface in the piece.
        flat: Whether that is a plane.
    """

    def __init__(self, rows: list[Floats], pieces: Pieces) -> None:
        lattice, to_corners = _lattice(pieces.dim)
        super().__init__(rows, pieces, len(lattice))
        self.corners = to_corners @ self.values[:, : pieces.dim + 1]
        misfit = np.abs(lattice @ self.corners - self.values).max(axis=1)
        self.bend = misfit / np.maximum(self.spread, 1e-300)
        crosses = np.minimum(self.high, -self.low) > 2 * _ROUNDING * self.spread
        self.flat = crosses & (self.bend < _ROUNDING)
        self.vanishes = crosses | ((self.distance < 2 * misfit) & (self.bend < _BENT))
        self.one_signed = (self.corners > 0).all(axis=1) | (self.corners < 0).all(axis=1)


@cache
def _lattice(dim: int) -> tuple[Floats, Floats]:
    """Corners, middles of edges and the centre, just inside; and the map to the true corners."""
    corners, centre = np.eye(dim + 1), np.full(dim + 1, 1 / (dim + 1))
    points = np.vstack([corners, corners[np.array(edges(dim))].mean(axis=1), centre])
    points += _INSET * (centre - points)
    return points, np.linalg.inv(points[: dim + 1])


def _crossings(heights: Floats) -> Floats:
    """How far along each edge a linear function vanishes, from its values at the corners."""
    least = _ROUNDING * np.ptp(heights, axis=1, keepdims=True)
    a, b = heights[:, np.transpose(edges(heights.shape[1] - 1))].transpose(1, 0, 2)
    crossed = (np.minimum(a, b) < -least) & (np.maximum(a, b) > least)
    return np.divide(a, a - b, out=np.full(a.shape, np.nan), where=crossed)


def _heights(
    data: Field, t: float, pieces: Pieces, exponents: _FittedArguments, which: Floats, keep: Mask
) -> Floats:
    """At the corners, a linear function whose level sets are those of one exponent."""
    pieces, dim, rows = pieces[keep], pieces.dim, np.arange(len(which))
    # A Gaussian's exponent is far from linear, but its gradient still points across the layer.
    point = np.sqrt([2, 3, 5, 7][: dim + 1])
    point /= point.sum()
    steps = _STEP * (np.eye(dim + 1) - point)
    stencil = pieces.at(np.vstack([point + steps, point - steps]))
    heights = exponents.corners[which, :, keep]
    nearby = data.arguments(pieces.cells, stencil, t, pieces.facet).exponents
    if len(nearby) == len(exponents.bend):
        values = np.nan_to_num(np.reshape(nearby, (len(nearby), len(rows), 2, -1))[which, rows])
        is_bent = exponents.bend[which, keep] > _BENT
        heights[is_bent] = (values[:, 0] - values[:, 1])[is_bent]
    heights -= heights.min(axis=1, keepdims=True)
    heights[~heights.any(axis=1), 0] = 1
    # Rounding makes equal heights equal, so that no sliver is left between them.
    return np.round(heights / heights.max(axis=1, keepdims=True), 7)
