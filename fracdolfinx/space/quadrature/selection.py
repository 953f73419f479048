"""Give each piece the cheapest rule that its data allow, cutting it where they jump."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracdolfinx.space.data.fields import Field
from fracdolfinx.space.quadrature.pieces import Pieces
from fracdolfinx.space.quadrature.roughness import (
    find_jumps,
    lattice_fit,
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
# Data that still grow by this factor in the last ten of these halvings have a pole.
_ZOOMS, _LAST_ZOOMS, _POLE_GROWTH = 24, 10, 1.2


@dataclass(frozen=True)
class Resolved:
    """Pieces, their rule on the unit simplex, and the data at its points, (n, q, components)."""

    pieces: Pieces
    points: Floats
    weights: Floats
    values: Floats

    def select(self, keep: Mask) -> "Resolved":
        return Resolved(self.pieces[keep], self.points, self.weights, self.values[keep])

    def integrals(self, *, absolute: bool = False) -> Floats:
        """Over each piece, in reference coordinates, and summed over the components."""
        values = np.abs(self.values) if absolute else self.values
        return values.sum(axis=-1) @ self.weights * self.pieces.reference_volumes[:, 0]


@dataclass(frozen=True)
class Unresolved:
    """Pieces on which the data are still rough.

    Attributes:
        cut: Those for which a cut along a plane did not help.
        parts: What those were cut into.
        uncut: Those with no jump on an edge to cut along.
    """

    cut: Pieces
    parts: Pieces
    uncut: Pieces


@dataclass
class RuleSelector:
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

    def constant(self, pieces: Pieces, values: Floats) -> Resolved:
        """The least rule, for data that have the `values` (n, 1, components) throughout."""
        points, weights = simplex_rule(pieces.dim, self.total_degree(pieces))
        return self._resolved(pieces, points, weights, values.repeat(len(weights), axis=1))

    def best_effort(self, rough: Unresolved) -> tuple[Resolved, Resolved]:
        """The best that can be done for the parts and for the uncut, without subdividing."""

        def with_rule(pieces: Pieces, degree: int) -> Resolved:
            points, weights = simplex_rule(pieces.dim, degree)
            values = self.sample(pieces, points) if len(pieces) else np.zeros((0, len(points), 1))
            return self._resolved(pieces, points, weights, values)

        # Parts get the least rule, whose points keep clear of where a curved jump leaves the cut.
        least = self.total_degree(rough.cut)
        return with_rule(rough.parts, least), with_rule(rough.uncut, max(least, self.degree + 8))

    def resolve(self, pieces: Pieces, density: int) -> tuple[list[Resolved], Unresolved]:
        """Give a rule to the pieces that are smooth, or whose parts between flat jumps are.

        Args:
            density: How closely the data are probed; see `probes`.
        """
        groups, rough, sizes = self.classify(pieces, density)
        resolved, pieces = [group for _, group in groups], pieces[rough]
        if not len(pieces):
            return resolved, Unresolved(pieces, pieces, pieces)
        parts, parents = pieces.cut(self.crossings(pieces, sizes))
        uncut = np.bincount(parents) == 1
        parts, parents = parts[~uncut[parents]], parents[~uncut[parents]]
        groups, rough, _ = self.classify(parts, max(density, 2))
        failed = uncut.copy()
        failed[parents[rough]] = True
        resolved += [group.select(~failed[parents[which]]) for which, group in groups]
        return resolved, Unresolved(pieces[failed & ~uncut], parts[failed[parents]], pieces[uncut])

    def is_polynomial(self, pieces: Pieces, steps: int) -> Mask:
        """Where the data are cubic, to rounding, on a lattice with so many steps to an edge."""
        if not len(pieces):
            return np.zeros(0, dtype=bool)
        points, basis = lattice_fit(pieces.dim, steps, 3)
        values = self.sample(pieces, points).mT
        with np.errstate(invalid="ignore"):
            misfit = np.abs(values - values @ basis @ basis.T).max(axis=(1, 2))
        return misfit <= 1e-12 * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=(1, 2))

    def crossings(self, pieces: Pieces, sizes: Floats) -> Floats:
        return find_jumps(partial(self._values, facet=pieces.facet), pieces, _SMOOTH * sizes)

    def classify(
        self, pieces: Pieces, density: int
    ) -> tuple[list[tuple[Indices, Resolved]], Indices, Floats]:
        """The smooth pieces in groups, by index; the rough ones; and the size of their data."""
        if not len(pieces):
            return [], np.arange(0), np.zeros(0)
        probed = self.sample(pieces, probes(pieces.dim, density))
        is_constant = np.isfinite(probed[:, 0]).all(axis=1)
        for column in range(1, probed.shape[1]):
            is_constant &= (probed[:, column] == probed[:, 0]).all(axis=1)
        groups = [
            (
                np.flatnonzero(is_constant),
                self.constant(pieces[is_constant], probed[is_constant, :1]),
            )
        ]
        left, sizes = np.flatnonzero(~is_constant), np.zeros(0)
        for fit in (2, 4):
            if not len(left):
                return groups, left, sizes[:0]
            degree = max(self.degree + 2 * fit, self.total_degree(pieces))
            test, some = smoothness_test(pieces.dim, degree, fit, density), pieces[left]
            values = self.sample(some, test.points)
            magnitudes = np.abs(values)
            if not (finite := np.isfinite(values)).all():
                void = ~finite.any(axis=1).all(axis=1)
                self._resolved(some[void], test.points, test.weights, values[void])  # refuses them
                magnitudes[~finite] = 0
            sizes = row_maxima(magnitudes) + self.floor
            misfit = test.misfit(probed[left], values)
            smooth = misfit <= _SMOOTH * sizes
            smooth |= misfit * some.reference_volumes[:, 0] <= self.negligible
            group = Resolved(some[smooth], test.points, test.weights, values[smooth])
            groups.append((left[smooth], group))
            left, sizes = left[~smooth], sizes[~smooth]
        return groups, left, sizes

    def peak(self, pieces: Pieces) -> tuple[float, bool, str]:
        """By zooming in: the data's largest size, whether it grows without end, and its place."""
        sites, highs = probes(pieces.dim, 4), []
        for _ in range(_ZOOMS):
            sizes = np.nan_to_num(np.abs(self.sample(pieces, sites))).max(axis=-1)
            piece, site = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
            highest, pieces = pieces[[piece]], pieces[[piece]].subdivided()
            highs.append(float(sizes[piece, site]))
        place = self.field.where(highest.cells, highest.at(sites), 0, site, self.t)
        return max(highs), max(highs) > min(_POLE_GROWTH * max(highs[:-_LAST_ZOOMS]), 1e300), place

    def overlooked(self, group: Resolved, seen: Floats | float) -> float:
        """A bound on what the group's rule misses where probes far exceed the values `seen`."""
        probed = self.sample(group.pieces, probes(group.pieces.dim, 4))
        excess = row_maxima(np.nan_to_num(np.abs(probed), posinf=0))
        excess -= 4 * seen
        volumes = group.pieces.reference_volumes[:, 0] * group.weights.sum()
        return float(np.sum(np.maximum(excess, 0) * volumes))

    def _values(self, cells: Indices, points: Floats, facet: int | None) -> Floats:
        values = self.field(cells, points, self.t, facet)
        return values.reshape(*values.shape[:2], math.prod(self.field.shape))

    def total_degree(self, pieces: Pieces) -> int:
        """On boxes and curved cells the degree counts in each direction, and the Jacobian adds."""
        return self.degree if self.field.cell_map.affine else pieces.dim * self.degree + 2

    def _resolved(
        self, pieces: Pieces, points: Floats, weights: Floats, values: Floats
    ) -> Resolved:
        if not np.isfinite(values).all():
            speck = pieces.reference_volumes[..., None] < _SPECK
            values = np.where(speck & ~np.isfinite(values), 0.0, values)
            self.field.check_finite(values, pieces.cells, pieces.at(points), self.t)
        return Resolved(pieces, points, weights, values)
