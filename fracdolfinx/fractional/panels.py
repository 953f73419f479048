"""Composite Gauss rules in time, on panels where a function is smooth."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import SolveError

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, 15))
_SAMPLES = 2**15  # over the whole interval; a pulse between two of them is missed
_MAX_PANELS = 20_000


def gauss_rule(edges: Floats) -> tuple[Floats, Floats]:
    """Points and weights, one row for each panel between consecutive edges."""
    halves = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + halves * (1 + _NODES), halves * _WEIGHTS


def smooth_panels(function: Callable[[Floats], Floats], end: float) -> Floats:
    """Edges that cut [0, end] until `function` is a polynomial on each panel, to 1e-11."""
    samples = np.union1d(np.linspace(0, end, _SAMPLES), end * np.geomspace(1e-14, 1, 2000))
    size = np.abs(function(samples)).max()
    edges, pending = [0.0], [(0.0, end)]
    while pending:
        low, high = pending.pop()
        middle, half = (low + high) / 2, (high - low) / 2
        inside = samples[np.searchsorted(samples, low) + 1 : np.searchsorted(samples, high)]
        checks = np.concatenate([np.linspace(low, high, 9), inside])
        values = function(np.concatenate([middle + half * _NODES, checks]))
        fitted = legendre.legval((checks - middle) / half, _TO_SERIES @ values[:16])
        misfit = np.abs(fitted - values[16:]).max()
        if misfit <= 1e-11 * size or half <= max(5e-16 * high, 1e-30 * end):
            edges.append(high)
        else:
            pending += [(middle, high), (low, middle)]
        if len(edges) > _MAX_PANELS:
            raise SolveError(
                f"Near t = {high:g} the source goes to infinity, or has changed too often for "
                "Duhamel's formula. Make it finite; if it is, use L1 or BDF."
            )
    return np.array(edges)
