"""What is solved, with no word of how."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.mesh.geometry.coordinates import COORDINATES
from fracdolfinx.mesh.regions import with_regions
from fracdolfinx.problem.boundary import Condition, Dirichlet
from fracdolfinx.problem.compartments import Interface, Reservoir, Species, as_instance, by_name
from fracdolfinx.problem.data import Data, is_result, summands
from fracdolfinx.problem.datum import ONE, ZERO, Number, vanishes
from fracdolfinx.problem.equation import (
    Equation,
    ReservoirEquation,
    checked_condition,
    checked_equation,
    checked_reservoir,
    checked_transfer,
)
from fracdolfinx.problem.orders import uniform_orders
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.errors import InputError, about, suggest


@dataclass(frozen=True, eq=False)
class Problem:
    """S 𝒟θ(u) + w·∇u + ∇·(d u) − ∇·(k∇u) + c u = f in Ω, with u(0) = v.

    The memory 𝒟 is the Caputo derivative ∂ₜᵅ or, in general, the operator on u − v whose Laplace
    symbol is Σ bᵢ ((s + λ)^αᵢ − λ^αᵢ).

    Data are numbers; NumPy callables `f(x)` or `f(x, t)`, where x has shape (3, n); UFL
    expressions, which depend on time through `Time`; `Constant`s; `Function`s; `Raster`s;
    `Signal`s; or a dict of those by physical name or number of the region.
    `dataclasses.replace` gives a changed problem.

    Args:
        domain: A DOLFINx `Mesh`, or `MeshData` where regions and boundaries have names.
        alpha: The order, 0 < α < 2, as a number or as data that are constant in pieces. For several
            orders, {αᵢ: bᵢ} or {"orders": [...], "weights": [...]}, where the bᵢ are any data. For
            a distributed order, {"density": b} with a function b(α). By region, a dict of those by
            name, or {"regions": {...}} by name or number.
        initial: v. Also `Points`, or a list of terms to be added.
        source: f. Also `Points`, `Separable`, `Nonlinear`, or a list of terms to be added.
        diffusivity: k, a positive scalar or a symmetric positive definite matrix. Also `Nonlinear`.
        reaction: c, of either sign.
        boundary: A `Dirichlet`, `Neumann`, `Robin`, `Inflow` or `ReservoirWall`, or a list of them.
            Where two overlap the later one holds, and the unlisted rest has Neumann(0). Left out:
            u = 0 on all sides that are not periodic.
        storage: S > 0.
        velocity: w, a vector; in 1D a scalar will do.
        drift: d, likewise.
        tempering: λ ≥ 0, as a number or as data that are constant in pieces.
        coordinates: "cartesian"; "cylindrical", where x is the radius and the measure 2πx; or, in
            1D, "spherical", with the measure 4πx².
        breaks: The times at which callables f(x, t) and UFL data jump or have a kink.
        exchange: {"capacity": β, "rate": ω}, first-order exchange with an immobile store. It
            multiplies the memory's symbol by 1 + βω/(s + ω). Both are constant in pieces.
        initial_rate: u′(0), which orders above 1 need, in the forms of `initial`. Left out: 0.
        content: θ(u), the amount stored, as `Nonlinear` data that rise with u. Left out: u.
        periodic: The axes, among "x", "y" and "z", along which opposite sides are one.
        regions: Further regions of the domain, by name: a function of x or a UFL condition that is
            true at the midpoints of their cells, or the numbers of this rank's cells. They become
            part of `domain`.
        interface: An `Interface` or a list of them. Of two for the same regions the later holds.
        reservoirs: Each `Reservoir`, by name.
        species: Each `Species`, by name. The solution then has one component for each.
    """

    domain: Mesh | MeshData
    alpha: Data = None
    initial: Data = None
    _: KW_ONLY
    source: Data = 0
    diffusivity: Data = 1
    reaction: Data = 0
    boundary: Condition | Sequence[Condition] | None = None
    storage: Data = 1
    velocity: Data = 0
    drift: Data = 0
    tempering: Data = 0
    coordinates: str = "cartesian"
    breaks: ArrayLike = ()
    exchange: Mapping[str, Data] | None = None
    initial_rate: Data = None
    content: Data = None
    periodic: Sequence[str] = ()
    regions: InitVar[Mapping[str, Data] | None] = None
    interface: Interface | Sequence[Interface] = ()
    reservoirs: Mapping[str, Reservoir] = field(default_factory=dict)
    species: Mapping[str, Species] = field(default_factory=dict)

    def __post_init__(self, regions: Mapping[str, Data] | None) -> None:
        if not isinstance(self.domain, Mesh | MeshData):
            raise InputError(
                f"The domain must be a DOLFINx Mesh or MeshData, not {self.domain!r:.60}. "
                "Make one with fracdolfinx.mesh.square or fracdolfinx.mesh.read."
            )
        if not isinstance(self.coordinates, str) or self.coordinates not in COORDINATES:
            raise InputError(
                f"coordinates cannot be {self.coordinates!r:.60}. "
                + suggest(self.coordinates, COORDINATES)
            )
        normalised = {
            "domain": self.domain if regions is None else with_regions(self.domain, regions),
            "periodic": self._checked_axes(),
            "interface": tuple(as_instance(Interface, each) for each in summands(self.interface)),
            "reservoirs": by_name(Reservoir, self.reservoirs, "reservoirs"),
            "species": by_name(Species, self.species, "species"),
        }
        vars(self).update(normalised)
        self._check_names()
        self.reservoir_equations, self.other_signals  # noqa: B018  # bad data are refused now
        orders = [order for each in self.equations.values() for order, _ in each.derivatives]
        starts = [self.initial, *(each.initial for each in self.species.values())]
        if any(order != ONE for order in orders) and any(map(is_result, summands(starts))):
            warnings.warn(
                "The initial value is an earlier result. The memory starts afresh from it, which "
                "is not the same as going on. To go on, solve from the first start with later "
                "times, or resume from a checkpoint. If a fresh start is meant, pass u.copy().",
                stacklevel=3,
            )

    @cached_property
    def equations(self) -> dict[str, Equation]:
        # By species; a problem without species has the one field "u".
        equations = {}
        for name in self.species or ["u"]:
            with about(f"The species {name!r:.60}") if self.species else nullcontext():
                equations[name] = self._equation(name)
        return equations

    @property
    def equation(self) -> Equation:
        # That of the first or only species.
        return next(iter(self.equations.values()))

    @cached_property
    def reservoir_equations(self) -> dict[str, ReservoirEquation]:
        equations, names = {}, list(self.equations)
        for name, reservoir in self.reservoirs.items():
            held = [
                species
                for species, equation in self.equations.items()
                if any(condition.reservoir == name for condition in equation.boundary)
            ]
            with about(f"The reservoir {name!r:.60}"):
                if not held:
                    raise InputError("No boundary joins it. Name it in one, or remove it.")
                if held[1:]:
                    raise InputError(
                        f"It holds one species only, but its boundaries hold for "
                        f"{', '.join(held)}. Name the species in each, and give every species a "
                        "reservoir of its own."
                    )
                memory = self._keys(None if self.alpha is not None else held[0])
                equations[name] = checked_reservoir(reservoir, names.index(held[0]), memory)
        return equations

    @cached_property
    def other_signals(self) -> list[Signal]:
        given = [Signal(np.ones_like, breaks=self.breaks)] if np.size(self.breaks) else []
        found = (signal for each in self.equations.values() for signal in each.other_signals())
        return [*dict.fromkeys(found), *given]

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh of the domain."""
        return getattr(self.domain, "mesh", self.domain)

    @property
    def orders(self) -> Orders:
        return uniform_orders(self.alpha)

    @property
    def transport_terms(self) -> list[str]:
        # The names of the terms that take the problem beyond the paper's equation.
        equation = self.equation
        present = {
            "alpha": not all(isinstance(p, Number) for term in equation.derivatives for p in term),
            "tempering": equation.tempering != ZERO,
            "exchange": not vanishes(equation.exchange[0]),
            "storage": equation.storage != ONE,
            "velocity": not vanishes(equation.velocity),
            "drift": not vanishes(equation.drift),
            "coordinates": self.coordinates != "cartesian",
            "content": self.content is not None,
            **{
                key: getattr(self, key)
                for key in ("periodic", "interface", "reservoirs", "species")
            },
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def initial_terms(self) -> list[Data]:
        return summands(self.initial)

    @property
    def source_terms(self) -> list[Data]:
        return summands(self.source)

    @property
    def conditions(self) -> list[Any]:
        return [Dirichlet(0)] if self.boundary is None else summands(self.boundary)

    def _keys(self, species: str | None) -> Species:
        """The keys of the equation for a species, with the problem's own where it gives none."""
        own = vars(self.species.get(species or "", Species()))
        return Species(**{k: getattr(self, k) if v is None else v for k, v in own.items()})

    def _equation(self, name: str) -> Equation:
        equation = checked_equation(self._keys(name))
        conditions = [each for each in self.conditions if each.species in (None, name)]
        interfaces = [each for each in summands(self.interface) if each.species in (None, name)]
        if self.species and vanishes(equation.diffusivity) and not equation.has_flow:
            if any(each.species for each in conditions + interfaces):
                raise InputError(
                    "It is immobile, so it takes no boundary condition and no interface. Remove "
                    "those that name it, or give it a diffusivity."
                )
            return replace(equation, is_mobile=False)
        return replace(
            equation,
            boundary=[checked_condition(each, equation.velocity) for each in conditions],
            interfaces={each.between: checked_transfer(each) for each in interfaces},
        )

    def _check_names(self) -> None:
        for name in self.species:
            if name in ("x", "y", "z", "t", "u") or not name.isidentifier():
                raise InputError(
                    f"A species cannot be named {name!r:.60}. Give it a name such as 'parent', of "
                    "letters, digits and _, and not that of a coordinate, t or u."
                )
        for each in self.conditions:
            if not isinstance(each, Condition):
                raise InputError(
                    "boundary takes Dirichlet, Neumann, Robin, Inflow and ReservoirWall, not "
                    f"{each!r:.60}."
                )
        for each in self.conditions + summands(self.interface):
            for key, known in (("species", self.species), ("reservoir", self.reservoirs)):
                if (given := getattr(each, key, None)) not in (None, *known):
                    raise InputError(f"There is no {key} {given!r:.60}. {suggest(given, known)}")

    def _checked_axes(self) -> tuple[str, ...]:
        given, axes = summands(self.periodic), tuple("xyz"[: self.mesh.geometry.dim])
        for axis in given:
            if not isinstance(axis, str) or axis not in axes:
                raise InputError(f"periodic cannot hold {axis!r:.60}. {suggest(axis, axes)}")
        if "x" in given and self.coordinates != "cartesian":
            raise InputError("x is the radius, which cannot be periodic. Take it out of periodic.")
        return tuple(axis for axis in axes if axis in given)
