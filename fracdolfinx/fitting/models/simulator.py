"""Solve one experiment again and again, and keep what the next solve can use."""

from dataclasses import replace
from typing import Any

from fracdolfinx.accuracy.adaptation import Adaptation, adapt
from fracdolfinx.accuracy.estimate import errors_of
from fracdolfinx.accuracy.trials import Trial, has_tolerance, quiet
from fracdolfinx.fitting.models.experiment import Series, Setup
from fracdolfinx.fitting.models.reduction import ReducedBasis, can_project, is_large
from fracdolfinx.fitting.models.simulation import Simulation, observations_of
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.solver import checked_problem, discretize, start
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

# The solutions at fewer times than this span too little to serve other values of the parameters.
_FEW_TIMES = 8
# The tolerance of the solve that starts a reduced basis, at a guess that may be far off.
_FIRST_BASIS_RTOL = 1e-4
# For the same reason, the mesh is first adapted to no tighter tolerance than this.
_FIRST_TOLERANCE = 1e-3


class Simulator:
    """An experiment's mesh and reduced basis. All methods are collective.

    Attributes:
        adaptation: That of the mesh to the setup's tolerance, or None if it has none.
        solves: How many solves it has made on the whole mesh.
    """

    _discretization: Any  # of a problem or of a weak form

    def __init__(self, setup: Setup, series: Series) -> None:
        self.solves = 0
        self.adaptation: Adaptation | None = None
        with quiet():
            self._assemble(setup, series)
            if setup.tolerance is not None:
                self.adapt(replace(setup, tolerance=max(setup.tolerance, _FIRST_TOLERANCE)), series)
        if not self._discretization.system.size:
            raise InputError(
                "Every node has a Dirichlet value, so nothing evolves. Refine the mesh."
            )

    def prepare(self, setup: Setup, series: Series, refinement: int = 1) -> Simulation:
        """Assemble what has changed since the last setup."""
        setup = self._carried(setup)
        run = Simulation(self._discretization.updated(setup.problem), setup, series, refinement)
        self._discretization = run.observer.discretization
        return run

    def adapt(self, setup: Setup, series: Series) -> Floats:
        """Refine the mesh to the setup's tolerance. Return the readings on a finer one still."""
        assert setup.tolerance is not None
        run, earlier = self.prepare(setup, series, refinement=2), self.adaptation
        self.adaptation = adaptation = adapt(
            checked_problem(setup.problem),
            run.times,
            setup.tolerance,
            space=setup.space,
            method=setup.method,
            observe=[
                replace(o, lag=0) for pair in series.items() for o in observations_of(setup, *pair)
            ],
            open_settings=setup.open_settings,
            # A mesh that ran into its limit, as it may for a wild guess, is no start.
            earlier=earlier if earlier and earlier.is_met else None,
        )
        self.solves += 2 * adaptation.passes
        if not earlier or adaptation.domain is not earlier.domain:
            self._assemble(self._carried(setup), series)
        return run.sample(adaptation.errors.values + adaptation.errors.differences)

    def solve_finer(self, setup: Setup, series: Series) -> Floats:
        """The readings on a finer mesh than the one that is given."""
        run = self.prepare(setup, series, refinement=2)
        errors = errors_of(Trial.run(run.observer, run.times, run.method), run.method)
        self.solves += 2
        return run.sample(errors.values + errors.differences)

    def solve(self, run: Simulation, rtol: float = 0) -> Floats:
        """The readings by a solve on the whole mesh, to the method's tolerance or a looser one."""
        self.solves += 1
        return run.readings(rtol)

    def can_reduce(self, run: Simulation) -> bool:
        """Whether the system is large and linear, and the parameters have left its mesh alone."""
        is_same_mesh = run.observer.discretization.function_space is self._space
        return self._basis is not None and is_same_mesh and can_project(run.observer.system)

    def solve_reduced(self, run: Simulation) -> Floats:
        """The readings on the reduced basis, which the first call starts."""
        assert self._basis
        if not self._basis.size:
            self.extend_basis(run, _FIRST_BASIS_RTOL)
        run.observer.system = self._basis.project(run.observer.system)
        return run.readings()

    def extend_basis(self, run: Simulation, rtol: float) -> None:
        """Solve on the whole mesh, so that the reduced basis meets `rtol` for this setup."""
        assert self._basis
        # The method's own basis serves other values too. Later, the solutions are enough to add.
        takes_all = not self._basis.size or len(run.times) < _FEW_TIMES
        for block in start(run.observer, run.times, run.loosened(rtol)).blocks():
            self._basis.add_block(block.basis, rtol / 10, None if takes_all else block.coefficients)
        self.solves += 1

    def _assemble(self, setup: Setup, series: Series) -> None:
        run = Simulation(discretize(setup.problem, setup.space), setup, series, 1)
        self._discretization = run.observer.discretization
        system, self._space = self._discretization.system, self._discretization.function_space
        self._basis = ReducedBasis(system) if is_large(system) and can_project(system) else None

    def _carried(self, setup: Setup) -> Setup:
        """The setup on the adapted mesh, with the degree and the rtol that go with that."""
        if not (adaptation := self.adaptation):
            return setup
        problem, observations = adaptation.carry((setup.problem, setup.observations))
        method = adaptation.method if has_tolerance(setup.method) else setup.method
        # A tighter Krylov costs little, and the differences between trials need its digits.
        is_loose = isinstance(method, Krylov) and method.rtol > Krylov.rtol
        if is_loose or not has_tolerance(adaptation.method):
            method = setup.method
        return Setup(problem, observations, adaptation.space, method)
