"""Standard errors and intervals of a least-squares fit, whatever the noise of each reading."""

from dataclasses import dataclass

import numpy as np

from fracdolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Uncertainty:
    """By parameter; infinite where the readings do not bound it.

    Attributes:
        reaches: Half the width of the 95% interval.
        correlation: Of the first parameter with the last.
        overlap: |cos| of the angle between their effects on the readings; at 1 they act alike.
    """

    errors: Floats
    reaches: Floats
    correlation: float
    overlap: float


def uncertainty(jacobian: Floats, residuals: Floats) -> Uncertainty:
    """The sandwich estimate HC3, with Student's quantile at Satterthwaite's degrees of freedom.

    The textbook s²(JᵀJ)⁻¹ assumes equal noise in all readings. Concentrations span decades and
    their noise follows them, so its intervals would be wrong unless the weights were right.
    """
    from scipy.special import stdtrit

    count, parameters = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    directions = jacobian / np.where(lengths > 0, lengths, 1)
    cosine = float(directions[:, 0] @ directions[:, -1])
    left, singular, right = np.linalg.svd(directions, full_matrices=False)
    leverages = (left**2).sum(axis=1)
    if count <= parameters or singular.min() < 1e-7 or leverages.max() > 1 - 1e-10:
        unbounded = np.full(parameters, np.inf)
        return Uncertainty(unbounded, unbounded, -cosine, abs(cosine))

    # How much each reading moves each parameter, once its own pull on the fit is taken out.
    influences = (right.T / singular) @ left.T / lengths[:, None] / (1 - leverages)
    covariance = (influences * residuals) @ (influences * residuals).T
    errors = np.sqrt(covariance.diagonal())
    freedoms = np.array([_freedom(row**2, left, leverages) for row in influences])
    correlation = covariance[0, -1] / (errors[0] * errors[-1]) if errors.all() else -cosine
    return Uncertainty(errors, stdtrit(freedoms, 0.975) * errors, float(correlation), abs(cosine))


def _freedom(weights: Floats, basis: Floats, leverages: Floats) -> float:
    """(tr G)² / tr G², for G = (I − H) diag(weights) (I − H) and H = basis·basisᵀ."""
    weights = weights / weights.max()
    squares = weights**2 @ (1 - 2 * leverages) + (((basis.T * weights) @ basis) ** 2).sum()
    return float(np.clip((weights @ (1 - leverages)) ** 2 / max(squares, 1e-30), 1, len(weights)))
