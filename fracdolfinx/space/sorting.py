"""Give each piece the cheapest rule that its data allow, cutting it where they jump."""

from dataclasses import dataclass

import numpy as np

from fracdolfinx.arrays import Floats, Indices, Mask
from fracdolfinx.space.fields import Field
from fracdolfinx.space.pieces import Pieces
from fracdolfinx.space.roughness import find_jumps, probes, simplex_rule, smoothness_test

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
        values = self.field(pieces.cells, pieces.at(barycentric), self.t, pieces.facet)
        return values.reshape(*values.shape[:2], int(np.prod(self.field.shape)))

    def constant(self, pieces: Pieces, values: Floats) -> Settled:
        """The least rule, for data that have the `values` (n, 1, components) throughout."""
        points, weights = simplex_rule(pieces.dim, self.degree)
        return self._settled(pieces, points, weights, values.repeat(len(weights), axis=1))

    def regardless(self, pieces: Pieces) -> Settled:
        """A Gauss rule, be the data smooth or not."""
        points, weights = simplex_rule(pieces.dim, self.degree + 4)
        return self._settled(pieces, points, weights, self.sample(pieces, points))

    def resolve(self, pieces: Pieces, *, wary: bool) -> tuple[list[Settled], Pieces, Pieces]:
        """What can be settled; the other pieces; and their parts between the jumps found.

        Args:
            wary: Whether the data are known to be rough nearby, and so are probed more closely.
        """
        groups, rough, sizes = self.sort(pieces, wary=wary)
        settled, pieces = [group for _, group in groups], pieces[rough]
        if not len(pieces):
            return settled, pieces, pieces
        parts, parents = pieces.cut(self.crossings(pieces, sizes))
        was_cut = np.bincount(parents) > 1
        tried = np.flatnonzero(was_cut[parents])
        groups, rough, _ = self.sort(parts[tried], wary=True)
        failed = ~was_cut
        failed[parents[tried[rough]]] = True
        settled += [group.select(~failed[parents[tried[which]]]) for which, group in groups]
        return settled, pieces[failed], parts[failed[parents]]

    def crossings(self, pieces: Pieces, sizes: Floats) -> Floats:
        return find_jumps(self.sample, pieces, _SMOOTH * sizes)

    def sort(
        self, pieces: Pieces, *, wary: bool
    ) -> tuple[list[tuple[Indices, Settled]], Indices, Floats]:
        """The smooth pieces in groups, by index; and the rough ones, with the size of their data."""
        if not len(pieces):
            return [], np.arange(0), np.zeros(0)
        probed = self.sample(pieces, probes(pieces.dim, midpoints=wary))
        level = np.isfinite(probed[:, 0]).all(axis=1)
        for column in range(1, probed.shape[1]):
            level &= (probed[:, column] == probed[:, 0]).all(axis=1)
        groups = [(np.flatnonzero(level), self.constant(pieces[level], probed[level, :1]))]
        left, sizes = np.flatnonzero(~level), np.zeros(0)
        for fit in (2, 4):
            if not len(left):
                return groups, left, sizes[:0]
            test, some = smoothness_test(pieces.dim, self.degree, fit, midpoints=wary), pieces[left]
            values = self.sample(some, test.points)
            finite = np.isfinite(values)
            if (void := ~finite.any(axis=1).all(axis=1)).any():
                self._settled(some[void], test.points, test.weights, values[void])
            sizes = np.abs(values).max(axis=(1, 2), where=finite, initial=0) + self.floor
            misfit = test.misfit(probed[left], values)
            smooth = misfit <= _SMOOTH * sizes
            smooth |= misfit * some.reference_volumes[:, 0] <= self.negligible
            group = Settled(some[smooth], test.points, test.weights, values[smooth])
            groups.append((left[smooth], group))
            left, sizes = left[~smooth], sizes[~smooth]
        return groups, left, sizes

    def _settled(self, pieces: Pieces, points: Floats, weights: Floats, values: Floats) -> Settled:
        if not np.isfinite(values).all():
            speck = pieces.reference_volumes[..., None] < _SPECK
            values = np.where(speck & ~np.isfinite(values), 0.0, values)
            self.field.check_finite(values, pieces.cells, pieces.at(points), self.t)
        return Settled(pieces, points, weights, values)
