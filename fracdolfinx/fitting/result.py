"""What a fit has found."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.display import TextTable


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
    """What `fit` returns. Print it for a summary.

    Attributes:
        parameters: The `Estimate` of each fitted parameter, by name.
        values: The value of every parameter, those that were held too.
        correlations: Of the estimates, in the order of `parameters`.
        rms: The root mean square of the residuals, without weights.
        autocorrelation: How each weighted residual correlates with the next of its series.
        data: The `Measurements`, by name.
        fitted: The model's value for each reading, by name of the series.
        curves: The model on a fine grid of times, by name of the series.
        warnings: What speaks against trusting the fit. Each was raised as a warning too.
        classical: The same fit with α = 1, without the parameters that then have no effect.
        anomalous: Whether the data prefer the fractional model, at the 5% level.
        p_value: The chance that noise alone would improve on the classical fit as much.
        verdict: The same in words.
        space_error: The estimated error in space of the fitted values, as a root mean square.
        solves: How many solves on the whole mesh the fit took.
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

    @property
    def count(self) -> int:
        """The number of readings."""
        return sum(map(len, self.data.values()))

    @property
    def readings(self) -> dict[str, np.ndarray]:
        """One row a reading, as `pandas.DataFrame` takes them.

        The columns are series, t, a profile's x, y and z, measured, sd, fitted, residual and
        classical.
        """
        columns = _columns(self.data, "measured")
        columns["fitted"] = np.concatenate(list(self.fitted.values()))
        columns["residual"] = columns["measured"] - columns["fitted"]
        if self.classical:
            columns["classical"] = self.classical.readings["fitted"]
        return columns

    @property
    def curve_table(self) -> dict[str, np.ndarray]:
        """The `curves` likewise, with the columns series, t, x, y, z, fitted and classical."""
        columns = _columns(self.curves, "fitted")
        if self.classical:
            columns["classical"] = self.classical.curve_table["fitted"]
        return columns

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> TextTable:
        estimates = self.parameters.values()
        intervals = [" to ".join(_digits(x, e) for x in e.interval) for e in estimates]
        columns = [
            ("", [*self.parameters, "rms"]),
            ("value", [*(_digits(e.value, e) for e in estimates), f"{self.rms:.3g}"]),
            ("standard error", [*(f"{e.standard_error:.2g}" for e in estimates), ""]),
            ("95% interval", [*intervals, ""]),
        ]
        if other := self.classical:
            found = [other.parameters.get(name) for name in self.parameters]
            cells = [f"{_digits(e.value, e)} ± {e.standard_error:.2g}" if e else "" for e in found]
            columns.append(("with alpha = 1", [*cells, f"{other.rms:.3g}"]))
        return TextTable(columns, f"Fit of {self.count} readings", self._notes())

    def _notes(self) -> list[str]:
        names, notes = list(self.parameters), []
        pairs = [
            (abs(value), f"{names[i]} and {names[j]} {value:.2f}")
            for (i, j), value in np.ndenumerate(self.correlations)
            if i < j and np.isfinite(value)
        ]
        if pairs:
            strongest = [text for _, text in sorted(pairs, reverse=True)[:6]]
            notes.append(f"Correlations: {', '.join(strongest)}.")
        ratios = [
            e.standard_error / e.plain_standard_error
            for e in self.parameters.values()
            if 0 < e.plain_standard_error < np.inf
        ]
        if ratios:
            span = " to ".join(dict.fromkeys(f"{r:.1f}" for r in (min(ratios), max(ratios))))
            notes.append(
                f"Neighbouring residuals correlate by {self.autocorrelation:.2f}. The errors allow "
                f"for that, and for uneven noise: they are {span} times the plain ones."
            )
        if np.isfinite(self.space_error):
            notes.append(f"The error in space is about {self.space_error:.2g}.")
        return [*notes, *[self.verdict] * bool(self.verdict)]


def _digits(number: float, estimate: Estimate) -> str:
    """The number with four digits, or with as many more as its error leaves meaning to."""
    ratio = abs(estimate.value) / max(estimate.standard_error, 1e-300)
    return f"{number:.{int(np.clip(np.log10(ratio + 1) + 2, 4, 8))}g}"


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
