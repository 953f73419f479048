"""[regions]: parts of the domain that are named by a formula."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fracdolfinx.case.document.entries import formula
from fracdolfinx.case.formula.operations import COMPARISONS
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.case.formula.tree import COORDINATES, Formula, Node, apply, substitute, variable
from fracdolfinx.mesh.shapes.axes import BoxAxis
from fracdolfinx.support.errors import InputError, about

_SAME_PLACE = 1e-11  # borders that are closer than this share of the axis are one


def read_region_formulas(value: Any) -> dict[str, Formula]:
    if not isinstance(value, dict):
        raise InputError('Give a table of formulas, as in [regions], skin = "0.3 < x < 0.4".')
    formulas = {}
    for name, entry in value.items():
        with about(name):
            formulas[name] = formula(entry, COORDINATES)
    return formulas


def borders_along(axis: BoxAxis, coordinate: str, regions: dict[str, Formula]) -> list[float]:
    """Where inside the axis a comparison in that coordinate alone changes its truth, rising."""
    length = axis.high - axis.low
    # A signal finds the places at which a formula in t jumps.
    along = {coordinate: apply("+", axis.low, variable("t"))}
    tests = {test for each in regions.values() for test in _comparisons(each, coordinate)}
    jumps = [as_signal(substitute(test, along)).breaks(length) for test in tests]
    places = np.unique(np.concatenate([[0], *jumps]))
    is_apart = (np.diff(places, prepend=0) > _SAME_PLACE * length) & (
        places < (1 - _SAME_PLACE) * length
    )
    return [float(f"{axis.low + place:.13g}") for place in places[is_apart]]


def _comparisons(formula: Formula, coordinate: str) -> Iterator[Node]:
    if isinstance(formula, Node):
        if formula.name in COMPARISONS and formula.variables == {coordinate}:
            yield formula
        else:
            for argument in formula.arguments:
                yield from _comparisons(argument, coordinate)
