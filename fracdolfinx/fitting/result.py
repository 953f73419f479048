"""What a fit has found."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.summary import side_by_side, summary
from fracdolfinx.support.arrays import Floats


class Estimate(NamedTuple):
    """One parameter of a fit. Its errors are infinite if the data do not bound it.

    Attributes:
        standard_error: It allows for noise that is correlated, or uneven in size.
        interval: The 95% confidence interval, which allows for the same.
        plain_standard_error: The textbook's, for independent noise of one size.
    """

    value: float
    standard_error: float
    interval: tuple[float, float]
    plain_standard_error: float


@dataclass(frozen=True, repr=False)
class FitResult:
    """What `fit` returns: the fit of the model as it is written. Print it for a summary.

    Attributes:
        parameters: The `Estimate` of each fitted parameter, by name.
        values: The value of every parameter, those that were held too.
        correlations: Of the estimates, in the order of `parameters`.
        rms: The root mean square of the residuals, without weights.
        autocorrelation: How each weighted residual correlates with the next of its series.
        data: The `Measurements`, by name.
        fitted: The model's value for each reading, by name of the series.
        curves: The model on a fine grid of times, by name of the series.
        warnings: What speaks against trusting the fit. Each was raised as a warning too, but for
            those of a rival.
        classical: The same fit with α = 1, without the parameters that then have no effect.
        anomalous: Whether the fractional model beats the classical one, at the 5% level. That
            says nothing of the exchange model: see `best`.
        p_value: The chance that noise alone would improve on the classical fit as much.
        verdict: Which model is best, and how sure that is, in words; "" if none was tested.
        space_error: The estimated error in space of the fitted values, as a root mean square.
        solves: How many solves on the whole mesh the fit took.
        exchange: The fit with α = 1 and an immobile store, which has the further parameters
            `exchange_capacity` and `exchange_rate`.
        best: "fractional", "classical" or "exchange". Of models that the data cannot tell apart,
            it is the one with the fewest parameters. None if no rival was fitted.
        ties: The models that the data cannot tell from the best.
        aic: Akaike's criterion, under the noise that the intervals allow for. Less is better.
        weight: Akaike's weight of this model among its rivals.
        derived: The `Estimate` of each number that follows from the fitted parameters.
        undetermined: The parameters that the data leave free to wander.
        profile_intervals: The 95% intervals by profile likelihood that were asked for.
        bands: The half-width of the 95% confidence band about each of the `curves`.
        numerical_error: The norm of the solver's weighted errors. A smaller gain counts as none.
        units: The unit of each series that has one.
        parameter_units: The unit of each parameter that has one.
        time_unit: The unit of the times, or "".
    """

    parameters: dict[str, Estimate]
    values: dict[str, float]
    correlations: Floats
    rms: float
    autocorrelation: float
    data: dict[str, Measurements]
    fitted: dict[str, Floats]
    curves: dict[str, Measurements] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    classical: "FitResult | None" = None
    anomalous: bool = False
    p_value: float = np.nan
    verdict: str = ""
    space_error: float = np.nan
    solves: int = 0
    exchange: "FitResult | None" = None
    best: str | None = None
    ties: tuple[str, ...] = ()
    aic: float = np.nan
    weight: float = np.nan
    derived: dict[str, Estimate] = field(default_factory=dict)
    undetermined: tuple[str, ...] = ()
    profile_intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    bands: dict[str, Floats] = field(default_factory=dict)
    numerical_error: float = 0.0
    units: dict[str, str] = field(default_factory=dict)
    parameter_units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""

    @property
    def count(self) -> int:
        """The number of readings."""
        return sum(map(len, self.data.values()))

    @property
    def readings(self) -> dict[str, np.ndarray]:
        """One row a reading, as `pandas.DataFrame` takes them.

        The columns are series, t, a profile's x, y and z, measured, sd, fitted, residual,
        classical and exchange.
        """
        columns = _columns(self.data, "measured")
        columns["fitted"] = np.concatenate(list(self.fitted.values()))
        columns["residual"] = columns["measured"] - columns["fitted"]
        return columns | {name: fit.readings["fitted"] for name, fit in self._rivals.items()}

    @property
    def curve_table(self) -> dict[str, np.ndarray]:
        """The `curves`, one row a time, as `pandas.DataFrame` takes them.

        The columns are series, t, a profile's x, y and z, fitted, classical and exchange; and then
        the ends of each one's 95% band, as fitted_low and fitted_high.
        """
        columns = _columns(self.curves, "fitted")
        columns |= {name: _columns(fit.curves, name)[name] for name, fit in self._rivals.items()}
        for name, fit in {"fitted": self, **self._rivals}.items():
            widths = np.concatenate(list(fit.bands.values()))
            columns[f"{name}_low"] = columns[name] - widths
            columns[f"{name}_high"] = columns[name] + widths
        return columns

    @property
    def models(self) -> dict[str, "FitResult"]:
        """The three fits by name, the best first. With no verdict, this one alone as "fit"."""
        if not self.best:
            return {"fit": self}
        fits = {"fractional": self, "classical": self.classical, "exchange": self.exchange}
        found = [(name, fit) for name, fit in fits.items() if fit]
        return dict(sorted(found, key=lambda pair: (pair[0] != self.best, pair[1].aic)))

    def __repr__(self) -> str:
        return str(summary(self))

    def _repr_html_(self) -> str:
        return summary(self).html()

    @property
    def _rivals(self) -> dict[str, "FitResult"]:
        fits = {"classical": self.classical, "exchange": self.exchange}
        return {name: fit for name, fit in fits.items() if fit}


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Print it for a summary.

    Attributes:
        models: Each `FitResult` by name, the best first, with its `aic` and its `weight`.
        best: Of the models that the data cannot tell from the likeliest, the name of the one with
            the fewest parameters.
        ties: The names of the others of those.
        verdict: The same in words.
    """

    models: dict[str, FitResult]
    best: str
    ties: tuple[str, ...]
    verdict: str

    def __repr__(self) -> str:
        return str(side_by_side(self.models, self.verdict))

    def _repr_html_(self) -> str:
        return side_by_side(self.models, self.verdict).html()


def _columns(series: dict[str, Measurements], heading: str) -> dict[str, np.ndarray]:
    parts = list(series.values())

    def joined(arrays: list[Floats | None]) -> Floats:
        pairs = zip(arrays, parts, strict=True)
        return np.concatenate([np.full(len(p), np.nan) if a is None else a for a, p in pairs])

    columns = {
        "series": np.repeat(list(series), list(map(len, parts))),
        "t": joined([part.times for part in parts]),
    }
    dim = max(0 if part.positions is None else part.positions.shape[1] for part in parts)
    for axis, name in enumerate("xyz"[:dim]):
        columns[name] = joined(
            [None if p.positions is None else p.positions[:, axis] for p in parts]
        )
    columns[heading] = joined([part.values for part in parts])
    if any(part.sd is not None for part in parts):
        columns["sd"] = joined([part.sd for part in parts])
    return columns
