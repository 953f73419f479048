"""Fit α and a factor on the diffusivity to a table of readings at some probes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.fitting.assessment import Assessment
from fracdolfinx.fitting.coordinates import Coordinates, Values
from fracdolfinx.fitting.measurements import Measurements, as_numbers
from fracdolfinx.fitting.model import Experiment, Model
from fracdolfinx.fitting.readings import Readings, check_count
from fracdolfinx.fitting.result import Estimate, FitResult
from fracdolfinx.fitting.search import Predictor, Search
from fracdolfinx.methods.interface import Report, TimeMethod
from fracdolfinx.methods.modal.krylov import ExactInTime, Krylov
from fracdolfinx.methods.modal.lanczos.subspace import Subspace
from fracdolfinx.observation.probes import Probes
from fracdolfinx.problem.data import scaled
from fracdolfinx.problem.observations import Observation
from fracdolfinx.problem.parameters import Parameter
from fracdolfinx.problem.problem import Problem
from fracdolfinx.solver import choose_method, discretize
from fracdolfinx.space.discretization import Discretization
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
    discretization = discretize(problem, space)
    if len(problem.orders) > 1:
        raise InputError("A fit finds one order, but alpha has several. Give one number.")
    ((order, weight),) = problem.orders.items()
    points = np.atleast_2d(as_numbers("probes", probes))
    times, values, weights = _table(times, values, weights, len(points))
    used = (weights > 0).T
    series = {
        str(probe): Measurements(times[rows], values[rows, probe], sd=1 / weights[rows, probe])
        for probe, rows in enumerate(used)
        if rows.any()
    }
    alpha = Parameter(order, min=min(order, 0.01), max=1, fitted=fix != "alpha")
    scale = Parameter(1, min=0, fitted=fix != "diffusivity_scale")
    coordinates = Coordinates(dict(zip(PARAMETERS, (alpha, scale), strict=True)))
    check_count(int(used.sum()), len(coordinates))
    readings = Readings(series)

    def experiment(trial: Values) -> Experiment:
        diffusivity = scaled(problem.diffusivity, trial["diffusivity_scale"])
        changed = replace(problem, alpha={trial["alpha"]: weight}, diffusivity=diffusivity)
        observe = [Observation(str(index), point=point) for index, point in enumerate(points)]
        return Experiment(changed, observe, space, method)

    system, chosen = discretization.system, choose_method(discretization.system, times, method)
    has_modes = bool(system.size) and Krylov().takes_lanczos(system)
    scales_with_k = discretization.only_diffusion or not scale.fitted
    model: Predictor
    if isinstance(chosen, ExactInTime) and has_modes and scales_with_k:
        model = _SharedBasis(discretization, chosen, points, times, used)
        predict: Callable[[Values], Floats] = partial(model.table, rtol=chosen.rtol)
    else:
        model = solves = Model(experiment, series, {"alpha": order, "diffusivity_scale": 1})
        whole = {str(index): Measurements(times, times) for index in range(len(points))}

        def predict(values: Values) -> Floats:
            return solves(values, whole).reshape(len(points), -1).T

    with progress(problem.mesh.comm, "Fitting", unit="trial") as bar:
        optimum = Search(model, coordinates, readings, bar).run([np.zeros(len(coordinates))])
    result = Assessment(optimum, coordinates, readings, model.rtol).result()
    messages = [
        m.replace("from diffusivity_scale", "from the diffusivity") for m in result.warnings
    ]
    for message in messages:
        warnings.warn(message, stacklevel=2)
    found = {name: Estimate(value, 0, (value, value), 0) for name, value in result.values.items()}
    found |= result.parameters
    return Fit(
        **result.values,
        standard_errors={name: each.standard_error for name, each in found.items()},
        intervals={name: each.interval for name, each in found.items()},
        correlation=np.nan if fix else _correlation(result, optimum.jacobian),
        residual=result.rms,
        warnings=tuple(messages),
        times=times,
        measured=values,
        fitted=predict(result.values),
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


class _SharedBasis:
    """Krylov's basis serves every α, and every multiple of K. A prediction touches no mesh."""

    effort = 4

    def __init__(
        self,
        discretization: Discretization,
        method: ExactInTime,
        probes: Floats,
        times: Floats,
        used: Mask,
    ) -> None:
        self._discretization, self._used, system = discretization, used, discretization.system
        self._times, self._rows = np.unique(times, return_inverse=True)
        self._probes = Probes(discretization.function_space, probes)
        (self._weight,) = system.terms[0].memory.orders.values()
        self.rtol, self._report = method.rtol, Report({})
        self._reduction = method.reduction(system, self._report, keep=True)
        self._fixed = self._probes(discretization.function(np.zeros_like(system.initial_load)))
        self._readings: dict[Subspace | None, Floats] = {}

    def __call__(self, values: Values) -> Floats:
        if not self._report.counts["solves"]:
            # The guess may be far off, so a rough basis will do. A middling order needs the least.
            self.improve(values | {"alpha": min(values["alpha"], 0.6)}, 1e-3)
        return self.table(values).T[self._used]

    def improve(self, values: Values, rtol: float) -> bool:
        before = self._report.counts["solves"]
        self.table(values, rtol)
        return self._report.counts["solves"] > before

    def table(self, values: Values, rtol: float = np.inf) -> Floats:
        """The predictions by row and probe. The basis grows until they meet `rtol`."""
        orders, scale, rows = {values["alpha"]: self._weight}, values["diffusivity_scale"], []
        for part in self._reduction.approximations(orders, self._times, rtol, self._report, scale):
            rows.append(self._fixed + part.of_modes @ self._read(None, part.modes.vectors))
            if part.subspace:
                rows[-1] += part.of_basis @ self._read(part.subspace, part.subspace.basis)
        return np.vstack(rows)[self._rows]

    def _read(self, key: Subspace | None, vectors: Floats) -> Floats:
        """The probes' values of each vector. Those of a basis are kept as it grows."""
        known = self._readings.get(key, np.empty((0, len(self._fixed))))
        new = [self._probes(self._discretization.function(v, None)) for v in vectors[len(known) :]]
        self._readings[key] = np.vstack([known, *new])
        return self._readings[key]
