"""Shift-and-invert Lanczos, in a form that takes several loads and inexact solves.

With A = K + σM and B = A⁻¹M, the basis V is orthonormal in A, and T = VᵀMV stands for B. It starts
from A⁻¹b, so M is never inverted. T is computed from V and not from the recurrence, so an inexact
solve only leaves a known `defect`, which a later solve can mend.
"""

import numpy as np

from fracdolfinx.linalg.basis import OrthonormalBasis
from fracdolfinx.linalg.matrices import multiply, shifted, total
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.methods.modal.modes import Modes
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Mask

_NEGLIGIBLE = 1e-4  # of a defect: smaller entries of T are left out of a solve's first guess


class Subspace(OrthonormalBasis):
    """A growing basis for functions of B applied to A⁻¹b, for each of the `loads` b.

    Its directions are numbered: first A⁻¹b for each load, then Bv for each vector of the basis.

    Args:
        known: Eigenpairs that are treated exactly elsewhere; the basis stays clear of them.
        solves: About how many solves to full accuracy it will take.
        replaced: A subspace that has served its times. This one overwrites its basis.

    Attributes:
        projected: T.
        coordinates: Vᵀb, one row for each load.
    """

    def __init__(
        self,
        system: System,
        shift: float,
        loads: list[Floats],
        known: Modes,
        solves: float,
        petsc_options: PetscOptions | None,
        replaced: "Subspace | None" = None,
    ) -> None:
        self.shift, self.lower_bound = shift, system.lower_bound
        self._mass, self._known = system.mass, known
        self._loads = [known.remainder_of_load(load) for load in loads]
        matrix = shifted(system.stiffness, shift, system.mass)
        super().__init__(system.comm, system.local_size, matrix, replaced)
        self._solver = system.solver(matrix, solves, petsc_options, loose=True)
        self._latest_load = np.zeros(0)  # M times the last vector, which is mostly the next load
        self.projected = np.zeros((0, 0))
        self.coordinates = np.zeros((len(loads), 0))
        self._solve_errors = np.full(len(loads), np.inf)

    @property
    def solved(self) -> Mask:
        """For each direction, whether it was ever solved for."""
        return np.isfinite(self._solve_errors)

    @property
    def defects(self) -> Floats:
        """For each direction, a bound on its distance from the subspace in the norm of A."""
        # ‖Bv‖² ≤ ‖B‖ vᵀMv, and T holds the part of Bv inside the subspace.
        squares = (1 + 1e-14) * self.projected.diagonal() / (self.shift + self.lower_bound)
        unsolved = np.sqrt(np.abs(squares - (self.projected**2).sum(axis=1)))
        return np.minimum(self._solve_errors, [np.inf] * len(self._loads) + [*unsolved])

    def extend(self, direction: int, report: Report, *, rtol: float, atol: float = 0.0) -> None:
        """Solve for what the subspace lacks of a direction, and add that to the basis."""
        if (index := direction - len(self._loads)) < 0:
            load, inside = self._loads[direction], self.coordinates[direction]
        elif index == self.size - 1:
            load, inside = self._latest_load, self.projected[index]
        else:
            load, inside = multiply(self._mass, self.vectors[index]), self.projected[index]
        # T is nearly tridiagonal. The small terms that this skips are removed with the rounding.
        least = _NEGLIGIBLE * self.defects[direction] if 0 <= index == self.size - 1 else 0
        first = np.argmax(np.append(np.abs(inside) >= least, True))
        guess, before = inside[first:] @ self.vectors[first:], self._solver.iterations
        vector, self._solve_errors[direction] = self._solver.correction(load, guess, rtol, atol)
        report.linear_solver = self._solver.kind
        report.counts.update(solves=1, iterations=self._solver.iterations - before)
        if self.add(vector, self._known.remove_from):
            self._project(vector)

    def release(self) -> None:
        """Free the solver. The basis remains, but cannot grow."""
        self._solver.destroy()
        self._solver.matrix.destroy()

    def _project(self, vector: Floats) -> None:
        """Extend T and the coordinates by the latest vector."""
        self._latest_load = multiply(self._mass, vector)
        products = [*self.vectors @ self._latest_load, *(b @ vector for b in self._loads)]
        column, coordinates = np.split(total(self._comm, np.array(products)), [self.size])
        self.projected = np.pad(self.projected, (0, 1))
        self.projected[-1] = self.projected[:, -1] = column
        self.coordinates = np.column_stack([self.coordinates, coordinates])
        self._solve_errors = np.append(self._solve_errors, np.inf)
