"""Give each piece the cheapest rule that its data allow, cutting it where they jump."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracdolfinx.space.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.roughness import (
    find_jumps,
    probes,
    row_maxima,
    simplex_rule,
    smoothness_test,
)
from fracdolfinx.support.arrays import Floats, Indices, Mask

# Data count as smooth where a polynomial misses them by this much of their size. A jump that is
# low enough to pass changes their integral by less than 1e-6.
_SMOOTH = 2e-5
# Pieces this small, relative to their cell, can round onto an integrable singularity.
_SPECK = 1e-13


@dataclass(frozen=True)
class Settled:
    """Pieces, their rule on the unit simplex, and the data at its points, (n, q, components)."""

    pieces: Pieces
    points: Floats
    weights: Floats
    values: Floats

    def select(self, keep: Mask) -> "Settled":
        return Settled(self.pieces[keep], self.points, self.weights, self.values[keep])

    def integrals(self, *, absolute: bool = False) -> Floats:
        """Over each piece, in reference coordinates, and summed over the components."""
        values = np.abs(self.values) if absolute else self.values
        return values.sum(axis=-1) @ self.weights * self.pieces.reference_volumes[:, 0]


@dataclass(frozen=True)
class Unsettled:
    """Rough pieces: those that were `cut` in vain, their `parts`, and those that stayed `uncut`."""

    cut: Pieces
    parts: Pieces
    uncut: Pieces


@dataclass
class Sorter:
    """Rules for `field` at time t, times a polynomial of `degree`. No method communicates.

    Attributes:
        floor: Data are taken to be at least this large when they are tested for smoothness.
        negligible: A piece whose integral is uncertain by less needs no better rule.
    """

    field: Field
    degree: int
    t: float
    floor: float = 0.0
    negligible: float = 0.0

    def sample(self, pieces: Pieces, barycentric: Floats) -> Floats:
        return self._values(pieces.cells, pieces.at(barycentric), pieces.facet)

    def constant(self, pieces: Pieces, values: Floats) -> Settled:
        """The least rule, for data that have the `values` (n, 1, components) throughout."""
        points, weights = simplex_rule(pieces.dim, self._total_degree(pieces))
        return self._settled(pieces, points, weights, values.repeat(len(weights), axis=1))

    def regardless(self, rough: Unsettled) -> tuple[Settled, Settled]:
        """The best that can be done for the parts and for the uncut, without subdividing."""

        def settle(pieces: Pieces, degree: int) -> Settled:
            points, weights = simplex_rule(pieces.dim, degree)
            values = self.sample(pieces, points) if len(pieces) else np.zeros((0, len(points), 1))
            return self._settled(pieces, points, weights, values)

        # Parts get the least rule, whose points keep clear of where a curved jump leaves the cut.
        least = self._total_degree(rough.cut)
        return settle(rough.parts, least), settle(rough.uncut, max(least, self.degree + 8))

    def resolve(self, pieces: Pieces, density: int) -> tuple[list[Settled], Unsettled]:
        """Settle the pieces that are smooth, or whose parts between flat jumps are.

        Args:
            density: How closely the data are probed; see `probes`.
        """
        groups, rough, sizes = self.sort(pieces, density)
        settled, pieces = [group for _, group in groups], pieces[rough]
        if not len(pieces):
            return settled, Unsettled(pieces, pieces, pieces)
        parts, parents = pieces.cut(self.crossings(pieces, sizes))
        uncut = np.bincount(parents) == 1
        parts, parents = parts[~uncut[parents]], parents[~uncut[parents]]
        groups, rough, _ = self.sort(parts, max(density, 2))
        failed = uncut.copy()
        failed[parents[rough]] = True
        settled += [group.select(~failed[parents[which]]) for which, group in groups]
        return settled, Unsettled(pieces[failed & ~uncut], parts[failed[parents]], pieces[uncut])

    def crossings(self, pieces: Pieces, sizes: Floats) -> Floats:
        return find_jumps(partial(self._values, facet=pieces.facet), pieces, _SMOOTH * sizes)

    def sort(
        self, pieces: Pieces, density: int
    ) -> tuple[list[tuple[Indices, Settled]], Indices, Floats]:
        """The smooth pieces in groups, by index; the rough ones; and the size of their data."""
        if not len(pieces):
            return [], np.arange(0), np.zeros(0)
        probed = self.sample(pieces, probes(pieces.dim, density))
        level = np.isfinite(probed[:, 0]).all(axis=1)
        for column in range(1, probed.shape[1]):
            level &= (probed[:, column] == probed[:, 0]).all(axis=1)
        groups = [(np.flatnonzero(level), self.constant(pieces[level], probed[level, :1]))]
        left, sizes = np.flatnonzero(~level), np.zeros(0)
        for fit in (2, 4):
            if not len(left):
                return groups, left, sizes[:0]
            degree = max(self.degree + 2 * fit, self._total_degree(pieces))
            test, some = smoothness_test(pieces.dim, degree, fit, density), pieces[left]
            values = self.sample(some, test.points)
            magnitudes = np.abs(values)
            if not (finite := np.isfinite(values)).all():
                void = ~finite.any(axis=1).all(axis=1)
                self._settled(some[void], test.points, test.weights, values[void])  # refuses them
                magnitudes[~finite] = 0
            sizes = row_maxima(magnitudes) + self.floor
            misfit = test.misfit(probed[left], values)
            smooth = misfit <= _SMOOTH * sizes
            smooth |= misfit * some.reference_volumes[:, 0] <= self.negligible
            group = Settled(some[smooth], test.points, test.weights, values[smooth])
            groups.append((left[smooth], group))
            left, sizes = left[~smooth], sizes[~smooth]
        return groups, left, sizes

    def peak(self, pieces: Pieces) -> tuple[float, str]:
        """The largest size of the data and its place, by zooming in on the largest sample."""
        sites = probes(pieces.dim, 4)
        for _ in range(20):
            sizes = np.nan_to_num(np.abs(self.sample(pieces, sites))).max(axis=-1)
            piece, site = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
            highest, pieces = pieces[[piece]], pieces[[piece]].subdivided()
        return sizes[piece, site], self.field.where(
            highest.cells, highest.at(sites), 0, site, self.t
        )

    def _values(self, cells: Indices, points: Floats, facet: int | None) -> Floats:
        values = self.field(cells, points, self.t, facet)
        return values.reshape(*values.shape[:2], math.prod(self.field.shape))

    def _total_degree(self, pieces: Pieces) -> int:
        """On boxes and curved cells the degree counts in each direction, and the Jacobian adds."""
        return self.degree if self.field.cell_map.affine else pieces.dim * self.degree + 2

    def _settled(self, pieces: Pieces, points: Floats, weights: Floats, values: Floats) -> Settled:
        if not np.isfinite(values).all():
            speck = pieces.reference_volumes[..., None] < _SPECK
            values = np.where(speck & ~np.isfinite(values), 0.0, values)
            self.field.check_finite(values, pieces.cells, pieces.at(points), self.t)
        return Settled(pieces, points, weights, values)
