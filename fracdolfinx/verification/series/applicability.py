"""What is known of a problem's exact solution before it is computed."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints, exterior_facet_indices

from fracdolfinx.problem.boundary import Dirichlet, Neumann
from fracdolfinx.problem.data import (
    Data,
    Points,
    Separable,
    depends_on_time,
    is_zero,
    leaves,
    summands,
)
from fracdolfinx.problem.datum import ONE
from fracdolfinx.problem.problem import Problem
from fracdolfinx.support.arrays import Floats
from fracdolfinx.verification.series.portable import is_portable


def why_no_series(problem: Problem) -> str | None:
    """Why separation of variables does not solve the problem; None if it does. Collective."""
    dim = problem.mesh.topology.dim
    if terms := problem.transport_terms:
        return f"it has more than the plain equation ({', '.join(terms)})"
    if not _is_unit_box(problem.mesh):
        return "the domain is not the unit interval, square or cube"
    diffusivity, reaction = constant(problem.diffusivity), constant(problem.reaction)
    if diffusivity is None or reaction is None or reaction.size != 1:
        return "the diffusivity and the reaction are not plain numbers"
    if diffusivity.size not in (1, dim**2) or not (diagonal(diffusivity, dim) > 0).all():
        return f"the diffusivity is neither a positive number nor such a {dim}×{dim} matrix"
    if np.count_nonzero(diffusivity) > dim:
        return "the diffusivity is not diagonal"
    kinds = {type(condition) for condition in problem.conditions}
    plain = all(is_zero(c.value) and c.on is None for c in problem.conditions)
    if not plain or kinds not in ({Dirichlet}, {Neumann}, set()):
        return "the boundary is neither held at 0 all round nor free of flux all round"
    profiles = [profile_of(term) for term in problem.source_terms]
    if depends_on_time(profiles):
        return "the source is not a sum of terms g(t) f(x)"
    if not all(
        is_portable(term) for term in [*problem.initial_terms, *rate_terms(problem), *profiles]
    ):
        return "the data are given by region, by an image, or by UFL that is bound to the mesh"
    return None


def has_gradient(problem: Problem, t: float) -> bool:
    """Whether ‖∇u(t)‖ is finite. From 2D on, a Dirac mass leaves a pole in u.

    Only the heat equation, and only in its initial data, smooths one away.
    """

    def flows(term: Data) -> bool:
        return not isinstance(term, Separable) or term.signal(np.array([t]))[0] != 0

    poles = [profile_of(term) for term in problem.source_terms if flows(term)]
    if any(order != ONE for order, _ in problem.equation.derivatives):
        poles += problem.initial_terms + rate_terms(problem)
    masses = [term.points[term.weights != 0] for term in poles if isinstance(term, Points)]
    if problem.mesh.topology.dim == 1:  # but a mass at the radius 0 lies in 2D or 3D
        masses = [x[x[:, 0] == 0] for x in masses if problem.coordinates != "cartesian"]
    return not any(map(len, masses))


def rate_terms(problem: Problem) -> list[Data]:
    """The terms of u′(0)."""
    given = 0 if problem.initial_rate is None else problem.initial_rate
    return [] if is_zero(given) else summands(given)


def profile_of(term: Data) -> Data:
    """f, of a source's term g(t) f(x)."""
    return term.profile if isinstance(term, Separable) else term


def constant(data: Data) -> Floats | None:
    """The entries of a number or a matrix, in a row; None if they may vary."""
    numbers = int | float | np.number | np.ndarray | fem.Constant
    if isinstance(data, dict) or depends_on_time(data):
        return None
    if not all(isinstance(leaf, numbers) for leaf in leaves(data)):
        return None
    return np.concatenate([getattr(leaf, "value", leaf) for leaf in leaves(data)], axis=None) * 1.0


def diagonal(entries: Floats, dim: int) -> Floats:
    """The diffusivity along each axis."""
    return np.broadcast_to(entries[:: dim + 1], dim)


def _is_unit_box(mesh: Mesh) -> bool:
    """Whether all of the boundary lies on the unit box's, which leaves no hole, slit or notch."""
    dim = mesh.topology.dim
    if mesh.geometry.dim != dim:
        return False
    mesh.topology.create_connectivity(dim - 1, dim)
    middles = compute_midpoints(mesh, dim - 1, exterior_facet_indices(mesh.topology))[:, :dim]
    on_faces = np.abs(np.abs(middles - 0.5).max(axis=1) - 0.5) < 1e-12
    inside = np.abs(mesh.geometry.x[:, :dim] - 0.5) < 0.5 + 1e-12
    return mesh.comm.allreduce(bool(on_faces.all() and inside.all()), op=MPI.LAND)
