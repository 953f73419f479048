"""An experiment as the fitter sees it: what to solve for given parameters, and what was read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fracdolfinx.accuracy.trials import has_tolerance
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.forms.weak_form import WeakForm
from fracdolfinx.fractional.memory import Memory
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme

type Values = dict[str, float]
type Series = Mapping[str, Measurements]

MEMORY_KEYS = ("alpha", "tempering", "exchange", "initial_rate")
"""The keys of a problem, or of a species, that a rival model replaces."""
# An order of 2 is the wave equation, which is not solved.
_HIGHEST_ORDER = 1.99


@dataclass(frozen=True)
class Setup:
    """A problem and how it is solved and observed, for some values of the parameters.

    Attributes:
        observations: A series with positions takes all but the point from the observation
            of its name, and needs none.
        tolerance: The error to which the mesh is refined, or None if it stays as given.
        open_settings: "degree" and "rtol", if the tolerance may choose them.
        space_error: Whether to estimate the error in space on a mesh that stays as given. None
            leaves that to the mesh's size.
    """

    problem: Problem | WeakForm
    observations: Sequence[Observation]
    space: Scheme | None = None
    method: TimeMethod | None = None
    tolerance: float | None = None
    open_settings: Collection[str] = ()
    space_error: bool | None = None

    @property
    def highest_order(self) -> float:
        """The most that a fitted order may be. A wave needs the user to say how it starts."""
        species = getattr(self.problem, "species", {}).values()
        rates = self.problem.initial_rate, *(each.initial_rate for each in species)
        return _HIGHEST_ORDER if any(rate is not None for rate in rates) else 1

    def classical(self, exchange: Mapping[str, float] | None = None) -> "Setup":
        """The same with ∂u/∂t in place of the memory, and with this `exchange` if one is given.

        A reservoir with an order of its own keeps that.
        """
        # The schemes on fixed steps, which have no tolerance, do not treat exchange.
        method = None if exchange and not has_tolerance(self.method) else self.method
        if isinstance(given := self.problem, WeakForm):
            store = (exchange["capacity"], exchange["rate"]) if exchange else None
            return replace(self, problem=given.with_memory(Memory({1: 1}, 0, store)), method=method)
        unset: dict[str, Any] = dict.fromkeys(MEMORY_KEYS)
        species = {name: replace(each, **unset) for name, each in given.species.items()}
        memory: Any = unset | {"alpha": 1, "tempering": 0, "exchange": exchange}
        return replace(self, problem=replace(given, species=species, **memory), method=method)


@dataclass(frozen=True)
class Experiment:
    """One model with its readings. A fit takes one experiment, or several that share parameters.

    Attributes:
        setup: Makes the `Setup` from the values of this experiment's own `parameters`.
        series: The readings, by name of their observation.
        derived: The parameters that follow from the others, each as a function of those.
        name: What to call it where it differs from other experiments.
        prefix: What stands before the names of the series, to tell them from another experiment's.
        foreign: The parameters that only other experiments of the fit have.
    """

    setup: Callable[[Values], Setup]
    parameters: Mapping[str, Parameter]
    series: Series
    derived: Mapping[str, Callable[[Values], float]] = field(default_factory=dict)
    name: str = ""
    prefix: str = ""
    foreign: Collection[str] = ()

    def own(self, values: Values) -> Values:
        """The values of its parameters: from `values` where it fits them, and else its own."""
        return {n: values[n] if p.fitted else p.guess for n, p in self.parameters.items()}

    def own_series(self, series: Series) -> Series:
        """Its share of the series of a whole fit, without the prefix."""
        return {name: series[self.prefix + name] for name in self.series}
