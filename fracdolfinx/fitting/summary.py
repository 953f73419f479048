"""Fits as tables and notes, for the screen, the notebook and the report."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fracdolfinx.support.display import TextTable

if TYPE_CHECKING:
    from fracdolfinx.fitting.result import Estimate, FitResult

_MOST_CORRELATIONS = 6


def summary(result: "FitResult") -> TextTable:
    """The verdict, all models side by side, and what else a reader should know."""
    table = side_by_side(result.models, result.verdict)
    return replace(table, notes=[*table.notes, *notes(result)])


def side_by_side(models: Mapping[str, "FitResult"], verdict: str) -> TextTable:
    """One column for each model. The first is the best, and shows its intervals too."""
    best, fits = next(iter(models.values())), list(models.values())
    estimates = [fit.parameters | fit.derived for fit in fits]
    names = list(
        {name: 0 for key in ("parameters", "derived") for f in fits for name in getattr(f, key)}
    )
    units = {name: unit for fit in fits for name, unit in fit.parameter_units.items()}
    scores = {"rms": [f"{fit.rms:.3g}" for fit in fits]}
    if len(fits) > 1:
        scores["ΔAIC"] = [_difference(fit.aic - best.aic) for fit in fits]
        scores["weight"] = [f"{fit.weight:.2f}" for fit in fits]
    columns = [("", [*(with_unit(name, units.get(name, "")) for name in names), *scores])]
    for index, (heading, found) in enumerate(zip(models, estimates, strict=True)):
        cells = [with_error(found[name]) if name in found else "" for name in names]
        columns.append((heading, [*cells, *(row[index] for row in scores.values())]))
    spans = [interval(each) if (each := estimates[0].get(name)) else "" for name in names]
    columns.insert(2, ("95% interval", [*spans, *[""] * len(scores)]))
    title = f"Fit of {best.count} readings, as value ± standard error"
    return TextTable(columns, "\n".join(filter(None, [verdict, title])), list(_doubts(models)))


def notes(result: "FitResult") -> Iterator[str]:
    """On the best model's correlations and noise, and on the error in space."""
    best = next(iter(result.models.values()))
    names = list(best.parameters)
    pairs = [
        (abs(value), f"{names[i]} and {names[j]} {value:.2f}")
        for (i, j), value in np.ndenumerate(best.correlations)
        if i < j and np.isfinite(value)
    ]
    if strongest := [text for _, text in sorted(pairs, reverse=True)[:_MOST_CORRELATIONS]]:
        yield f"Correlations: {', '.join(strongest)}."
    ratios = [
        each.standard_error / each.plain_standard_error
        for each in best.parameters.values()
        if 0 < each.plain_standard_error < np.inf
    ]
    if ratios:
        span = " to ".join(dict.fromkeys(f"{ratio:.1f}" for ratio in (min(ratios), max(ratios))))
        yield (
            f"Neighbouring residuals correlate by {best.autocorrelation:.2f}. The errors allow "
            f"for that, and for uneven noise: they are {span} times the plain ones."
        )
    if np.isfinite(result.space_error):
        yield f"The error in space is about {result.space_error:.2g}."
    else:
        yield "The error in space is not estimated, and the intervals leave it out."


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def with_error(estimate: "Estimate") -> str:
    """The value and its standard error, or a word that the data do not bound it."""
    if not np.isfinite(estimate.standard_error):
        return f"{estimate.value:.3g}, not bounded"
    return " ± ".join(rounded(number, estimate.standard_error) for number in estimate[:2])


def interval(estimate: "Estimate", ends: tuple[float, float] | None = None) -> str:
    """The estimate's 95% interval, or other `ends` with the same digits."""
    if ends is None and not np.isfinite(estimate.standard_error):
        return "none"
    low, high = ends or estimate.interval
    error = estimate.standard_error
    return " to ".join(rounded(x, error) if np.isfinite(x) else "no bound" for x in (low, high))


def _doubts(models: Mapping[str, "FitResult"]) -> Iterator[str]:
    for index, (model, fit) in enumerate(models.items()):
        where = f" in the {model} model" * (len(models) > 1)
        if fit.undetermined:
            yield f"Free to wander{where}: {', '.join(fit.undetermined)}."
        for name, ends in fit.profile_intervals.items():
            span = interval(fit.parameters[name], ends)
            yield f"By profile likelihood, {name} lies from {span}{where}."
        # A rival has no solves of its own, and its warnings have not been raised.
        if index == 0 and not fit.solves and where:
            yield from (f"Warning{where}: {warning}" for warning in fit.warnings)


def _difference(number: float) -> str:
    return f"{number:.1f}" if np.isfinite(number) else "untested"


def rounded(number: float, error: float) -> str:
    """The number down to the second digit of its error, but with two to eight digits."""
    if not (number and np.isfinite(error)):
        return f"{number:.3g}"
    places = np.floor(np.log10([abs(number), max(error, 1e-300)]))
    text = f"{number:#.{int(np.clip(places[0] - places[1] + 2, 2, 8))}g}"
    return text.removesuffix(".") if abs(number) < 1e2 or "e" not in text else f"{float(text):g}"
