"""The search for the best of the local minima, from scattered starts if need be."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fracdolfinx.fitting.optimisation.descent import ROUGH_RTOL, Descent, Optimum
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError

# Misfits, as shares of the readings' variation about their mean. Below the first, a better minimum
# is hardly possible; below the second, unlikely; above the third, the model explains nothing.
CLOSE, _FAIR, _POOR = 0.003, 0.3, 0.9
# Residuals count as noise if so many of them correlate with their neighbours by less than this.
_ENOUGH_TO_JUDGE, _WHITE = 20, 0.3
# Fewer readings than this leave much room for local minima.
_FEW_READINGS = 12
# The decades on each side of the guess in which to look: first for a poor guess, then a wrong unit.
_DECADES = (2.5, 8)
# Scattered trials for each parameter, after a fair fit and after a bad one.
_FEW_TRIALS, _MANY_TRIALS = 4, 12
# How many of the best of those trials start a descent.
_DESCENTS = 4


def search(descent: Descent, starts: Sequence[Floats], enough: float = CLOSE) -> Optimum:
    """The minimum below the best start; or a better one, if its misfit is not small `enough`."""
    if not len(descent.coordinates):
        descent.improve(starts[0], 0)
        return descent.descend(starts[0])
    best = descent.settle(descent.descend(min(starts, key=descent.misfit)))
    if _is_close(descent, best, enough):
        return best
    return descent.settle(_look_elsewhere(descent, best, enough))


def lowest_minimum(descent: Descent, starts: Sequence[Floats]) -> Optimum:
    """The best of the minima below all the starts."""
    first, *others = sorted(starts, key=descent.misfit)
    best = descent.settle(descent.descend(first))
    for start in others:
        best = _lower(descent, best, start) or best
    return best


def _lower(descent: Descent, best: Optimum, start: Floats) -> Optimum | None:
    """The better of `best` and the minimum below the start; None if that is `best` again."""
    misfit = descent.readings.misfit
    with suppress(InputError, SolveError):
        if (other := descent.descend(start, best)) is best:
            return None
        return min(best, descent.settle(other), key=lambda each: misfit(each.predicted))
    return best


def _is_close(descent: Descent, optimum: Optimum, enough: float) -> bool:
    """Whether little but noise is left to explain; or the misfit is small `enough`.

    The latter does not count on a plateau, where the readings fail to respond to some parameter.
    If a poor fit is enough, they need respond to one only.
    """
    readings = descent.readings
    misfit, residuals = readings.misfit(optimum.predicted), readings.residuals(optimum.predicted)
    is_noise = len(readings) >= _ENOUGH_TO_JUDGE and readings.autocorrelation(residuals) < _WHITE
    if misfit < (_FAIR if is_noise else CLOSE) * readings.variation:
        return optimum.converged
    responses = np.linalg.svd(optimum.jacobian, compute_uv=False)
    response = responses.min() if enough < _POOR else responses.max()
    responds = response > readings.scatter(optimum.predicted) + descent.resolution
    return bool(misfit < enough * readings.variation and responds)


def _look_elsewhere(descent: Descent, best: Optimum, enough: float) -> Optimum:
    """Far from the optimum the readings hardly change, so scattered trials pick the starts."""
    coordinates, readings, effort = descent.coordinates, descent.readings, descent.model.effort
    is_thorough, fair = effort > 1 or len(readings) < _FEW_READINGS, max(enough, _FAIR)
    for decades in _DECADES:
        is_brief = _is_close(descent, best, fair) and not is_thorough
        count = (_FEW_TRIALS if is_brief else _MANY_TRIALS) * len(coordinates) * effort
        points = coordinates.scattered(count, decades)
        # The extremes of each coordinate show a reduced model the widest range of behaviour.
        for index in () if is_brief else sorted({*points.argmin(0), *points.argmax(0)}):
            with suppress(InputError, SolveError):
                descent.improve(points[index], ROUGH_RTOL)
        best = descent.descend(best.point)
        for start in sorted(points, key=descent.misfit)[: _DESCENTS * effort]:
            if other := _lower(descent, best, start):
                best = other
            elif not is_thorough and _is_close(descent, best, fair):
                return best  # a second descent has led to the same minimum
            if _is_close(descent, best, CLOSE):
                return best
        is_fair = readings.misfit(best.predicted) < _FAIR * readings.variation
        if _is_close(descent, best, _POOR) and (effort == 1 or is_fair):
            break
    return best
