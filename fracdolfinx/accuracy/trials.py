"""A solve that is kept for comparison: all its observations, and its fields at a few times."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from fracdolfinx.methods.interface import Outputs, TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime, Krylov
from fracdolfinx.methods.stepping.adaptive.method import Adaptive
from fracdolfinx.observation.evolution import Evolution
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import choose_method, start
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.display import spread
from fracdolfinx.support.errors import SolveError

# Fields are compared at no more than so many of the output times, which bounds the memory.
_MOST_FIELDS = 32
# A finer mesh may take this multiple of the solves of a coarser one, and so many more.
_MORE_SOLVES, _FEW_SOLVES = 3, 200
_MESH_ADVICE = "The cell Péclet number|The diffusivity jumps|.*The mesh, or a fixed step, is too"


class _LimitedCounts(Counter[str]):
    """The counts of a `Report`, which stop a method that makes too many solves."""

    def __init__(self, most: float) -> None:
        self._most = most

    def __setitem__(self, key: str, count: int) -> None:
        if key == "solves" and count > self._most:
            raise SolveError(f"Rounding keeps it from its rtol, after {count} linear solves.")
        super().__setitem__(key, count)


class Trial:
    """Watches an evolution. Collective.

    Args:
        kept: The numbers of the times whose fields to keep. Left out: some, evenly spread.

    Attributes:
        states: The unknowns at the `kept` times so far.
    """

    def __init__(self, evolution: Evolution, kept: Indices | None = None) -> None:
        self.evolution, self.observer, self.times = evolution, evolution.observer, evolution.times
        self.kept = some_times(len(self.times)) if kept is None else kept
        self.states: list[Floats] = []

    @classmethod
    def run(
        cls,
        observer: Observer,
        times: Floats,
        method: TimeMethod,
        kept: Indices | None = None,
        like: "Trial | None" = None,
    ) -> "Trial":
        """Solve; but fail if that takes far more solves than the trial that it is `like`.

        On a strongly graded mesh, rounding can keep a method from its rtol for a very long time.
        """
        trial = cls(start(observer, times, method, fields=False), kept)
        if like and isinstance(method, ExactInTime):
            most = _MORE_SOLVES * like.evolution.report.counts["solves"] + _FEW_SOLVES
            trial.evolution.report.counts = _LimitedCounts(
                most if observer.system.dim > 1 else np.inf
            )
        for outputs in trial.evolution.blocks():
            trial.add(outputs)
            next(trial.evolution.fields(outputs), None)
        return trial

    def add(self, outputs: Outputs) -> None:
        """Take a block from the evolution's `blocks`."""
        is_kept = np.isin(outputs.times, self.times[self.kept])
        self.states += list(outputs.coefficients[is_kept] @ outputs.basis)

    @property
    def values(self) -> Floats:
        """By time: the observations, and then the probes."""
        named = self.evolution.observations
        return np.column_stack([*map(named.get, self.observer.names), self.evolution.probes])  # type: ignore[list-item]

    def field(self, index: int) -> fem.Function:
        """u at that one of the kept times."""
        return self.observer.discretization.function(
            self.states[index], self.times[self.kept[index]]
        )


def some_times(count: int) -> Indices:
    return np.array(spread(count, _MOST_FIELDS))


def has_tolerance(method: TimeMethod | None) -> bool:
    """Whether the method, or the default for None, keeps its error in time below an `rtol`."""
    return isinstance(method, ExactInTime | Adaptive | None)


def default_method(system: System, times: Floats, exact: float, stepped: float) -> TimeMethod:
    """Krylov with the rtol `exact` where that applies, and else Adaptive with `stepped`."""
    is_exact = isinstance(choose_method(system, times, None), Krylov)
    return Krylov(exact) if is_exact else Adaptive(stepped)


@contextmanager
def quiet() -> Iterator[None]:
    """Drop the warnings of solves whose results the user does not get."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def without_mesh_advice(is_adapted: bool) -> Iterator[None]:
    """Drop the warnings that cells are too coarse. An adapted mesh is so only where it may be."""
    with warnings.catch_warnings():
        if is_adapted:
            warnings.filterwarnings("ignore", _MESH_ADVICE)
        yield
