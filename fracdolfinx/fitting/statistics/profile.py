"""Intervals by profile likelihood, which do not take the model to be linear."""

from dataclasses import replace

import numpy as np

from fracdolfinx.fitting.optimisation.coordinates import Coordinates
from fracdolfinx.fitting.optimisation.descent import Descent
from fracdolfinx.fitting.statistics.assessment import Assessment
from fracdolfinx.support.errors import InputError, SolveError

# The ends are found to this share of their distance from the estimate.
_ACCURACY = 0.01
# Two intervals differ if an end moves by more than this share of its distance from the estimate.
_DIFFERENT = 0.25
# A parameter with no bound is given up as unbounded after so many doublings of its distance.
_MOST_DOUBLINGS = 10


def profile_interval(fit: Assessment, name: str) -> tuple[float, float]:
    """The values at which the misfit, with all other parameters fitted again, has risen enough.

    Enough is what it would rise at the ends of the linearised 95% interval if the model were
    linear, so that both intervals allow for the same noise.
    """
    low, high = (_Profile(fit, name, sign).end() for sign in (-1, 1))
    return low, high


def disagreement(fit: Assessment, name: str, interval: tuple[float, float]) -> str:
    """A warning if the linearised interval is not this one, and else ""."""
    coordinates, point = fit.coordinates, fit.optimum.point
    index = coordinates.names.index(name)
    width, bounds = fit.half_widths[index], (coordinates.lower[index], coordinates.upper[index])
    linear = np.clip(point[index] + np.array([-width, width]), *bounds)
    ends = [coordinates.point(fit.values | {name: end})[index] for end in interval]
    if np.allclose(ends - point[index], linear - point[index], rtol=_DIFFERENT, atol=0):
        return ""
    return (
        f"The profile likelihood gives {name} the interval {interval[0]:.4g} to {interval[1]:.4g}, "
        "unlike the linearised one. Quote the profile's."
    )


class _Profile:
    """The least misfit with one parameter held, on one side of its estimate."""

    def __init__(self, fit: Assessment, name: str, sign: int) -> None:
        self._fit, self._name, self._sign = fit, name, sign
        self._index = index = fit.coordinates.names.index(name)
        influences, self._first = fit.noise.influences, fit.half_widths[index]
        # How all coordinates move with this one along the valley, to first order.
        self._valley = np.eye(len(influences))[index]
        self._rise = fit.noise.quantile * fit.misfit / np.sqrt(max(fit.noise.freedom, 1))
        if np.isfinite(self._first):
            self._valley = influences @ influences[index] / (influences[index] @ influences[index])
            self._rise = self._first / np.linalg.norm(influences[index])
        self._latest, self._excesses = fit.values, {0.0: -self._rise}

    def end(self) -> float:
        from scipy.optimize import brentq

        coordinates, index = self._fit.coordinates, self._index
        bound = (coordinates.upper if self._sign > 0 else coordinates.lower)[index]
        room = abs(bound - self._fit.optimum.point[index])
        inner, outer = 0.0, min(self._first, 1, room)
        for _ in range(_MOST_DOUBLINGS):
            if self._excess(outer) >= 0:
                distance = brentq(self._excess, inner, outer, rtol=_ACCURACY) if outer else 0
                return self._along_valley(distance)[self._name]
            if outer == room:
                break
            inner, outer = outer, min(2 * outer, room)
        parameter = coordinates.parameters[self._name]
        return parameter.max if self._sign > 0 else parameter.min

    def _along_valley(self, distance: float) -> dict[str, float]:
        point = self._fit.optimum.point + self._sign * distance * self._valley
        return self._fit.coordinates.values(point)

    def _excess(self, distance: float) -> float:
        """By how much the root of the rise in the sum of squares passes the limit."""
        if distance not in self._excesses:
            fit, name, start = self._fit, self._name, self._along_valley(distance)
            parameters = fit.coordinates.parameters
            held = replace(parameters[name], guess=start[name], min=-np.inf, fitted=False)
            others = Coordinates(parameters | {name: held})
            descent = Descent(fit.descent.model, others, fit.readings, fit.descent.listener)
            try:
                point = min(map(others.point, (start, self._latest)), key=descent.misfit)
                optimum = descent.settle(descent.descend(point))
                self._latest = others.values(optimum.point)
                squares = fit.readings.misfit(optimum.predicted) ** 2 - fit.misfit**2
            except (InputError, SolveError):  # what the model refuses lies outside the interval
                squares = (2 * self._rise) ** 2
            self._excesses[distance] = np.sqrt(max(squares, 0)) - self._rise
        return self._excesses[distance]
