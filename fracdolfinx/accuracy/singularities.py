"""The points of a problem at which u is observed, and those at which it is infinite."""

from collections.abc import Iterable

import numpy as np

from fracdolfinx.mesh.geometry.cells import bounds, show
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem.datum import Datum, Masses, walk
from fracdolfinx.problem.problem import Problem
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError

# Points this close, as a share of the domain's size, are the same point.
_SAME = 1e-12


def column_names(observer: Observer) -> list[str]:
    """Those of the observations, and then of the probes."""
    probes = range(1, observer.count - len(observer.names) + 1)
    return [*observer.names, *(f"probe_{number}" for number in probes)]


def observed_points(observer: Observer) -> Floats:
    """Those of observations and probes, (n, 3)."""
    return _in_space(point for _, point in _named_points(observer))


def mass_points(problem: Problem) -> Floats:
    """Those of the Dirac masses in the sources and the initial data, (n, 3)."""
    equations = problem.equations.values()
    return _masses(term for each in equations for term in each.source + each.initial)


def infinite_values(observer: Observer) -> dict[str, str]:
    """Why, for each observation or probe that lies at a Dirac mass and has no finite value."""
    problem, terms = observer.discretization.problem, observer.system.terms
    if observer.system.dim == 1:
        return {}
    # Without memory, a mass spreads as soon as it is no longer fed.
    forgets = all(set(term.memory.orders) == {1} and not term.memory.exchange for term in terms)
    equations = problem.equations.values()
    data = [term for each in equations for term in each.source + each.initial * (not forgets)]
    masses = _masses(term for term in data if not (forgets and term.changes))
    low, high = bounds(problem.mesh)
    return {
        name: f"{name!r} lies at the Dirac mass at {show(point)}, where u is infinite"
        for name, point in _named_points(observer)
        if (np.abs(masses - _in_space([point])).max(axis=1) <= _SAME * max(high - low)).any()
    }


def check_finite(observer: Observer) -> None:
    """Refuse an observation or a probe for which no tolerance can be met."""
    for cause in infinite_values(observer).values():
        raise InputError(
            f"{cause}, so it cannot meet a tolerance. Observe a point beside it, such as one on "
            "the well's wall, or the mean over a small region."
        )


def _named_points(observer: Observer) -> list[tuple[str, Floats]]:
    probes = [] if observer.probes is None else list(observer.probes)
    points = [*(each.point for each in observer.observations), *probes]
    pairs = zip(column_names(observer), points, strict=True)
    return [(name, np.array(point)) for name, point in pairs if point is not None]


def _masses(data: Iterable[Datum]) -> Floats:
    found = (part for datum in data for part in walk(datum) if isinstance(part, Masses))
    pairs = (pair for each in found for pair in zip(each.points, each.weights, strict=True))
    return _in_space(point for point, weight in pairs if weight)


def _in_space(points: Iterable[Floats | tuple[float, ...]]) -> Floats:
    return np.array([[*point, 0, 0][:3] for point in points], dtype=float).reshape(-1, 3)
