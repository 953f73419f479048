"""A problem and a space scheme, as a `System`; and the way back from its vectors to functions."""

from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import free_dropped
from fracdolfinx.mesh.geometry.coordinates import set_coordinates
from fracdolfinx.problem.datum import vanishes
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.constraints.conditions import place_conditions
from fracdolfinx.space.constraints.dirichlet import DirichletNodes, DirichletValues
from fracdolfinx.space.schemes import LumpedMass, Scheme, check_mesh
from fracdolfinx.space.system import Load, MemoryTerm, System
from fracdolfinx.space.terms.flow import flow_rate
from fracdolfinx.space.terms.nonlinear import NonlinearTerms, has_nonlinear_coefficient
from fracdolfinx.space.terms.projections import Projections
from fracdolfinx.space.terms.sources import Source, Sources
from fracdolfinx.space.terms.stiffness import Stiffness
from fracdolfinx.space.terms.storage import storage_terms
from fracdolfinx.support.arrays import Floats


class Discretization:
    """Assembles everything when it is made, and so refuses bad data before any solve. Collective.

    Attributes:
        function_space: The Lagrange space, Dirichlet nodes included.
        free: This rank's own dofs that are the system's rows, in order.
        parts: Where each boundary condition holds.
        masses: The entries of each memory term's mass matrix, lumped if the scheme is.
    """

    def __init__(
        self, problem: Problem, scheme: Scheme, earlier: "Discretization | None" = None
    ) -> None:
        self.problem, self.scheme, equation = problem, scheme, problem.equation
        free_dropped(problem.mesh.comm)
        if earlier is None:
            check_mesh(problem.mesh, scheme, problem.coordinates)
            space = fem.functionspace(problem.mesh, ("Lagrange", scheme.degree))
            set_coordinates(space, problem.coordinates)
            self.parts = place_conditions(problem.domain, equation.boundary)
            nodes = DirichletNodes(space, equation.boundary, self.parts)
            assembler = Assembler(problem.domain, space, nodes.free)
        else:
            self.parts, nodes = earlier.parts, earlier.dirichlet.nodes
            assembler = earlier.assembler.successor()
        self.assembler: Assembler = assembler
        self.function_space, self.free = assembler.space, nodes.free
        self.dirichlet: DirichletValues = DirichletValues(assembler, nodes, equation.boundary)
        self._lumped = isinstance(scheme, LumpedMass)
        self._terms, least_storage = storage_terms(assembler, equation)
        self.masses = [term.entries for term in self._terms]
        if self._lumped:
            self.masses = list(map(assembler.pattern.lumped, self.masses))
        lumps_all = isinstance(scheme, LumpedMass) and scheme.reaction == "lumped"
        self.stiffness = Stiffness(assembler, equation, self.parts, lumped=lumps_all)
        self.sources = Sources(equation, self.parts)
        self.nonlinear = None
        if self.sources.nonlinear or has_nonlinear_coefficient(equation):
            arguments = equation, self.parts, self.sources.nonlinear, self.dirichlet
            self.nonlinear = NonlinearTerms(assembler, *arguments)
        self._projections = Projections(assembler, self._terms, self.stiffness, self.dirichlet)
        self.system = replace(
            self._system(min(self.stiffness.lowest_reaction, 0.0) / least_storage),
            flow_rate=flow_rate(assembler, equation) / least_storage,
            can_gain=not (vanishes(equation.velocity) or vanishes(equation.drift)),
        )
        if self.nonlinear and not self.nonlinear.symmetric:
            self.nonlinear.check_diffusivity(self.system.initial, 0.0)

    @property
    def only_diffusion(self) -> bool:
        """Whether K is proportional to the diffusivity."""
        return self.stiffness.only_diffusion

    def updated(self, problem: Problem) -> "Discretization":
        """That of another problem. With the same mesh and boundaries, it shares the space.

        What is unchanged or only scaled is then not assembled again.
        """

        def layout(problem: Problem) -> list[object]:
            places = [(part.is_dirichlet, part.on) for part in problem.equation.boundary]
            return [id(problem.domain), problem.coordinates, places]

        is_alike = layout(problem) == layout(self.problem)
        return Discretization(problem, self.scheme, self if is_alike else None)

    def function(self, values: Floats, t: float | None = 0.0) -> fem.Function:
        """A new function with `values` on the free nodes. Collective.

        The other nodes get the Dirichlet values at time t, or zero if t is None.
        """
        function = fem.Function(self.function_space, name="u")
        self.dirichlet.fill(function, values, t)
        return function

    def restrict(self, function: fem.Function) -> Floats:
        """A function's values on the free nodes."""
        return function.x.array[self.free]

    def initial_amounts(self, *, at_fixed_nodes: bool = False) -> Floats:
        """Where each memory term's Mⱼ u starts from, on this rank's own dofs. Collective.

        Args:
            at_fixed_nodes: Whether the Dirichlet nodes matter, as they do for a flux.
        """
        projections, pattern = self._projections, self.assembler.pattern
        if self.scheme.projection == ("lumped" if self._lumped else "l2"):
            return projections.moments()  # the scheme's own projection takes no solve
        start = self.dirichlet.at(0.0)
        start[self.free] = getattr(projections, self.scheme.projection)()
        amounts = np.array([pattern.product(entries, start) for entries in self.masses])
        if at_fixed_nodes:
            # What the projection drops at these nodes has left through the boundary.
            kept = np.array([pattern.product(term.entries, start) for term in self._terms])
            dropped = projections.moments() - kept
            dropped[:, self.free] = 0
            amounts += dropped
        return amounts

    def _system(self, lower_bound: float) -> System:
        pattern, free, dirichlet = self.assembler.pattern, self.free, self.dirichlet
        stiffness, masses = self.stiffness, self.masses
        symmetric = not self.problem.equation.has_flow

        def mass_matrix(entries: Floats) -> PETSc.Mat:
            if self._lumped:
                return pattern.diagonal(pattern.row_sums(entries)[free])
            return pattern.matrix(entries)

        def offsets(values: Floats) -> list[Floats]:
            return [pattern.lift(entries, values) for entries in masses]

        starts = self.initial_amounts()[:, free]
        if None in dirichlet.profiles and not dirichlet.changes:
            starts -= offsets(dirichlet.profiles[None])
        terms = [
            MemoryTerm(term.memory, mass_matrix(entries), start)
            for term, entries, start in zip(self._terms, masses, starts, strict=True)
        ]
        loads = [
            Load(sum(source.load(self.assembler)[free] for source in sources), signal)  # type: ignore[arg-type]
            for signal, sources in self.sources.separable.items()
        ]
        for signal, values in dirichlet.profiles.items():
            # Where K changes, `load_at` carries all of the Dirichlet values through it.
            lifted = -pattern.lift(stiffness.at(0.0), values) * (not stiffness.changes)
            loads.append(Load(lifted, signal, offsets(values) if dirichlet.changes else None, True))
        for source in self.sources.inseparable:
            self.assembler.field(source.datum, source.name)  # a faulty callable is refused now
        lifts = not dirichlet.separable or (stiffness.changes and not dirichlet.homogeneous)
        load_at = partial(
            _load_at, self.assembler, self.sources.inseparable, stiffness, dirichlet, lifts
        )
        mass = mass_matrix(sum(masses[1:], masses[0])) if terms[1:] else terms[0].mass
        is_closed = stiffness.only_diffusion and not dirichlet.nodes.parts
        return System(
            comm=self.problem.mesh.comm,
            dim=self.problem.mesh.topology.dim,
            terms=terms,
            mass=mass,
            norm=mass,
            stiffness=pattern.matrix(stiffness.at(0.0), symmetric=symmetric),
            loads=loads,
            symmetric=symmetric,
            lower_bound=lower_bound,
            null_vectors=[np.ones(len(free))] if is_closed else [],
            stiffness_at=(lambda t: pattern.matrix(stiffness.at(t), symmetric=symmetric))
            if stiffness.changes
            else None,
            load_at=load_at if lifts or self.sources.inseparable else None,
            offsets_at=None if dirichlet.separable else lambda t: offsets(dirichlet.remainder(t)),
            nonlinear=self.nonlinear,
            other_signals=self.problem.other_signals
            + (self.nonlinear.signals if self.nonlinear else []),
        )


def _load_at(
    assembler: Assembler,
    sources: list[Source],
    stiffness: Stiffness,
    dirichlet: DirichletValues,
    lifts: bool,
    t: float,
) -> Floats:
    load = np.zeros(len(assembler.free))
    for source in sources:
        load += source.load(assembler, t)[assembler.free]
    if lifts:
        values = dirichlet.at(t) if stiffness.changes else dirichlet.remainder(t)
        load -= assembler.pattern.lift(stiffness.at(t), values)
    return load
