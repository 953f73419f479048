"""An experiment as the fitter sees it: what to solve for given parameters, and what was read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme

type Values = dict[str, float]
type Series = Mapping[str, Measurements]


@dataclass(frozen=True)
class Setup:
    """A problem and how it is solved and observed, for some values of the parameters.

    Attributes:
        observations: A series with positions takes only the scale, offset, lag and unit of the
            observation of its name, and needs none.
    """

    problem: Problem
    observations: Sequence[Observation]
    space: Scheme | None = None
    method: TimeMethod | None = None

    def classical(self, exchange: Mapping[str, float] | None = None) -> "Setup":
        """The same with ∂u/∂t in place of the memory, and with this `exchange` if one is given."""
        problem = replace(self.problem, alpha=1, tempering=0, exchange=exchange)
        # The schemes on fixed steps, which have no tolerance, do not treat exchange.
        has_fixed_steps = self.method is not None and not self.method.settings().get("rtol")
        method = None if exchange and has_fixed_steps else self.method
        return replace(self, problem=problem, method=method)


@dataclass(frozen=True)
class Experiment:
    """One model with its readings. A fit takes one experiment, or several that share parameters.

    Attributes:
        setup: Makes the `Setup` from the values of this experiment's own `parameters`.
        series: The readings, by name of their observation.
        finer: Makes a more accurate setup, and says what part of the error in space it keeps.
        derived: The parameters that follow from the others, each as a function of those.
        name: What to call it where it differs from other experiments.
        prefix: What stands before the names of the series, to tell them from another experiment's.
        foreign: The parameters that only other experiments of the fit have.
    """

    setup: Callable[[Values], Setup]
    parameters: Mapping[str, Parameter]
    series: Series
    finer: Callable[[Values], tuple[Setup, float]] | None = None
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
