"""The solution as a few coefficients for each time, and the way from them to vectors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fracdolfinx.methods.interface import Outputs
from fracdolfinx.methods.modal.lanczos.subspace import Subspace
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.methods.rounding import warn_of_cancellation
from fracdolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Approximation:
    """For each of `times`, a row of coefficients `of_modes` and one `of_basis`."""

    times: Floats
    estimates: Floats
    modes: Modes
    of_modes: Floats
    subspace: Subspace | None
    of_basis: Floats

    def outputs(self) -> Outputs:
        coefficients, basis = self.of_modes, self.modes.vectors
        if self.subspace:
            coefficients = np.hstack([coefficients, self.of_basis])
            found = self.subspace.vectors[: self.of_basis.shape[1]]
            basis = np.vstack([basis, found]) if len(basis) else found
        return Outputs(self.times, coefficients, basis, self.estimates.tolist())


def stream(approximations: Iterable[Approximation], rtol: float) -> Iterator[Outputs]:
    """The outputs of all approximations in turn, with a warning where rounding limits them."""
    for approximation in approximations:
        warn_of_cancellation(approximation.times, approximation.estimates, rtol)
        yield approximation.outputs()
