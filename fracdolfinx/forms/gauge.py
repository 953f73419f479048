"""Fix the constant that a form leaves open, as it does in the pressure of an enclosed flow."""

import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracdolfinx.forms.matrices import ROUNDING
from fracdolfinx.forms.weak_form import UflCondition, dirichletbc
from fracdolfinx.linalg.matrices import multiply
from fracdolfinx.space.assembly.spaces import input_order
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Mask


def gauge_conditions(
    space: fem.FunctionSpace, is_free: Mask, system: System
) -> Iterator[UflCondition]:
    """A condition at one dof for each scalar part of a mixed space whose constant has no effect.

    Without it every matrix of the time methods is singular. Collective.
    """
    if system.definite or not space.ufl_element().is_mixed or not system.size:
        return
    comm, matrices = system.comm, list(system.matrices)
    for part in filter(None, [system.nonlinear, *(term.content for term in system.terms)]):
        matrices.append(part.jacobian(system.initial_guess, 0.0))  # type: ignore[arg-type]
    for index in range(space.num_sub_spaces):
        if (part := space.sub(index)).value_shape:
            continue
        ones = np.isin(np.arange(len(is_free)), part.dofmap.list).astype(float)
        effects = [np.abs(multiply(each, ones[is_free])).max(initial=0) for each in matrices]
        sizes = [each.norm(PETSc.NormType.INFINITY) for each in matrices]
        is_idle = all(
            effect <= ROUNDING * size for effect, size in zip(effects, sizes, strict=True)
        )
        if comm.allreduce(is_idle and not ones[~is_free].any(), op=MPI.LAND):
            order = np.where(ones, input_order(space), np.inf)
            first = comm.allreduce(order.min(initial=np.inf), op=MPI.MIN)
            warnings.warn(
                f"The form fixes part {index} of its space only up to a constant, so one of its "
                "values is set to 0. To choose which, give a Dirichlet condition at one dof.",
                stacklevel=1,
            )
            yield dirichletbc(0.0, np.flatnonzero(order == first), part)
