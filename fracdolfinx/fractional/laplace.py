"""Inverse Laplace transforms of functions that are analytic off a sector on the left."""

from functools import cache

import numpy as np

from fracdolfinx.support.arrays import Complexes

SPAN = 8
WIDEST = 1.45
"""The angle for poles on the negative axis. It keeps clear of multiple poles at zero."""


def clear_angle(turning: float) -> float:
    """The widest angle for `hyperbola` if |arg p(s)| ≤ `turning` |arg s|, and F = 1 / (p + λ).

    For orders above 1 the poles leave the negative axis, and may lie at the angle π / `turning`.
    """
    return WIDEST * (2 / max(turning, 1) - 1)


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


@cache
def hyperbola(angle: float) -> tuple[Complexes, Complexes]:
    """Nodes s and weights w with f(t) = Re Σ w e^(st) F(s) to about 1e-13, for 1 ≤ t ≤ `SPAN`.

    F is to be analytic up to `angle` beyond the imaginary axis. The nodes grow in number like
    1 / angle (López-Fernández, Palencia and Schädle, 2006).
    """
    tilt, digits = 0.56 * angle, 31.0
    # The contour crosses the real axis at 4 / SPAN, so rounding is amplified by e⁴ at most.
    scale = 4 / SPAN / (1 - np.sin(tilt))
    step = 2 * np.pi * min(tilt / (digits + scale * SPAN), (angle - tilt) / digits)
    count = np.ceil(np.arccosh((digits / scale + 1) / np.sin(tilt)) / step)
    phases = 1j * step * (np.arange(count) + 0.5) - tilt
    return scale * (1 + np.sin(phases)), scale * step / np.pi * np.cos(phases)
