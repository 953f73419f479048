"""The Mittag-Leffler function in multiple precision, where no quick formula keeps its digits.

The size of r = |z|^(1/α) decides. The power series cancels by about e^r, and the asymptotic series
is right to about e^(−r) (Gorenflo, Kilbas, Mainardi and Rogosin, 2014, chapter 4).
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

from mpmath import mp

_GUARD_BITS = 120
_UNDERFLOWING_BETA = 400  # from here on, the power series is below the smallest float


def by_series(arguments: list[float], alpha: float, beta: float) -> list[float]:
    """E_{α,β}(z) for finite z other than zero."""
    switch = 100 + 3 * beta
    logs = [math.log(abs(z)) / alpha for z in arguments]
    largest = max((math.exp(log) for log in logs if log < math.log(switch)), default=0)

    @cache
    def coefficient(k: int) -> Any:
        return mp.rgamma(mp.mpf(alpha) * k + beta)

    def value(z: Any, log: float) -> Any:
        if log >= math.log(switch):
            return _exponentials(z, alpha, beta, log) - _algebraic(z, alpha, beta, coefficient)
        return _power_series(z, coefficient) if beta < _UNDERFLOWING_BETA else 0

    with mp.workprec(_GUARD_BITS + int(3 * min(largest, 100 + 3 * _UNDERFLOWING_BETA))):
        return [float(value(mp.mpf(z), log)) for z, log in zip(arguments, logs, strict=True)]


def _power_series(z: Any, coefficient: Callable[[int], Any]) -> Any:
    total, power, previous = coefficient(0), mp.one, mp.zero
    for k in itertools.count(1):
        power *= z
        total += (term := power * coefficient(k))
        if abs(term) < abs(previous) and mp.mag(term) < mp.mag(total) - 70:
            return total
        previous = term


def _algebraic(z: Any, alpha: float, beta: float, coefficient: Callable[[int], Any]) -> Any:
    """Σ z⁻ᵏ / Γ(β − αk) over k ≥ 1, up to its smallest term."""
    total, log_z = mp.zero, math.log(abs(z))
    for k in itertools.count(1):
        total += coefficient(-k) / z**k
        # A bound on the term, which does not vanish at the poles of Γ.
        x = beta - alpha * k
        bound = (-math.lgamma(x) if x > 1 else math.lgamma(2 - x) + 1) - k * log_z
        is_last = x < 0 and math.log(-x) > log_z / alpha
        if is_last or bound < max(0.69 * mp.mag(total) - 50, -800):
            return total


def _exponentials(z: Any, alpha: float, beta: float, log: float) -> Any:
    """Σ s^(1−β) eˢ / α over the roots of sᵅ = z with |arg s| ≤ π."""
    if log > 720:  # only a positive z with α < 1 has a root then
        return mp.inf if z > 0 else 0
    total = mp.zero
    with mp.extraprec(int(2 * log)):
        r = abs(z) ** (1 / mp.mpf(alpha))
        for turn in range(int(z < 0), int(alpha) + 1, 2):
            angle = turn / mp.mpf(alpha)  # in units of π
            size = r * mp.cospi(angle) + (1 - mp.mpf(beta)) * mp.log(r)
            phase = r * mp.sinpi(angle) + (1 - mp.mpf(beta)) * angle * mp.pi
            conjugates = 2 if 0 < angle < 1 else 1
            total += conjugates * mp.exp(size) * mp.cos(phase) / alpha
    return total
