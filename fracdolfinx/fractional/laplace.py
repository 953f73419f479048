"""Inverse Laplace transforms of functions that are analytic off the negative real axis."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

type Complexes = NDArray[np.complexfloating]


@cache
def contour(span: float = 1.0) -> tuple[Complexes, Complexes]:
    """Nodes s and weights w with f(t) = Re Σ w e^(st) F(s) to rounding, for 1/span ≤ t ≤ 1.

    This is the trapezoidal rule on the upper half of a hyperbola, whose scale and step balance
    the errors of discretisation and truncation (Weideman and Trefethen, 2007). It is narrower
    than their optimum, which keeps e^s, and so the rounding error, small.
    """
    opening = 0.1 * span**0.5
    slack = np.pi - 4 * opening
    reach = np.arccosh((2 * opening * span + slack) / (slack * np.cos(opening)))
    count = int(np.ceil(38 * reach / (2 * np.pi * opening)))
    step, scale = reach / count, np.pi * slack * count / reach
    phases = opening + 1j * step * (np.arange(count + 1) + 0.5)
    return 2 * scale * np.sin(phases / 2) ** 2, scale * step / np.pi * np.sin(phases)
