"""Warnings for where rounding, and not the tolerance, limits a solution."""

import warnings

from fracdolfinx.support.arrays import Floats

ENTRY_ERROR = 2e-17
"""About the relative error that rounding leaves in a sum over a matrix's entries."""


def warn_of_cancellation(times: Floats, estimates: Floats, rtol: float) -> None:
    worst = estimates.argmax()
    if estimates[worst] > rtol:
        warnings.warn(
            f"At t = {times[worst]:g} the solution is so much smaller than its data that rounding "
            f"leaves a relative error of {estimates[worst]:.1g}, above rtol = {rtol:g}.",
            stacklevel=1,
        )


def warn_of_conditioning(error: float, rtol: float) -> None:
    if error > max(rtol, 1e-7):
        warnings.warn(
            f"Rounding in the matrices may cause a relative error of {min(error, 1):.0e}. Use a "
            "coarser mesh of higher degree, or less contrast in the coefficients.",
            stacklevel=1,
        )
