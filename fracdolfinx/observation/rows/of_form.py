"""The observations of a weak form: linear functionals in UFL, and points and means of a scalar."""

from dataclasses import replace

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from fracdolfinx.forms.discretization import FormDiscretization
from fracdolfinx.forms.separation import Kind, separate_form
from fracdolfinx.linalg.matrices import total
from fracdolfinx.linalg.rows import Rows
from fracdolfinx.observation.functionals import is_scalar_lagrange, point_rows, sparse_row
from fracdolfinx.problem.observations import Observation
from fracdolfinx.space.system import Functionals, System, TimeOperator
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


def observed_form(discretization: FormDiscretization, observations: list[Observation]) -> System:
    """The form's system, with the rows of these observations. Collective."""
    system, given = discretization.system, discretization.given
    weights = [_weights(discretization, each) for each in observations]
    on_dofs = Rows(system.comm, list(map(sparse_row, weights)))
    # The loads of the Dirichlet values come last.
    of_loads = np.zeros((len(system.loads), len(weights)))
    for row, profile in zip(of_loads[::-1], reversed(given.profiles.values()), strict=False):
        row[:] = on_dofs(profile)
    rows = Rows(system.comm, [sparse_row(each[given.is_free]) for each in weights])
    remainder = (lambda _, t: on_dofs(given.remainder(t))) if given.inseparable else None
    return replace(
        system,
        observed=Functionals(rows, of_loads, np.zeros(len(weights)), remainder),
        time_operators={
            i: TimeOperator(derivative=True) for i, o in enumerate(observations) if o.rate
        },
    )


def _weights(discretization: FormDiscretization, observation: Observation) -> Floats:
    u, space = discretization.problem.u, discretization.function_space
    form, test, kind = observation.functional, ufl.TestFunction(space), observation.kind
    if kind == "point" and is_scalar_lagrange(space):
        weights = np.zeros(len(discretization.given.is_free))
        ((dofs, values),) = point_rows(space, [observation.point], "observed point")
        weights[dofs] = values
        return weights
    if kind in ("mean", "integral") and getattr(observation, kind) is True and not u.ufl_shape:
        weights = discretization.vector(test * ufl.dx)(None, 0.0)
        return weights / total(space.mesh.comm, weights.sum()) if kind == "mean" else weights
    if form is not None and [each.ufl_function_space() for each in extract_arguments(form)] == [
        space
    ]:
        form = ufl.action(form, u)
    if form is None or extract_arguments(form) or separate_form(form, u).keys() != {Kind.LINEAR}:
        raise InputError(
            f"The observation {observation.name!r} of a weak form must be a functional that is "
            "linear in u, with no t and no Caputo, as in Observation('tip', functional=u[1] * "
            "ds(1)). Give a constant as its offset. A scalar u takes point, and mean or integral "
            "over all."
        )
    return discretization.vector(ufl.derivative(form, u, test))(None, 0.0)
