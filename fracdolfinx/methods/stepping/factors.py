"""The factorisations that a stepping run keeps, each of Σⱼ σⱼMⱼ + A for some shifts σⱼ."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

from fracdolfinx.linalg.matrices import combination, diagonal
from fracdolfinx.linalg.options import PetscOptions
from fracdolfinx.methods.interface import Report
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats

# In 3D, a cycle of multigrid soon costs less than a solve with finished factors.
_MOST_SOLVES_IN_3D = 3


class Factors:
    """A factorisation of Σ cᵢAᵢ, or multigrid for it. The last Aᵢ has K's pattern. Collective.

    Args:
        solves: About how many will follow.
    """

    def __init__(
        self,
        system: System,
        terms: Sequence[tuple[float, PETSc.Mat]],
        solves: int,
        options: PetscOptions | None,
        report: Report,
    ) -> None:
        factors, self.matrices = zip(*terms, strict=True)
        solves = solves if system.dim < 3 else min(solves, _MOST_SOLVES_IN_3D)
        self.solver = system.solver(combination(factors, self.matrices), solves, options)
        report.counts["setups"] += 1
        report.linear_solver = self.solver.kind

    @cached_property
    def diagonal(self) -> Floats:
        return diagonal(self.solver.matrix)

    def destroy(self) -> None:
        self.solver.destroy()
        self.solver.matrix.destroy()
