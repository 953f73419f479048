"""Rank the fits of a user's own rival models to the same readings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.experiment import Series
from fracdolfinx.fitting.result import Comparison, FitResult
from fracdolfinx.fitting.statistics.ranking import rank, standing
from fracdolfinx.support.errors import InputError

# Readings are the same if they agree to this, as after a factor that was written in two ways.
_SAME = 1e-9


def compare_fits(fits: Mapping[str, FitResult]) -> Comparison:
    """The ranking. All fits in it call the series as the first does."""
    names = matched_series({name: fit.data for name, fit in fits.items()})
    ranking = rank(fits, max(fit.numerical_error for fit in fits.values()))
    order = sorted(fits, key=lambda name: (name != ranking.best, fits[name].aic))
    models = {n: replace(_renamed(fits[n], names[n]), weight=ranking.weights[n]) for n in order}
    words = standing(ranking, fits, {name: name for name in fits})
    return Comparison(models, ranking.best, tuple(ranking.ties), f"{ranking.best} is best. {words}")


def matched_series(data: Mapping[str, Series]) -> dict[str, dict[str, str]]:
    """For each model, its own name for each series of the first. Other readings are refused."""
    (first, expected), matches = next(iter(data.items())), dict[str, dict[str, str]]()
    for model, series in data.items():
        left, matches[model] = dict(series), {}
        for name, each in expected.items():
            if (own := next((key for key in left if _are_same(left[key], each)), None)) is None:
                raise _mismatch(name, first, model)
            matches[model][name] = own
            del left[own]
        if left:
            raise _mismatch(next(iter(left)), model, first)
    return matches


def _mismatch(name: str, having: str, lacking: str) -> InputError:
    return InputError(
        f"The readings differ: {having} has the series {name!r:.60}, and {lacking} has none with "
        "the same times, values and sd. Models can be compared only on the same readings, so give "
        "them the same data."
    )


def _are_same(one: Measurements, other: Measurements) -> bool:
    def table(series: Measurements) -> np.ndarray:
        sd = np.ones(len(series)) if series.sd is None else series.sd
        places = [] if series.positions is None else series.positions.T
        columns = np.array([series.times, *places, series.values, sd, series.intervals])
        return columns[:, np.lexsort(columns[::-1])]

    first, second = table(one), table(other)
    return first.shape == second.shape and np.allclose(first, second, rtol=_SAME, atol=0)


def _renamed(fit: FitResult, names: Mapping[str, str]) -> FitResult:
    """The fit of the model as it is written, with its series under other names."""

    def renamed[T](series: Mapping[str, T]) -> dict[str, T]:
        return {name: series[own] for name, own in names.items() if own in series}

    return replace(
        fit,
        data=renamed(fit.data),
        fitted=renamed(fit.fitted),
        curves=renamed(fit.curves),
        bands=renamed(fit.bands),
        units=renamed(fit.units),
        classical=None,
        exchange=None,
        best=None,
        verdict="",
    )
