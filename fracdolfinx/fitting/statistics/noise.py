"""How far noise in the readings moves a least-squares fit.

The textbook s²(JᵀJ)⁻¹ takes the noise to be independent and of one size. That of real series
wanders, grows with the reading, and differs between instruments, and a short series cannot tell
by how much. So every kind of noise on a grid counts, in proportion to its restricted likelihood
(Harville, 1974). Under one kind, the error of a linear function of the readings has Student's
distribution; under all of them, it has their mixture.
"""

from functools import cached_property

import numpy as np

from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats, Mask

# The noise is white, or a first-order autoregression with some share of white noise beside it.
# These are the prior weights of white noise, and of each share of the autoregression.
_WHITE = 0.6
_SHARES = {1.0: 0.36, 0.7: 0.04}
# So many correlation lengths are tried, from this many readings up to half the longest series.
_LENGTHS, _SHORTEST = 8, 0.7
# Its size follows a power of the reading; each has its prior weight.
_POWERS = {0.0: 0.6, 0.25: 0.05, 0.5: 0.1, 0.75: 0.05, 1.0: 0.2}
# No reading counts as smaller than this share of the largest, so none is taken to be exact.
_SMALLEST_READING = 1e-3
# A series of at least so many readings may have a level of noise of its own.
_OWN_LEVEL = 5
# Kinds of noise with less weight than this cannot change an interval, and are left out.
_NEGLIGIBLE = 1e-6
# A forward difference does not resolve a direction that acts less than this share of the strongest.
_WEAKEST = 1e-7
# A function of the parameters is unbounded if this share of its gradient has no effect on the fit.
_UNSEEN = 0.02


class Noise:
    """What the residuals of a fit tell of the noise in its readings.

    Args:
        readings: What was fitted.
        predicted: The fit's values for them.
        jacobian: Of the weighted predictions.
        resolution: Changes of the weighted predictions below this norm are the solver's error.

    Attributes:
        freedom: The number of readings less that of the directions that the fit can move in.
        influences: How much each weighted reading moves each parameter.
        deviance: −2 log of the readings' likelihood, averaged over the kinds of noise. For white
            noise alone it would be n log(Σ residual² / n).
    """

    def __init__(
        self, readings: Readings, predicted: Floats, jacobian: Floats, resolution: float
    ) -> None:
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        seen = singular > max(resolution, _WEAKEST * singular.max(initial=0))
        self.freedom = len(readings) - int(seen.sum())
        self._unseen = right[~seen]
        self.influences = (right[seen].T / singular[seen]) @ left[:, seen].T
        residuals = readings.residuals(predicted)
        residuals = residuals - left[:, seen] @ (left[:, seen].T @ residuals)
        self._variance = residuals @ residuals / max(self.freedom, 1)
        self._starts = [part.start for part in readings.slices.values()]
        self._sizes, prior = _sizes(readings, predicted, residuals)
        self._correlations, self._shares, of_kinds = _kinds(readings)
        self._weights = np.outer(prior, of_kinds)
        self._weights /= self._weights.sum()
        self._variances, self.deviance = np.zeros_like(self._weights), -np.inf
        if self._variance and self.freedom:
            self._weigh(np.c_[left[:, seen], residuals / np.sqrt(self._variance)])

    @property
    def quantile(self) -> float:
        """How many standard errors a 95% interval extends to each side."""
        from scipy.special import stdtrit

        return float(stdtrit(max(self.freedom, 1), 0.975))

    def are_bounded(self, gradients: Floats) -> Mask:
        """Whether the readings bound each function of the parameters that has such a gradient."""
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        is_seen = np.abs(gradients @ self._unseen.T) <= _UNSEEN * lengths
        return is_seen.all(axis=1) & (self.freedom > 0)

    def half_widths(self, gradients: Floats) -> Floats:
        """Of the 95% interval of each function of the parameters, given its gradient."""
        variances = np.einsum("gi,kij,gj->gk", gradients, self._covariances, gradients)
        scales = np.sqrt(np.maximum(variances, 0))
        low, high = self.quantile * scales.min(axis=1), self.quantile * scales.max(axis=1)
        for _ in range(16):  # bisection, for all functions at once
            middle = np.sqrt(low * high)
            is_short = self._tails(middle, scales, 1) > 0.05
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high

    def plain_errors(self, gradients: Floats) -> Floats:
        """The textbook's standard error of each function of the parameters."""
        return np.sqrt(self._variance) * np.linalg.norm(gradients @ self.influences, axis=1)

    def scale(self, direction: Floats) -> float:
        """The noise's standard deviation along a change of the weighted readings."""
        weights = self._weights[self._weights > _NEGLIGIBLE]
        return float(np.sqrt(self._along(direction) ** 2 @ weights / weights.sum()))

    def correlations(self) -> Floats:
        """Of the parameters, under the likeliest kind of noise."""
        covariance = self._covariances[self._weights[self._weights > _NEGLIGIBLE].argmax()]
        errors = np.sqrt(covariance.diagonal())
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.clip(covariance / np.outer(errors, errors), -1, 1)

    def p_value(self, change: Floats, parameters: int) -> float:
        """The chance that some more `parameters` would change the fit as much, by noise alone."""
        length = float(np.linalg.norm(change))
        if not length or not self.freedom:
            return 1.0
        return float(self._tails(np.array([length]), self._along(change)[None], parameters)[0])

    @cached_property
    def _covariances(self) -> Floats:
        return self._covariances_of(self.influences)

    def _along(self, direction: Floats) -> Floats:
        unit = direction / (np.linalg.norm(direction) or 1)
        return np.sqrt(np.maximum(self._covariances_of(unit[None]).ravel(), 0))

    def _tails(self, lengths: Floats, scales: Floats, parameters: int) -> Floats:
        from scipy.special import fdtrc

        weights = self._weights[self._weights > _NEGLIGIBLE]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = np.nan_to_num((lengths[:, None] / scales) ** 2 / parameters)
        return fdtrc(parameters, max(self.freedom, 1), ratios) @ weights / weights.sum()

    def _covariances_of(self, rows: Floats) -> Floats:
        """The covariance matrix of rows @ noise, for each kind of noise that may hold."""
        sizes, kinds = np.nonzero(self._weights > _NEGLIGIBLE)
        sized = rows.T[:, :, None] * self._sizes[sizes].T[:, None]
        correlation, share = self._correlations[kinds], self._shares[kinds]
        half = np.einsum(
            "nik,njk->kij", sized, sized / 2 + share * self._carried(sized, correlation)
        )
        return (half + half.swapaxes(1, 2)) * self._variances[sizes, kinds, None, None]

    def _carried(self, values: Floats, correlation: Floats) -> Floats:
        """Σ ρ^(i−j) valuesⱼ over the j < i of the same series."""
        carried, starts = np.zeros_like(values), set(self._starts)
        for index in range(1, len(values)):
            if index not in starts:
                carried[index] = correlation * (carried[index - 1] + values[index - 1])
        return carried

    def _weigh(self, columns: Floats) -> None:
        """Kalman's filter makes the columns' noise white, for all kinds at once."""
        correlation, share = self._correlations, self._shares
        count, starts = columns.shape[1], set(self._starts)
        gram = np.zeros((*self._weights.shape, count, count))
        log_determinant = 2 * np.log(self._sizes).sum(axis=1)[:, None] + 0 * share
        for index, row in enumerate(columns):
            if index in starts:
                expected, state_variance = np.zeros(gram.shape[:-1]), share
            innovation = row / self._sizes[:, index, None, None] - expected
            variance = state_variance + 1 - share
            gram += innovation[..., None] * (innovation / variance[:, None])[..., None, :]
            log_determinant += np.log(variance)
            gain = state_variance / variance
            expected = correlation[:, None] * (expected + gain[:, None] * innovation)
            state_variance = correlation**2 * state_variance * (1 - gain) + share * (
                1 - correlation**2
            )
        # The last pivot is the generalised sum of squares, and the others give det(JᵀΣ⁻¹J).
        pivots = np.linalg.cholesky(gram).diagonal(axis1=-2, axis2=-1) ** 2
        mean_squares = self._variance * pivots[..., -1] / len(columns)
        deviances = len(columns) * np.log(mean_squares) + log_determinant
        average = (self._weights * np.exp((deviances.min() - deviances) / 2)).sum()
        self.deviance = float(deviances.min() - 2 * np.log(average))
        log_determinant += np.log(pivots[..., :-1]).sum(axis=-1)
        likelihood = -(log_determinant + self.freedom * np.log(pivots[..., -1])) / 2
        self._weights *= np.exp(likelihood - likelihood.max())
        self._weights /= self._weights.sum()
        self._variances = self._variance * pivots[..., -1] / self.freedom


def _sizes(readings: Readings, predicted: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Some guesses at the relative size of each weighted reading's noise, and their priors."""
    magnitudes = np.abs(readings.weights * predicted)
    # Series are often normalised to their start, whose exactness then says nothing of the rest.
    magnitudes = np.where(readings.times > 0, magnitudes / (magnitudes.max() or 1), 1)
    magnitudes += _SMALLEST_READING
    sizes = [magnitudes**power for power in _POWERS]
    prior = list(_POWERS.values())
    parts = [part for part in readings.slices.values() if part.stop - part.start >= _OWN_LEVEL]
    if len(readings.slices) > 1 and parts and residuals.any():
        # Each series may have a level of its own. Fitting it gains likelihood, which this offsets.
        cost = np.prod([0.7 / np.sqrt(part.stop - part.start) for part in parts[1:]])
        for common, weight in list(zip(sizes, prior, strict=True)):
            squares = (residuals / common) ** 2
            levels = np.ones(len(readings))
            for part in parts:
                levels[part] = np.sqrt(squares[part].mean() / squares.mean() + 1e-8)
            sizes.append(common * levels)
            prior.append(max(weight * cost, 1e-300))
    return np.array(sizes), np.array(prior)


def _kinds(readings: Readings) -> tuple[Floats, Floats, Floats]:
    """For each kind of noise: its correlation between neighbours, its share, and its prior.

    Noise that stays correlated over much of a series is an offset or a trend. No residual tells
    that from the signal, so it is left to the model.
    """
    longest = max(map(len, readings.series.values())) / 2
    correlations = np.exp(-1 / np.geomspace(_SHORTEST, max(longest, 1), _LENGTHS))
    kinds = [(c, share, prior / _LENGTHS) for c in correlations for share, prior in _SHARES.items()]
    return tuple(np.transpose([(0, 1, _WHITE), *kinds]))
