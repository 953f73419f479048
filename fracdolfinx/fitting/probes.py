"""Fit α and a factor on the diffusivity to a table of probes, as one experiment."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fitting.estimation import as_order
from fracdolfinx.fitting.fitter import Fitter
from fracdolfinx.fitting.measurements import Measurements, as_numbers
from fracdolfinx.fitting.models.experiment import Experiment, Setup, Values
from fracdolfinx.fitting.models.lanczos import LanczosModel
from fracdolfinx.fitting.optimisation.progress import fit_progress
from fracdolfinx.fitting.readings import Readings, check_count
from fracdolfinx.fitting.result import Estimate, FitResult
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.problem.data import scaled
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, suggest

PARAMETERS = ("alpha", "diffusivity_scale")


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        alpha: The order.
        diffusivity_scale: The factor on the problem's diffusivity.
        standard_errors: By name of the parameter: 0 if it was fixed, and infinite if the readings
            do not bound it.
        intervals: The 95% confidence interval, by name.
        correlation: Of the two estimates; NaN if one was fixed.
        residual: The root mean square of fitted less measured values, without weights.
        warnings: What speaks against trusting the fit. Each was raised as a warning too.
        times: Those of the rows that were used, in order.
        measured: The readings, by row and probe.
        fitted: The model's values for them.
    """

    alpha: float
    diffusivity_scale: float
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: float
    residual: float
    warnings: tuple[str, ...]
    times: Floats
    measured: Floats
    fitted: Floats


def fit(
    problem: Problem,
    probes: ArrayLike,
    times: ArrayLike,
    values: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fix: str | None = None,
    space: Scheme | None = None,
    method: TimeMethod | None = None,
    tolerance: float | None = None,
    open_settings: Collection[str] = (),
) -> Fit:
    """Find α and the factor on the diffusivity that minimise Σ (weight · (model − reading))².

    With Krylov or Spectral, and no reaction or Robin term unless the factor is fixed, the whole
    fit costs about two solves. Any other problem is solved again for each trial.

    Args:
        problem: Its α is the starting guess.
        probes: One row of coordinates for each probe.
        times: One for each row of `values`, in any order, repeats allowed.
        values: The readings, one column for each probe, NaN where missing.
        weights: For each probe or each reading; best is 1 over its standard deviation.
        fix: "alpha" or "diffusivity_scale", to hold that at the problem's own value.
        space: As for `solve`.
        method: As for `solve`.
        tolerance: As for `solve`. The mesh is adapted for the guess, and again for the optimum.
        open_settings: "degree" and "rtol", if the tolerance may change those of `space` and
            `method`.
    """
    if fix is not None and fix not in PARAMETERS:
        raise InputError(f"There is no parameter {fix!r:.60} to fix. {suggest(fix, PARAMETERS)}")
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not {problem!r:.60}.")
    if len(problem.orders) > 1:
        raise InputError("A fit finds one order, but alpha has several. Give one number.")
    ((order, weight),) = problem.orders.items()
    points = np.atleast_2d(as_numbers("probes", probes))
    times, values, weights = _table(times, values, weights, len(points))
    observe = [Observation(f"probe {index + 1}", point=p) for index, p in enumerate(points)]
    series = {
        each.name: Measurements(times[used], column[used], sd=1 / own[used])
        for each, column, own in zip(observe, values.T, weights.T, strict=True)
        if (used := own > 0).any()
    }
    alpha = Parameter(order, fitted=False)
    if fix != "alpha":
        alpha = as_order("alpha", Parameter(order), Setup(problem, ()).highest_order)
    scale = Parameter(1, min=0, fitted=fix != "diffusivity_scale")
    parameters = dict(zip(PARAMETERS, (alpha, scale), strict=True))
    check_count(int((weights > 0).sum()), alpha.fitted + scale.fitted)

    def setup(trial: Values) -> Setup:
        diffusivity = scaled(problem.diffusivity, trial["diffusivity_scale"])
        changed = replace(problem, alpha={trial["alpha"]: weight}, diffusivity=diffusivity)
        return Setup(changed, observe, space, method, tolerance, open_settings)

    readings, guess = Readings(series), {name: each.guess for name, each in parameters.items()}
    with fit_progress(problem.mesh.comm, readings, None) as progress:
        fitter = Fitter([Experiment(setup, parameters, series)], readings, guess, progress)
        whole = {each.name: Measurements(times, times) for each in observe}
        (simulator,), model, lanczos = fitter.simulators, fitter.model(guess), None
        run = simulator.prepare(setup(guess), whole)
        has_one_memory = all(each.alpha is None for each in problem.reservoirs.values())
        if has_one_memory and LanczosModel.serves(run, scales_diffusivity=scale.fitted):
            lanczos = LanczosModel(run, (weights > 0).T.ravel())
        found = fitter.optimise("fractional", lanczos or model, parameters, [guess])
        found = fitter.refined("fractional", model, found).fit
    if lanczos and found.descent.model is lanczos:
        fitted = lanczos.readings(found.values, run.rtol)
    else:
        fitted = simulator.solve(simulator.prepare(setup(found.values), whole))
    result = found.result({})
    messages = [
        m.replace("from diffusivity_scale", "from the diffusivity") for m in result.warnings
    ]
    messages += model.shortfalls
    for message in messages:
        warnings.warn(message, stacklevel=2)
    estimates = {
        name: Estimate(value, 0, (value, value), 0) for name, value in result.values.items()
    }
    estimates |= result.parameters
    return Fit(
        **result.values,
        standard_errors={name: each.standard_error for name, each in estimates.items()},
        intervals={name: each.interval for name, each in estimates.items()},
        correlation=np.nan if fix else _correlation(result, found.optimum.jacobian),
        residual=result.rms,
        warnings=tuple(messages),
        times=times,
        measured=values,
        fitted=fitted.reshape(len(points), -1).T,
    )


def _correlation(result: FitResult, jacobian: Floats) -> float:
    """Where the readings bound neither parameter, it follows from how alike their effects are."""
    if np.isfinite(correlation := result.correlations[0, 1]):
        return float(correlation)
    return float(-np.prod(jacobian, axis=1).sum() / (np.linalg.norm(jacobian, axis=0).prod() or 1))


def _table(
    times: ArrayLike, values: ArrayLike, weights: ArrayLike | None, probes: int
) -> tuple[Floats, Floats, Floats]:
    """The rows after t = 0, in order of time. A missing reading has no weight."""
    times, values = as_numbers("times", times), as_numbers("values", values)
    values = values[:, None] if values.ndim == 1 and probes == 1 else values
    if times.ndim != 1 or values.shape != (len(times), probes):
        raise InputError(
            f"The values have shape {values.shape}. Give one row for each of the "
            f"{times.size} times and one column for each of the {probes} probes."
        )
    if not (np.isfinite(times) & (times >= 0)).all() or np.isinf(values).any():
        raise InputError(
            "Times must be finite and not negative, and readings finite or NaN if missing."
        )
    weights = as_numbers("weights", 1 if weights is None else weights)
    if weights.shape not in ((), (probes,), (len(times), 1), values.shape):
        raise InputError(
            f"The weights have shape {weights.shape}. Give one for each probe, "
            f"or one for each reading, in shape {values.shape}."
        )
    weights = np.where(np.isnan(values), 0, weights)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("Every reading needs a finite weight that is not negative.")
    kept = np.flatnonzero((times > 0) & (weights > 0).any(axis=1))
    kept = kept[np.argsort(times[kept], kind="stable")]
    return times[kept], values[kept], weights[kept]
