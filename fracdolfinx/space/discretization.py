"""A problem and a space scheme, as a `System`; and the way back from its vectors to functions."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracdolfinx.linalg.matrices import free_dropped
from fracdolfinx.problem.datum import vanishes
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.assembly.assembler import Assembler
from fracdolfinx.space.assembly.blocks import BlockMatrix
from fracdolfinx.space.assembly.spaces import species_space
from fracdolfinx.space.constraints.map import Constraints
from fracdolfinx.space.constraints.placement import Pair, Placement
from fracdolfinx.space.data.of_solution import SolutionFields
from fracdolfinx.space.projections import Projections
from fracdolfinx.space.schemes import LumpedMass, Scheme, check_mesh
from fracdolfinx.space.system import Load, MemoryTerm, System
from fracdolfinx.space.terms.content import Contents
from fracdolfinx.space.terms.flow import check_balance, flow_rate
from fracdolfinx.space.terms.forms import ConstrainedForms, NodalForms
from fracdolfinx.space.terms.linearity import linearised
from fracdolfinx.space.terms.nonlinear import NonlinearTerms, has_nonlinear_coefficient
from fracdolfinx.space.terms.operator import Operator
from fracdolfinx.space.terms.sources import Sources
from fracdolfinx.space.terms.storage import storage_terms, total_mass
from fracdolfinx.support.arrays import Floats, Indices


class Discretization:
    """Assembles everything when it is made, and so refuses bad data before any solve. Collective.

    Args:
        earlier: That of a problem with the same mesh and boundaries, whose work is used again.
        borders: Pairs of regions through whose border a flux will be observed.

    Attributes:
        function_space: That of the solution. With species it has a component for each.
        placement: The space of one species, and where conditions and interfaces lie in it.
        constraints: The map u = P U + g(t).
        storage: The memory terms on the nodes.
        masses: Each one's mass matrix, lumped if the scheme is.
        amounts: For each one, the amount stored if that is not linear; else None.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        earlier: "Discretization | None" = None,
        borders: Sequence[Pair] = (),
    ) -> None:
        self.problem, self.scheme, self.borders = problem, scheme, borders
        free_dropped(problem.mesh.comm)
        self._place(earlier)
        placement, assembler, names = self.placement, self.assembler, list(problem.species)
        self.equations = equations = [
            linearised(equation, problem.mesh, names, species)
            for species, equation in enumerate(problem.equations.values())
        ]
        reservoirs = list(problem.reservoir_equations.values())
        self._lumped = isinstance(scheme, LumpedMass)
        self.storage, least_storage = storage_terms(
            placement.layout, assembler, equations, reservoirs
        )
        self.masses = [term.mass.lumped() if self._lumped else term.mass for term in self.storage]
        lumps_all = isinstance(scheme, LumpedMass) and scheme.reaction == "lumped"
        self.operator = Operator(placement, assembler, equations, reservoirs, lumped=lumps_all)
        self.sources = Sources(placement, assembler, equations, reservoirs)
        blocks = {*self.operator.at().blocks, *self._make_nonlinear_terms()}
        links = list(self.operator.resistances.values())
        self.constraints = Constraints(placement, assembler, equations, sorted(blocks), links)
        if self._contents:
            self._contents.check_data(self.constraints.given.at(0.0))
        self._projections = Projections(
            assembler, self.constraints, self.storage, self.operator, reservoirs
        )
        self.system = self._with_bounds(self._system(), least_storage)
        if self.nonlinear and not self.nonlinear.symmetric:
            self.check(self.system.initial, 0.0)

    @property
    def only_diffusion(self) -> bool:
        """Whether K is proportional to the diffusivity."""
        operator, (first, *others) = self.operator, self.operator.species
        has_more = others or operator.resistances or self.problem.reservoirs or first.losses_change
        return not (has_more or first.absorption(0.0) or first.equation.has_flow or self.nonlinear)

    def updated(self, problem: Problem) -> "Discretization":
        """That of another problem. With the same mesh and boundaries, it shares the space.

        What is unchanged or only scaled is then not assembled again.
        """
        is_alike = _places(problem) == _places(self.problem)
        return Discretization(problem, self.scheme, self if is_alike else None, self.borders)

    def broken_between(self, borders: Sequence[Pair]) -> "Discretization":
        """This one, or a new one, in which the flux through these borders can be observed."""
        known = {*self.borders, *(pair for each in self.equations for pair in each.interfaces)}
        if all(pair in known or pair[::-1] in known for pair in borders):
            return self
        return Discretization(self.problem, self.scheme, None, [*self.borders, *borders])

    def function(self, values: Floats, t: float | None = 0.0) -> fem.Function:
        """A new function with the values P U + g(t), or P U if t is None. Collective."""
        function, layout = fem.Function(self.function_space, name="u"), self.placement.layout
        own = function.x.array[: layout.reservoir_rows.start]
        if layout.species == 1 and not layout.reservoirs:
            self.constraints.nodal(values, t, out=own)
        else:
            nodal = self.constraints.nodal(values, t)[: len(own)]
            own[:] = nodal.reshape(layout.species, -1).T.ravel()
        function.x.scatter_forward()
        return function

    def restrict(self, function: fem.Function) -> Floats:
        """The U of a function that meets the constraints. Reservoirs get 0."""
        layout = self.placement.layout
        own = function.x.array[: layout.reservoir_rows.start].reshape(-1, layout.species)
        return self.constraints.restrict(layout.stack(list(own.T)))

    def unknown_positions(self) -> Floats:
        """The coordinates of the node of each of this rank's unknowns; 0 for a reservoir."""
        layout = self.placement.layout
        x = self.placement.space.tabulate_dof_coordinates()[: layout.pattern.size]
        stacked = [layout.stack([axis] * layout.species) for axis in x.T]
        return np.column_stack(stacked)[self.constraints.unknowns.free]

    def check(self, values: Floats, t: float) -> None:
        """Refuse a solution for which a diffusivity is negative or a content falls. Collective."""
        u = self.constraints.nodal(values, t)
        if self.nonlinear:
            self.nonlinear.check(u, t)
        if self._contents:
            self._contents.check(u, t)

    def initial_amounts(self, *, everywhere: bool = False) -> Floats:
        """What each memory term's amount starts from, as nodal vectors. Collective.

        Args:
            everywhere: Whether each node's own amount matters, as it does for a flux, and not only
                the amounts Qᵀb of the unknowns.
        """
        projections, constraints = self._projections, self.constraints
        if self.scheme.projection == ("lumped" if self._lumped else "l2"):
            return projections.moments(self._contents)  # the scheme's own projection takes no solve
        start = constraints.nodal(self._projected, 0.0)

        def stored(masses: Sequence[BlockMatrix]) -> Floats:
            pairs = zip(self.amounts, masses, strict=True)
            return np.array([f.vector(start, 0.0) if f else m.product(start) for f, m in pairs])

        amounts = stored(self.masses)
        if everywhere:
            # What the projection drops at a constrained node has left through the boundary.
            dropped = projections.moments(self._contents) - stored([t.mass for t in self.storage])
            for row in dropped:
                row[constraints.unknowns.free] -= constraints.load(row)
            amounts += dropped
        return amounts

    @cached_property
    def initial_rates(self) -> Floats | None:
        """The rates at which the `initial_amounts` start; None if no rate is given."""
        of_reservoirs = any(each.initial_rate for each in self.problem.reservoir_equations.values())
        if not (of_reservoirs or any(each.initial_rate for each in self.equations)):
            return None
        return self._projections.moments(self._contents, of_rate=True)

    @cached_property
    def _projected(self) -> Floats:
        return getattr(self._projections, self.scheme.projection)()

    def _place(self, earlier: "Discretization | None") -> None:
        if earlier:
            self.placement: Placement = earlier.placement
            self.function_space: fem.FunctionSpace = earlier.function_space
            self.assembler: Assembler = earlier.assembler.successor()
            return
        problem = self.problem
        check_mesh(problem.mesh, self.scheme, problem.coordinates)
        self.placement = Placement(
            problem.domain,
            self.scheme.degree,
            problem.coordinates,
            list(problem.equations.values()),
            list(problem.reservoirs),
            problem.periodic,
            self.borders,
        )
        self.assembler, space = self.placement.assembler, self.placement.space
        self.function_space = (
            species_space(space, list(problem.species)) if problem.species else space
        )

    def _make_nonlinear_terms(self) -> list[tuple[int, int]]:
        """Set `nonlinear` and `amounts`, and return the blocks of their Jacobians."""
        equations, sources = self.equations, self.sources.nonlinear
        self.nonlinear: NonlinearTerms | None = None
        self._contents: Contents | None = None
        self.amounts: list[NodalForms | None] = [None] * len(self.storage)
        self._fields = SolutionFields(
            self.problem.domain, self.placement.space, list(self.problem.species)
        )
        if sources or any(map(has_nonlinear_coefficient, equations)):
            self.nonlinear = NonlinearTerms(
                self.placement, self.assembler, self._fields, equations, sources
            )
        if any(equation.content for equation in equations):
            self._contents = Contents(self.placement, self.assembler, self._fields, equations)
            forms = partial(self._contents.forms, lumped=self._lumped)
            self.amounts = list(map(forms, self.storage, self.masses))
        present = filter(None, [self.nonlinear.forms if self.nonlinear else None, *self.amounts])
        return [key for each in present for key in each.blocks]

    def _system(self) -> System:
        constraints, operator, layout = self.constraints, self.operator, self.placement.layout
        given, terms = constraints.given, self._memory_terms()
        has_flow = any(each.has_flow for each in self.equations)
        symmetric = constraints.is_symmetric and not (has_flow or operator.coupling)
        offsets = partial(_offsets, constraints, self.masses)
        loads = [
            Load(constraints.load(self.sources.load(sources)), signal)
            for signal, sources in self.sources.separable.items()
        ]
        for signal, values in given.profiles.items():
            # Where K changes, `load_at` carries all of the Dirichlet values through it.
            lifted = -constraints.lift(operator.at(), values) * (not operator.changes)
            loads.append(Load(lifted, signal, offsets(values) if given.changes else None, True))
        lifts = not given.separable or (operator.changes and not given.homogeneous)
        mass = self._mass_matrix(total_mass(self.storage)) if terms[1:] else terms[0].mass
        nonlinear = None
        if self.nonlinear:
            nonlinear = ConstrainedForms(
                self.nonlinear.forms, constraints, self.nonlinear.symmetric
            )
        return System(
            comm=layout.comm,
            dim=self.problem.mesh.topology.dim,
            terms=terms,
            mass=mass,
            norm=mass,
            stiffness=constraints.matrix(operator.at(), symmetric=symmetric),
            loads=loads,
            symmetric=symmetric,
            null_vectors=operator.null_vectors(constraints),
            stiffness_at=(lambda t: constraints.matrix(operator.at(t), symmetric=symmetric))
            if operator.changes
            else None,
            load_at=partial(_load_at, self.sources, operator, constraints, lifts)
            if lifts or self.sources.inseparable
            else None,
            offsets_at=None if given.separable else lambda t: offsets(given.remainder(t)),
            nonlinear=nonlinear,
            other_signals=self.problem.other_signals + self._fields.signals,
            blocks=self._blocks(),
            initial_guess=self._projections.guess() if self._contents else None,
        )

    def _memory_terms(self) -> list[MemoryTerm]:
        constraints, given, terms = self.constraints, self.constraints.given, []
        rates = self.initial_rates
        if rates is not None and all(max(term.memory.orders) <= 1 for term in self.storage):
            warnings.warn("initial_rate has no effect, since no order lies above 1.", stacklevel=1)
        for index, start in enumerate(map(constraints.load, self.initial_amounts())):
            mass, forms, content = self.masses[index], self.amounts[index], None
            if forms:
                is_symmetric = all(row == column for row, column in forms.blocks)
                content = ConstrainedForms(forms, constraints, is_symmetric)
            elif None in given.profiles and not given.changes:
                start -= constraints.lift(mass, given.profiles[None])
            rate = None if rates is None else constraints.load(rates[index])
            memory, matrix = self.storage[index].memory, self._mass_matrix(self.storage[index].mass)
            terms.append(MemoryTerm(memory, matrix, start, content=content, initial_rate_load=rate))
        return terms

    def _mass_matrix(self, mass: BlockMatrix) -> PETSc.Mat:
        if self._lumped:
            return self.constraints.diagonal_matrix(mass.product(np.ones(mass.layout.size)))
        return self.constraints.matrix(mass)

    def _blocks(self) -> list[Indices]:
        """This rank's unknowns of each species, with those of its reservoirs."""
        layout = self.placement.layout
        if layout.species == 1:
            return []
        species = self.operator.species_of_values()[self.constraints.unknowns.free]
        return [np.flatnonzero(species == each) for each in range(layout.species)]

    def _with_bounds(self, system: System, least_storage: list[float]) -> System:
        """The system with what is known of its spectrum. A flow that is amiss is warned of."""
        placement, operator, mass = self.placement, self.operator, total_mass(self.storage)
        lowest, turning = operator.coupling_bounds(mass, is_symmetric=self.constraints.is_symmetric)
        reactions, rates, can_gain = [0.0], [0.0], False
        for species, (equation, least) in enumerate(
            zip(self.equations, least_storage, strict=True)
        ):
            reactions.append(operator.species[species].lowest_reaction / least)
            rates.append(flow_rate(self.assembler, equation) / least)
            if not vanishes(equation.velocity):
                contacts = [placement.contacts.facets] if placement.contacts else []
                check_balance(
                    self.assembler, equation, placement.parts[species], placement.outside, contacts
                )
                can_gain |= bool(placement.jumps(species)) or not vanishes(equation.drift)
        return replace(
            system,
            lower_bound=min(reactions) + lowest,
            flow_rate=max(rates) + turning,
            can_gain=can_gain,
        )


def _places(problem: Problem) -> list[object]:
    """All that decides the space, and which of its values are unknowns."""
    places: list[object] = [id(problem.domain), problem.coordinates, problem.periodic]
    places += [*problem.species, *problem.reservoirs]
    for equation in problem.equations.values():
        places.append(equation.is_mobile)
        places += [(pair, law.permeance is None) for pair, law in equation.interfaces.items()]
        places += [
            (each.is_dirichlet, each.on, each.reservoir, each.transfer.permeance is None)
            for each in equation.boundary
        ]
    return places


def _offsets(constraints: Constraints, masses: list[BlockMatrix], given: Floats) -> list[Floats]:
    return [constraints.lift(mass, given) for mass in masses]


def _load_at(
    sources: Sources, operator: Operator, constraints: Constraints, lifts: bool, t: float
) -> Floats:
    load = constraints.load(sources.load(sources.inseparable, t))
    if lifts:
        given = constraints.given.at(t) if operator.changes else constraints.given.remainder(t)
        load -= constraints.lift(operator.at(t), given)
    return load
