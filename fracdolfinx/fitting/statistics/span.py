"""Over what span of time one would have to measure to tell two models apart."""

from collections.abc import Sequence

import numpy as np

from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.fitting.models.model import Model
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.statistics.assessment import Assessment
from fracdolfinx.fitting.statistics.ranking import MARGIN
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

# The decades that are added to each end of the span, at most; for a costly model, one.
_DECADES = 3
# So many times in each decade stand for all that would be read there.
_TIMES_A_DECADE = 5


def telling_span(pair: Sequence[tuple[Model, Assessment]], what: str, unit: str) -> str:
    """A sentence on the narrowest span that would tell two models apart, or "" if they fail there.

    The closer fit is taken for the truth. The readings go on, as dense on a logarithmic axis as
    they are and as precise as at their ends, and the other model follows them by a linear step.

    Args:
        what: The words after "would tell".
        unit: That of time.
    """
    (true_model, truth), (model, other) = sorted(pair, key=lambda each: each[1].misfit)
    readings = truth.readings
    difference = readings.weights * (truth.optimum.predicted - other.optimum.predicted)
    decades = 1 if model.is_costly or true_model.is_costly else _DECADES
    wider = Readings({name: _widened(each, decades) for name, each in readings.series.items()})

    def predict(point: Floats) -> Floats:
        return wider.weights * model.trial(other.coordinates.values(point), wider.series)

    try:
        predicted, jacobian = other.descent.linearise(other.optimum.point, predict)
        gap = wider.weights * true_model.trial(truth.values, wider.series) - predicted
    except (InputError, SolveError):
        return ""
    # With twice the margin to be expected, chance seldom leaves less than the margin itself.
    further = max(len(truth.coordinates) - len(other.coordinates), 0)
    needed = truth.noise.scale(difference) * np.sqrt(2 * MARGIN + 2 * further)
    first, last = readings.times[readings.times > 0].min(), readings.times.max()
    for count in range(1, decades + 1):
        for earlier, later in ((0, count), (count, 0), (count, count)):
            start, end = first / 10**earlier, last * 10**later
            rows = (wider.times == 0) | ((start <= wider.times) & (wider.times <= end))
            step = np.linalg.lstsq(jacobian[rows], gap[rows])[0]
            if np.linalg.norm(gap[rows] - jacobian[rows] @ step) > needed:
                span = f"{start:.2g} to {end:.2g} {unit}".rstrip()
                return f"Readings like these from about t = {span} would tell {what}."
    return (
        f"No span up to {10**decades} times wider at each end would tell {what}; noise about "
        f"{needed / np.linalg.norm(difference):.2g} times smaller would."
    )


def _widened(series: Measurements, decades: int) -> Measurements:
    """The series with its first and its last readings repeated at earlier and later times."""
    times = series.times
    if not len(distinct := np.unique(times[times > 0])):
        return series
    density = len(distinct) / max(np.log10(distinct[-1] / distinct[0]), 1)
    factors = 10 ** ((np.arange(decades * _TIMES_A_DECADE) + 0.5) / _TIMES_A_DECADE)
    first, last = (np.flatnonzero(times == t) for t in distinct[[0, -1]])
    rows = np.concatenate([np.arange(len(times)), *[first] * len(factors), *[last] * len(factors)])
    scales = np.r_[np.ones(len(times)), (1 / factors).repeat(len(first)), factors.repeat(len(last))]
    sd = np.ones(len(rows)) if series.sd is None else series.sd[rows]
    sd[len(times) :] *= np.sqrt(_TIMES_A_DECADE / density)
    return Measurements(
        times[rows] * scales,
        series.values[rows],
        sd=sd,
        positions=None if series.positions is None else series.positions[rows],
        interval=series.intervals[rows] * scales,
    )
