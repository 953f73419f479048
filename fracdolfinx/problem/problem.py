"""What is solved, with no word of how."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdolfinx.fractional.memory import Orders
from fracdolfinx.mesh.geometry.coordinates import COORDINATES
from fracdolfinx.problem.boundary import Condition, Dirichlet
from fracdolfinx.problem.data import Data, is_result, summands
from fracdolfinx.problem.datum import ONE, ZERO, Number, vanishes
from fracdolfinx.problem.equation import (
    Equation,
    checked_condition,
    checked_datum,
    checked_exchange,
    checked_terms,
)
from fracdolfinx.problem.orders import as_derivatives, uniform_orders
from fracdolfinx.problem.signals import Signal
from fracdolfinx.support.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Problem:
    """S 𝒟u + w·∇u + ∇·(d u) − ∇·(k∇u) + c u = f in Ω, with u(0) = v.

    The memory 𝒟 is the Caputo derivative ∂ₜᵅ or, in general, the operator on u − v whose Laplace
    symbol is Σ bᵢ ((s + λ)^αᵢ − λ^αᵢ).

    Data are numbers; NumPy callables `f(x)` or `f(x, t)`, where x has shape (3, n); UFL
    expressions, which depend on time through `Time`; `Constant`s; `Function`s; `Raster`s;
    `Signal`s; or a dict of those by physical name or number of the region.
    `dataclasses.replace` gives a changed problem.

    Args:
        domain: A DOLFINx `Mesh`, or `MeshData` where regions and boundaries have names.
        alpha: The order, 0 < α ≤ 1, as a number or as data that are constant in pieces. For several
            orders, {αᵢ: bᵢ} or {"orders": [...], "weights": [...]}, where the bᵢ are any data. For
            a distributed order, {"density": b} with a function b(α). By region, a dict of those by
            name, or {"regions": {...}} by name or number.
        initial: v. Also `Points`, or a list of terms to be added.
        source: f. Also `Points`, `Separable`, `Nonlinear`, or a list of terms to be added.
        diffusivity: k, a positive scalar or a symmetric positive definite matrix. Also `Nonlinear`.
        reaction: c, of either sign.
        boundary: A `Dirichlet`, `Neumann`, `Robin` or `Inflow` condition, or a list of them. Where
            two overlap the later one holds, and the unlisted rest has Neumann(0). Left out: u = 0.
        storage: S > 0.
        velocity: w, a vector; in 1D a scalar will do.
        drift: d, likewise.
        tempering: λ ≥ 0, as a number or as data that are constant in pieces.
        coordinates: "cartesian"; "cylindrical", where x is the radius and the measure 2πx; or, in
            1D, "spherical", with the measure 4πx².
        breaks: The times at which callables f(x, t) and UFL data jump or have a kink.
        exchange: {"capacity": β, "rate": ω}, first-order exchange with an immobile store. It
            multiplies the memory's symbol by 1 + βω/(s + ω). Both are constant in pieces.
    """

    domain: Mesh | MeshData
    alpha: Data
    initial: Data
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

    def __post_init__(self) -> None:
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
        self.other_signals  # noqa: B018  # classifies all data, and so refuses bad ones now
        has_memory = any(order != ONE for order, _ in self.equation.derivatives)
        if has_memory and any(map(is_result, self.initial_terms)):
            warnings.warn(
                "The initial value is an earlier result. The memory starts afresh from it, which "
                "is not the same as going on. To go on, solve from the first start with later "
                "times, or resume from a checkpoint. If a fresh start is meant, pass u.copy().",
                stacklevel=3,
            )

    @cached_property
    def equation(self) -> Equation:
        velocity = checked_datum(self.velocity, "velocity", "t")
        return Equation(
            derivatives=as_derivatives(self.alpha),
            tempering=checked_datum(self.tempering, "tempering"),
            exchange=checked_exchange(self.exchange),
            storage=checked_datum(self.storage, "storage"),
            velocity=velocity,
            drift=checked_datum(self.drift, "drift", "t"),
            diffusivity=checked_datum(self.diffusivity, "diffusivity", "tu"),
            reaction=checked_datum(self.reaction, "reaction", "t"),
            source=checked_terms(self.source, "source", "tu", masses=True),
            initial=checked_terms(self.initial, "initial", "", masses=True),
            boundary=[checked_condition(condition, velocity) for condition in self.conditions],
        )

    @cached_property
    def other_signals(self) -> list[Signal]:
        given = [Signal(np.ones_like, breaks=self.breaks)] if np.size(self.breaks) else []
        return [*dict.fromkeys(self.equation.other_signals()), *given]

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
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def initial_terms(self) -> list[Data]:
        return summands(self.initial)

    @property
    def source_terms(self) -> list[Data]:
        return summands(self.source)

    @property
    def conditions(self) -> list[Condition]:
        return [Dirichlet(0)] if self.boundary is None else summands(self.boundary)
