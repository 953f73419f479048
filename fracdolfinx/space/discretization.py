"""A problem and a space scheme, as a `System`; and the way back from its vectors to functions."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType
from petsc4py import PETSc

from fracdolfinx.fractional.memory import Memory
from fracdolfinx.linalg.matrices import multiply
from fracdolfinx.mesh.quality import check_cells
from fracdolfinx.problem.data import Nonlinear
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.conditions import place_conditions
from fracdolfinx.space.dirichlet import DirichletNodes
from fracdolfinx.space.forms import Forms
from fracdolfinx.space.nonlinear import NonlinearSource
from fracdolfinx.space.projections import Projections
from fracdolfinx.space.schemes import Galerkin, LumpedMass, Scheme
from fracdolfinx.space.sources import Sources
from fracdolfinx.space.system import MemoryTerm, System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError


class Discretization:
    """Assembles everything when it is made, and so refuses bad data before any solve. Collective.

    Attributes:
        function_space: The Lagrange space, Dirichlet nodes included.
        free: This rank's own dofs that are the system's rows, in order.
        only_diffusion: Whether K is proportional to the diffusivity.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        _check(problem, scheme)
        self.problem, self.scheme, mesh = problem, scheme, problem.mesh
        self.function_space = space = fem.functionspace(mesh, ("Lagrange", scheme.degree))
        placed = place_conditions(problem)
        self._dirichlet = dirichlet = DirichletNodes(problem, space, placed)
        self.free = free = dirichlet.free
        forms = Forms(problem, space, placed, free)
        self.only_diffusion, pattern = forms.only_diffusion, forms.pattern
        lumped = isinstance(scheme, LumpedMass)
        mass = (
            pattern.diagonal(pattern.row_sums(forms.mass)) if lumped else pattern.matrix(forms.mass)
        )
        stiffness = pattern.matrix(forms.stiffness())
        lower_bound = min(forms.reaction.lowest, 0.0)
        initial_load = _initial_load(scheme, Projections(problem, space, forms, dirichlet), mass)
        sources = Sources(problem, space, placed, forms, dirichlet)
        nonlinear = [term for term in problem.source_terms if isinstance(term, Nonlinear)]

        def stiffness_at(t: float) -> PETSc.Mat:
            return pattern.matrix(forms.stiffness(t))

        def offsets_at(t: float) -> list[Floats]:
            return [pattern.lift(forms.mass, dirichlet.values(t))]

        if has_offsets := dirichlet.changes and not lumped:
            initial_load += offsets_at(0)[0]

        self.system = System(
            comm=mesh.comm,
            dim=mesh.topology.dim,
            terms=[MemoryTerm(Memory(problem.orders), mass, initial_load)],
            mass=mass,
            stiffness=stiffness,
            loads=sources.loads,
            lower_bound=lower_bound,
            pure_neumann=forms.only_diffusion and not dirichlet.exist,
            stiffness_at=stiffness_at if forms.changes else None,
            load_at=sources.load_at if sources.changing else None,
            offsets_at=offsets_at if has_offsets else None,
            nonlinear=NonlinearSource(nonlinear, space, pattern, free, self._fill)
            if nonlinear
            else None,
        )

    def function(self, values: Floats, t: float | None = 0.0) -> fem.Function:
        """A new function with `values` on the free nodes. Collective.

        The other nodes get the Dirichlet values at time t, or zero if t is None.
        """
        function = fem.Function(self.function_space, name="u")
        self._fill(function, values, t)
        return function

    def restrict(self, function: fem.Function) -> Floats:
        """A function's values on the free nodes."""
        return function.x.array[self.free]

    def _fill(self, function: fem.Function, values: Floats, t: float | None) -> None:
        if t is not None and not self._dirichlet.homogeneous:
            fixed = self._dirichlet.values(t)
            function.x.array[: len(fixed)] = fixed
        function.x.array[self.free] = values
        function.x.scatter_forward()


def _initial_load(scheme: Scheme, projections: Projections, mass: PETSc.Mat) -> Floats:
    """M U(0). Where the projection belongs to the scheme's own inner product, it takes no solve."""
    match scheme:
        case Galerkin(projection="l2"):
            return projections.l2_load()
        case LumpedMass(projection="lumped"):
            return projections.lumped_load()
    return multiply(mass, getattr(projections, scheme.projection)())


def _check(problem: Problem, scheme: Scheme) -> None:
    mesh = problem.mesh
    if not isinstance(scheme, Galerkin | LumpedMass):
        raise InputError(f"space must be Galerkin() or LumpedMass(), not {scheme!r:.60}.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single precision. Make it with dtype=np.float64.")
    boxes = mesh.topology.cell_type in (CellType.quadrilateral, CellType.hexahedron)
    simplices = (CellType.interval, CellType.triangle, CellType.tetrahedron)
    if not boxes and mesh.topology.cell_type not in simplices:
        raise InputError(
            f"Cells of type {mesh.topology.cell_type.name} are not supported. "
            "Mesh the domain with tetrahedra or hexahedra."
        )
    lumps = isinstance(scheme, LumpedMass) or scheme.projection == "lumped"
    if lumps and (boxes or scheme.degree > 1):
        raise InputError(
            "Lumping is defined only for P1 elements on simplices: degree 1 on intervals, "
            "triangles and tetrahedra. Use consistent mass with the projection 'l2'."
        )
    check_cells(mesh)
