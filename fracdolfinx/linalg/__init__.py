"""PETSc's matrices and solvers, for vectors that are NumPy arrays of this rank's rows."""

from fracdolfinx.linalg.matrices import multiply, shifted, total
from fracdolfinx.linalg.solvers import LinearSolver

__all__ = ["LinearSolver", "multiply", "shifted", "total"]
