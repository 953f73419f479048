"""Which of several models of the same readings is best, and which the readings cannot rule out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.statistics.assessment import Assessment

# Models whose criteria differ by less than this are not told apart: the odds are below 7 to 1.
MARGIN = 4


@dataclass(frozen=True)
class Ranking:
    """Models by Akaike's criterion.

    Attributes:
        best: Of those that the readings cannot tell from the one with the least criterion, the
            one with the fewest parameters.
        ties: The others of those, the likeliest first.
        weights: Akaike's weights by name, which add up to 1.
    """

    best: str
    ties: list[str]
    weights: dict[str, float]


def rank(fits: Mapping[str, FitResult], error: float) -> Ranking:
    """Rank the fits. A gain below `error`, the weighted norm of the numerical error, is none."""
    readings = {name: Readings(fit.data) for name, fit in fits.items()}
    misfits = {
        name: readings[name].misfit(np.concatenate(list(fit.fitted.values())))
        for name, fit in fits.items()
    }
    # An exact fit has the criterion −∞, and one with no reading to spare has +∞.
    criteria = {name: float(np.clip(fit.aic, -1e300, 1e300)) for name, fit in fits.items()}
    order = sorted(fits, key=criteria.__getitem__)
    excess = {name: criteria[name] - criteria[order[0]] for name in order}
    close = [
        name
        for name in order
        if excess[name] < MARGIN or 0 <= misfits[name] ** 2 - misfits[order[0]] ** 2 <= error**2
    ]
    best = min(close, key=lambda name: len(fits[name].parameters))
    odds = {name: float(np.exp(-excess[name] / 2)) for name in fits}
    weights = {name: each / sum(odds.values()) for name, each in odds.items()}
    return Ranking(best, [name for name in close if name != best], weights)


def p_value(fractional: Assessment, classical: Assessment, error: float) -> float:
    """The F test of the nested models, under the noise that the fractional fit's residuals show.

    It is 1 if the gain is below `error`, the weighted norm of the numerical error.
    """
    gain = np.sqrt(max(classical.misfit**2 - fractional.misfit**2, 0))
    if gain <= error:
        return 1.0
    change = fractional.optimum.predicted - classical.optimum.predicted
    change = fractional.readings.weights * change
    further = max(len(fractional.coordinates) - len(classical.coordinates), 1)
    return fractional.noise.p_value(change * gain / np.linalg.norm(change), further)


def standing(ranking: Ranking, fits: Mapping[str, FitResult], labels: Mapping[str, str]) -> str:
    """How the other models stand to the best, in sentences that call each by its label."""
    sentences, best = [], fits[ranking.best]
    others = [name for name in fits if name not in (ranking.best, *ranking.ties)]
    if worse := [name for name in others if fits[name].aic < np.inf]:
        leads = [f"{labels[name]} (ΔAIC {fits[name].aic - best.aic:+.0f})" for name in worse]
        sentences.append(f"The data prefer it to {' and to '.join(leads)}.")
    if untested := [labels[name] for name in others if name not in worse]:
        sentences.append(f"The readings are too few to test {' or '.join(untested)}.")
    if ties := [labels[name] for name in ranking.ties]:
        is_simplest = all(len(fits[n].parameters) > len(best.parameters) for n in ranking.ties)
        reason = ", but it has the fewest parameters" * is_simplest
        sentences.append(f"The data cannot tell it from {' or '.join(ties)}{reason}.")
    return " ".join(sentences)
