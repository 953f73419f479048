"""Fit α and a factor on the diffusivity to readings at some probes."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fitting.models import RepeatedSolves, SharedBasis
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.fitting.search import BOUNDS, Search
from fracdolfinx.fitting.uncertainty import Uncertainty, uncertainty
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime, takes_lanczos
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import choose_method, discretize
from fracdolfinx.space.schemes import Scheme
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError, suggest
from fracdolfinx.support.progress import progress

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
    """
    if fix is not None and fix not in PARAMETERS:
        raise InputError(f"There is no parameter {fix!r:.60} to fix. {suggest(fix, PARAMETERS)}")
    free = np.array([name != fix for name in PARAMETERS])
    discretization = discretize(problem, space)
    if len(problem.orders) > 1:
        raise InputError("A fit finds one order, but alpha has several. Give one number.")
    readings = Readings(times, values, weights, len(np.atleast_2d(probes)))
    if (count := readings.used.sum()) < free.sum():
        raise InputError(
            f"There are {count} readings after t = 0, too few for {free.sum()} parameters. "
            "Add readings, or fix a parameter."
        )
    if not discretization.system.size:
        raise InputError("Every node has a Dirichlet value, so nothing evolves. Refine the mesh.")
    method = choose_method(discretization.system, readings.distinct, method)
    model: RepeatedSolves
    is_scalable = takes_lanczos(discretization.system)
    if (
        isinstance(method, ExactInTime)
        and is_scalable
        and (discretization.only_diffusion or not free[1])
    ):
        model = SharedBasis(discretization, method, probes, readings.distinct)
    else:
        model = RepeatedSolves(discretization, method, probes, readings.distinct)

    with progress(problem.mesh.comm, "Fitting", unit="trial") as bar:
        search = Search(model, readings, free, bar)
        point, jacobian = search.run(np.array([*problem.orders, 0.0]))
        predicted = search.predict(point)
    misfits = readings.misfits(predicted)
    spread = uncertainty(jacobian, misfits)
    doubts = tuple(
        _doubts(point, free, spread, float(np.linalg.norm(misfits)) / (readings.size or 1))
    )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return _summary(point, free, spread, doubts, readings, predicted[readings.rows])


def _doubts(point: Floats, free: Mask, spread: Uncertainty, misfit: float) -> Iterator[str]:
    if misfit > 0.25:
        yield (
            f"The fit misses the readings by {misfit:.0%} of their size. Unless that is their "
            "noise, check the probes' order, the units and the initial data."
        )
    names = np.array(PARAMETERS)[free]
    on_bound = (np.abs(point - BOUNDS) < 1e-3).any(axis=0)[free]
    for name, value in zip(names[on_bound], _values(point)[free][on_bound], strict=True):
        yield (
            f"{name} ends on a bound, at {value:.3g}, so its standard error does not hold. "
            "The readings may lie outside what this model can give."
        )
    vague = spread.reaches > np.array([0.25, np.log(3)])[free]
    if free.all() and (spread.overlap > 0.9995 or (spread.overlap > 0.95 and vague.any())):
        yield (
            "The readings cannot tell alpha from the diffusivity: their correlation is "
            f"{spread.correlation:.4f}. Fix one of them, or measure over a wider range of times."
        )
    elif vague.any():
        yield (
            f"The readings hardly determine {' and '.join(names[vague])}. "
            "Add readings, or probes where the solution changes more."
        )


def _values(point: Floats) -> Floats:
    return np.array([point[0], np.exp(point[1])])


def _summary(
    point: Floats,
    free: Mask,
    spread: Uncertainty,
    doubts: tuple[str, ...],
    readings: Readings,
    fitted: Floats,
) -> Fit:
    errors, reaches = np.zeros((2, 2))
    errors[free], reaches[free] = spread.errors, spread.reaches
    alpha, scale = _values(point).tolist()
    with np.errstate(over="ignore"):
        low, high = _values(point - reaches), _values(point + reaches)
    low[0], high[0] = max(low[0], 0), min(high[0], 1)
    return Fit(
        alpha=alpha,
        diffusivity_scale=scale,
        standard_errors=dict(zip(PARAMETERS, (errors * [1, scale]).tolist(), strict=True)),
        intervals={name: (float(low[i]), float(high[i])) for i, name in enumerate(PARAMETERS)},
        correlation=spread.correlation if free.all() else np.nan,
        residual=float(np.sqrt(np.mean((fitted - readings.values)[readings.used] ** 2))),
        warnings=doubts,
        times=readings.times,
        measured=readings.values,
        fitted=fitted,
    )
