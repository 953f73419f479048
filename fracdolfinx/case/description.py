"""A case in words: what would be solved, and how."""

from typing import Any

import numpy as np

from fracdolfinx.case.document.entries import as_list
from fracdolfinx.case.measurements import read_data
from fracdolfinx.case.reader import Case
from fracdolfinx.case.sections.compartments import TRANSFER_KEYS
from fracdolfinx.case.sections.conditions import KINDS
from fracdolfinx.mesh.geometry.cells import show, show_bounds
from fracdolfinx.methods.modal.krylov import Krylov
from fracdolfinx.observation.evolution import field_times
from fracdolfinx.observation.functionals import point_rows
from fracdolfinx.observation.observer import Observer
from fracdolfinx.problem import observations
from fracdolfinx.problem.datum import ONE, ZERO, Number, vanishes
from fracdolfinx.problem.equation import Equation
from fracdolfinx.solver import choose_method, discretize
from fracdolfinx.space.constraints.placement import Placement
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.schemes import LumpedMass
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.display import Lines
from fracdolfinx.support.errors import InputError

_SYMBOLS = {
    "alpha": "α",
    "tempering": "λ",
    "exchange": "(β, ω)",
    "storage": "S",
    "content": "θ(u)",
    "velocity": "w",
    "drift": "d",
    "diffusivity": "k",
    "reaction": "c",
    "source": "f",
    "initial": "u(0)",
    "initial_rate": "u′(0)",
}
_MEASURES = {"cylindrical": "2πx dx", "spherical": "4πx² dx"}
_LONGEST = 200  # characters of a value


def describe(case: Case) -> Lines:
    """Labelled lines. It reads the data and assembles, so it warns and refuses as a run would."""
    yield from describe_equation(case)
    yield from _definitions(case)
    discretization = discretize(case.problem, case.space)
    yield from _space(case, discretization)
    yield from _compartments(case, discretization)
    for species in range(len(case.problem.equations)):
        yield from _boundaries(case, discretization.placement, species)
    observer, data = Observer(discretization, case.observations, case.probes), read_data(case)
    entries = as_list(case.document.get("observe", []))
    for observed, entry in zip(case.observed, entries, strict=True):
        keys = [
            key
            for key in (*observations.KINDS, "species", "rate", "scale", "offset", "lag")
            if key in entry
        ]
        settings = ", ".join(f"{key} = {_written(entry[key])}" for key in keys)
        yield "observed", f"{observed.name}: {settings or 'a profile'}"
        if series := data.get(observed.name):
            yield "  data", series.account
            if series.positions is not None:
                point_rows(discretization.placement.space, series.positions, "position")
    if len(case.probes):
        yield "probes", _shortened(", ".join(map(show, case.probes)))
    times = np.unique(np.concatenate([each.times for each in data.values()] or [np.zeros(0)]))
    yield from _time(case, observer, times if data and "times" not in case.document else case.times)


def describe_equation(case: Case) -> Lines:
    for name, equation in case.problem.equations.items():
        terms = [
            "S " * (equation.storage != ONE) + _derivative(equation),
            "θ(u)" if equation.content else "u",
            " + w·∇u" * (not vanishes(equation.velocity)),
            " + ∇·(d u)" * (not vanishes(equation.drift)),
            " − ∇·(k∇u)" * equation.is_mobile,
            " + c u" * (not vanishes(equation.reaction)),
        ]
        which = f", for u = {name}" * bool(case.problem.species)
        yield "equation", f"{''.join(terms)} = {'f' if equation.source else 0}{which}"
    for key, symbol in _SYMBOLS.items():
        if key in case.document or key == "diffusivity":
            yield f"  {key}", f"{symbol} = {_written(case.document.get(key, 1))}"
    if measure := _MEASURES.get(coordinates := case.problem.coordinates):
        yield "  coordinates", f"{coordinates}: x is the radius, and the measure is {measure}"


def _derivative(equation: Equation) -> str:
    (order, weight), *others = equation.derivatives
    if others or weight != ONE or (equation.tempering, equation.exchange[0]) != (ZERO, ZERO):
        return "𝒟"
    return "∂ₜ" if order == Number(1.0) else "∂ₜᵅ"


def _definitions(case: Case) -> Lines:
    for name, each in case.parameters.items():
        limits = {"above": each.min, "up to": each.max}
        words = [f"{word} {limit:g}" for word, limit in limits.items() if np.isfinite(limit)]
        fitted = ", ".join(["", "to be fitted", *words]) * each.fitted
        yield "parameter", f"{name} = {each.guess:g} {each.unit}".rstrip() + fitted
    for name, table in case.tables.items():
        span = f"from t = {table.t[0]:g} to {table.t[-1]:g}"
        values = f"values from {table.values.min():g} to {table.values.max():g}"
        between = "each held until the next" if table.steps else "linear between them"
        yield "table", f"{name}: {len(table.t):,} rows {span}, {values}, {between}"


def _space(case: Case, discretization: Discretization) -> Lines:
    mesh = case.problem.mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    yield "mesh", f"{cells:,} cells ({mesh.topology.cell_name()}), from {show_bounds(mesh)}"
    scheme = "lumped mass" if isinstance(case.space, LumpedMass) else "Galerkin"
    yield "space", f"{scheme}, degree {case.space.degree}, {discretization.system.size:,} unknowns"


def _compartments(case: Case, discretization: Discretization) -> Lines:
    document, placement = case.document, discretization.placement
    for heading, label in (
        ("regions", "region"),
        ("species", "species"),
        ("reservoirs", "reservoir"),
    ):
        for name, entry in document.get(heading, {}).items():
            yield label, f"{name}: {_written(entry)}"
    for name, equation in case.problem.equations.items():
        if not equation.is_mobile:
            yield "immobile", f"{name}, which takes no boundary condition"
    for entry in as_list(document.get("interface", [])):
        count = case.comm.allreduce(len(placement.border(tuple(entry["between"])).cells))
        yield "interface", f"{_written(entry)} ({_facets(count)})"
    if case.problem.periodic:
        yield "periodic", ", ".join(case.problem.periodic)


def _boundaries(case: Case, placement: Placement, species: int) -> Lines:
    name, equation = list(case.problem.equations.items())[species]
    label, mesh = f"boundary of {name}" if case.problem.species else "boundary", case.problem.mesh
    flux, closed = "k∇u·n" if vanishes(equation.drift) else "(k∇u − d u)·n", placement.outside
    entries = as_list(case.document.get("boundary", [])) or [{"dirichlet": 0}]
    entries = [entry for entry in entries if entry.get("species", name) == name]
    if not equation.is_mobile or not mesh.comm.allreduce(
        len(closed) + len(placement.parts[species])
    ):
        return
    for number, entry in enumerate(entries):
        count = 0
        for part in placement.parts[species]:
            if part.condition == number:
                count += mesh.comm.allreduce(len(part.entities))
                if part.dim == mesh.topology.dim - 1:
                    closed = np.setdiff1d(closed, part.entities)
        rest = "elsewhere" if len(entries) > 1 else "all"
        place = f"on {_written(entry['on'])}" if "on" in entry else rest
        yield label, f"{place}: {_condition(entry, flux)} ({_facets(count)})"
    if count := mesh.comm.allreduce(len(closed)):
        yield label, f"elsewhere: {flux} = 0 ({_facets(count)})"


def _condition(entry: dict[str, Any], flux: str) -> str:
    kind = next(kind for kind in KINDS if kind in entry)
    value = entry[kind]
    if kind == "robin":
        return f"{flux} + ({_written(value['coefficient'])})·u = {_written(value.get('value', 0))}"
    words = {"dirichlet": "u =", "neumann": f"{flux} =", "inflow": "the flow brings"}
    law = [f"{key} = {_written(entry[key])}" for key in TRANSFER_KEYS if key in entry]
    return ", ".join([f"{words.get(kind, 'joins')} {_written(value)}", *law])


def _facets(count: int) -> str:
    return f"{count:,} facet{'s' * (count != 1)}" if count else "nowhere: later conditions cover it"


def _time(case: Case, observer: Observer, times: Floats) -> Lines:
    span = f"{len(times):,}, from {times[0]:g} to {times[-1]:g}"
    if "times" in case.document:
        yield "times", f"{span}; fields are kept at {len(field_times(times, case.fields)):,}"
    else:
        yield "times", f"those of the data: {span}"
    system, later = observer.system, times[times > 0]
    if later.size and system.signals:
        breaks = np.unique(np.concatenate([each.breaks(later[-1]) for each in system.signals]))
        first = ", ".join(f"{t:g}" for t in breaks[:5]) + ", …" * (len(breaks) > 5)
        yield "jumps and kinks", f"{len(breaks):,}, at t = {first}" if breaks.size else "none"
    method = choose_method(system, times, case.method)
    settings = method.settings()
    given = [f"{key} = {_written(value)}" for key, value in settings.items() if value is not None]
    yield "method", ", ".join([method.name, *given[1:]]) + " (the default)" * (not case.method)
    if not case.method and later.size:
        try:
            Krylov().check(system, later)
        except InputError as error:
            yield "", str(error).partition(". Use ")[0]


def _written(value: Any) -> str:
    """A value on one line, much as the case has it."""
    match value:
        case {"regions": dict(regions)}:
            text = ", ".join(f"{_written(part)} in {name}" for name, part in regions.items())
        case dict():
            text = "{ " + ", ".join(f"{k} = {_written(part)}" for k, part in value.items()) + " }"
        case list() | tuple():
            text = f"[{', '.join(map(_written, value))}]"
        case bool():
            text = str(value).lower()
        case _:
            text = " ".join(str(value).split())
    return _shortened(text)


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
