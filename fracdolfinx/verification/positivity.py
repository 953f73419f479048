"""Whether a mesh lets the lumped scheme keep a solution positive."""

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.problem.boundary import Neumann
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import LumpedMass


def obtuse_edges(mesh: Mesh) -> int:
    """The number of edges with (∇φᵢ, ∇φⱼ) > 0, on P1 simplices. Collective.

    If there are none, K is an M-matrix, and so is p(s) D + K + c D. In 2D that holds if the angles
    opposite each edge add up to π at most, or to π/2 on the boundary.
    """
    problem = Problem(mesh, alpha=1, initial=0, boundary=Neumann(0))
    stiffness = Discretization(problem, LumpedMass()).system.stiffness
    starts, _, values = stiffness.getValuesCSR()
    diagonal = stiffness.getDiagonal().array
    positive = np.count_nonzero(values > 1e-10 * diagonal.repeat(np.diff(starts)))
    return -(-mesh.comm.allreduce(positive - len(diagonal)) // 2)
