"""The solution as a few coefficients for each time, and the way from them to vectors."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.arrays import Floats
from fracdolfinx.methods.base import Report
from fracdolfinx.methods.lanczos.subspace import Subspace
from fracdolfinx.methods.modes import Modes

# One dense product forms this many outputs, so that the basis is read once for all of them.
_OUTPUTS_AT_ONCE = 10


@dataclass(frozen=True)
class Expansion:
    """For each of `times`, a row of coefficients `of_modes` and one `of_basis`."""

    times: Floats
    estimates: Floats
    modes: Modes
    of_modes: Floats
    subspace: Subspace | None
    of_basis: Floats

    def values(self) -> Iterator[Floats]:
        """The vectors in turn. Each is valid until the next is asked for."""
        coefficients, basis = self.of_modes, self.modes.vectors
        if self.subspace:
            coefficients, basis = self.of_basis, self.subspace.basis[: self.of_basis.shape[1]]
        buffer = np.empty((min(_OUTPUTS_AT_ONCE, len(self.times)), basis.shape[1]))
        for start in range(0, len(self.times), len(buffer)):
            rows = slice(start, start + len(buffer))
            block = np.matmul(coefficients[rows], basis, out=buffer[: len(self.times[rows])])
            if self.subspace and len(self.modes):
                block += self.of_modes[rows] @ self.modes.vectors
            yield from block


def stream(expansions: Iterable[Expansion], rtol: float, report: Report) -> Iterator[Floats]:
    """The vectors of all expansions in turn. Their error estimates go into the report."""
    for expansion in expansions:
        worst = expansion.estimates.argmax()
        if expansion.estimates[worst] > rtol:
            warnings.warn(
                f"At t = {expansion.times[worst]:g} the solution is so much smaller than its data "
                f"that rounding leaves a relative error of {expansion.estimates[worst]:.1g}, "
                f"above rtol = {rtol:g}.",
                stacklevel=1,
            )
        if expansion.subspace and expansion.subspace.rounding > max(rtol, 1e-7):
            warnings.warn(
                f"Rounding in the matrices may cause a relative error of "
                f"{expansion.subspace.rounding:.0e}. Use a coarser mesh of higher degree, or less "
                "contrast in the coefficients.",
                stacklevel=1,
            )
        for estimate, vector in zip(expansion.estimates, expansion.values(), strict=True):
            report.error_estimates.append(float(estimate))
            yield vector
