"""The norms of a method's outputs, from two matrices and the method's small basis."""

from collections.abc import Iterator

import numpy as np

from fracdolfinx.linalg.matrices import combined, multiply, total
from fracdolfinx.methods.interface import Outputs
from fracdolfinx.observation.functionals import integral_weights
from fracdolfinx.problem.datum import ONE
from fracdolfinx.space.assembly.assembler import DIFFUSION, MASS
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.support.arrays import Floats

NORMS = ("l2_norm", "h1_seminorm", "integral")

_CANCELLED = 1e-6  # a square that is so small beside its terms has lost too many digits


class OutputNorms:
    """‖u‖, ‖∇u‖ and ∫u in the measure of the problem's coordinates. Collective.

    Several species count as the components of one vector, and their integrals are added.

    Attributes:
        volume: ∫1.
    """

    def __init__(self, discretization: Discretization) -> None:
        assembler = discretization.assembler
        self._comm, self._constraints = discretization.system.comm, discretization.constraints
        self._dirichlet, self._layout = self._constraints.given, self._constraints.layout
        self._weights = integral_weights(assembler, True, "integral", mean=False)
        self.volume = float(total(self._comm, self._weights.sum()))
        entries = (assembler.matrix(term, ONE, "norm").entries for term in (MASS, DIFFUSION))
        self._mass, self._stiffness = map(assembler.pattern.matrix, entries)  # type: ignore[arg-type]

    def __call__(self, outputs: Outputs) -> Floats:
        """The `NORMS`, with a row for each time."""
        # The Dirichlet profiles extend the basis, and their signals the coefficients.
        times, basis, signals = outputs.times, outputs.basis, self._dirichlet.profiles
        amplitudes = [signal(times) if signal else np.ones(len(times)) for signal in signals]
        rows = np.column_stack([outputs.coefficients, *amplitudes])
        if not 0 < rows.shape[1] < len(rows) or not self._dirichlet.separable:
            values = self._one_by_one(rows, basis, times)
        else:
            values, is_cancelled = self._by_gram_matrices(rows, np.eye(rows.shape[1]), basis)
            if is_cancelled.any():
                # A basis that is fitted to these rows needs no large terms to add up to them.
                directions = np.linalg.svd(rows[is_cancelled], full_matrices=False)[2]
                turned = rows[is_cancelled] @ directions.T
                values[is_cancelled] = self._by_gram_matrices(turned, directions, basis)[0]
        values[:, :2] = np.sqrt(np.maximum(values[:, :2], 0))
        return values

    def _one_by_one(self, rows: Floats, basis: Floats, times: Floats) -> Floats:
        vectors = (vector for some in self._vectors(rows, basis) for vector in some)
        values = np.zeros((len(rows), 3))
        for row, u, t in zip(values, vectors, times, strict=True):
            if not self._dirichlet.separable:
                u += self._dirichlet.remainder(t)
            integral, mass_product, centred, stiffness_product = self._products(u)
            row[:] = *total(self._comm, [u @ mass_product, centred @ stiffness_product]), integral
        return values

    def _by_gram_matrices(
        self, rows: Floats, directions: Floats, basis: Floats
    ) -> tuple[Floats, Floats]:
        """Squares and integrals for rows @ directions @ basis, and where rounding spoils them."""
        integrals: list[float] = []
        parts = []
        for vectors in self._vectors(directions, basis):
            some, of_mass, _, of_stiffness = zip(*map(self._products, vectors), strict=True)
            integrals += some
            products = np.array([of_mass, of_stiffness])
            fixed = [products @ profile for profile in self._dirichlet.profiles.values()]
            on_unknowns = np.array(
                [list(map(self._constraints.weights, each)) for each in products]
            )
            parts.append(np.dstack([on_unknowns @ basis.T, *fixed]))
        grams = total(self._comm, np.concatenate(parts, axis=1)) @ directions.T
        squares = ((rows @ grams) * rows).sum(axis=2).T
        sizes = np.abs(rows) @ np.sqrt(np.abs(np.diagonal(grams, axis1=1, axis2=2))).T
        is_cancelled = (squares < _CANCELLED * sizes**2).any(axis=1)
        return np.column_stack([squares, rows @ integrals]), is_cancelled

    def _vectors(self, rows: Floats, basis: Floats) -> Iterator[Floats]:
        """The nodal vectors, for a few rows at a time."""
        on_fixed = iter(rows[:, len(basis) :])
        for unknowns in combined(rows[:, : len(basis)], basis):
            vectors = np.zeros((len(unknowns), self._layout.size))
            for vector, values, amplitudes in zip(vectors, unknowns, on_fixed, strict=False):
                self._constraints.nodal(values, None, out=vector)
                for amplitude, h in zip(amplitudes, self._dirichlet.profiles.values(), strict=True):
                    vector += amplitude * h
            yield vectors

    def _products(self, u: Floats) -> tuple[float, Floats, Floats, Floats]:
        """∫u, M u, u less its mean, and K times that."""
        layout = self._layout
        species = [u[layout.rows(each)] for each in range(layout.species)]
        integrals = total(self._comm, np.array([self._weights @ each for each in species]))
        # K annihilates constants only to rounding, which would hide a small gradient.
        centred = [each - mean for each, mean in zip(species, integrals / self.volume, strict=True)]
        of_mass = [multiply(self._mass, each) for each in species]
        of_stiffness = [multiply(self._stiffness, each) for each in centred]
        return (
            integrals.sum(),
            layout.stack(of_mass),
            layout.stack(centred),
            layout.stack(of_stiffness),
        )
