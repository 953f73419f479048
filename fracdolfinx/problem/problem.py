"""What is solved, with no word of how."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.fractional.memory import Orders, as_orders
from fracdolfinx.problem.boundary import Condition, Dirichlet, Neumann, Robin
from fracdolfinx.problem.data import (
    Data,
    Nonlinear,
    Points,
    Separable,
    depends_on_time,
    is_ufl,
    leaves,
)
from fracdolfinx.support.errors import InputError, real_number


@dataclass(frozen=True, eq=False)
class Problem:
    """∂ₜᵅu − ∇·(k∇u) + c u = f in Ω, with u(0) = v and a Caputo derivative in time.

    Data are numbers; NumPy callables `f(x)` or `f(x, t)`, where x has shape (3, n); UFL
    expressions, which depend on time through `Time`; `Constant`s; `Function`s; or a dict of those
    by physical name or number of the region. `dataclasses.replace` gives a changed problem.

    Args:
        domain: A DOLFINx `Mesh`, or `MeshData` where regions and boundaries have names.
        alpha: The order, 0 < α ≤ 1; or {αᵢ: bᵢ} for several orders, Σ bᵢ ∂ₜ^αᵢ u.
        initial: v. Also `Points`, or a list of terms to be added.
        source: f. Also `Points`, `Separable`, `Nonlinear`, or a list of terms to be added.
        diffusivity: k, a positive scalar or a symmetric positive definite matrix.
        reaction: c, of either sign.
        boundary: A `Dirichlet`, `Neumann` or `Robin` condition, or a list of them. Where two
            overlap the later one holds, and the unlisted rest has no flux. Left out: u = 0.
    """

    domain: Mesh | MeshData
    alpha: float | Mapping[float, float]
    initial: Data
    _: KW_ONLY
    source: Data = 0
    diffusivity: Data = 1
    reaction: Data = 0
    boundary: Condition | Sequence[Condition] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.domain, Mesh | MeshData):
            raise InputError(
                f"The domain must be a DOLFINx Mesh or MeshData, not {self.domain!r:.60}. "
                "Make one with fracdolfinx.mesh.square or fracdolfinx.mesh.read."
            )
        as_orders(self.alpha)
        for term in _terms(self.initial):
            _check("initial", term, also=(Points,))
        if depends_on_time(self.initial):
            raise InputError("The initial data depend on t. Give them as a function of x alone.")
        for term in self.source_terms:
            _check("source", term, also=(Points, Separable, Nonlinear))
            if isinstance(term, Separable):
                _check("source", term.profile, also=(Points,))
        _check("diffusivity", self.diffusivity)
        _check("reaction", self.reaction)
        for condition in self.conditions:
            if not isinstance(condition, Dirichlet | Neumann | Robin):
                raise InputError(
                    f"boundary takes Dirichlet, Neumann and Robin, not {condition!r:.60}."
                )
            _check("A boundary value", condition.value)
            if isinstance(condition, Robin):
                _check("A Robin coefficient", condition.coefficient)

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh of the domain."""
        return getattr(self.domain, "mesh", self.domain)

    @property
    def orders(self) -> Orders:
        return as_orders(self.alpha)

    @property
    def transport_terms(self) -> list[str]:
        """The names of the terms that take this problem beyond the paper's equation."""
        return []

    @property
    def initial_terms(self) -> list[Data]:
        return _terms(self.initial)

    @property
    def source_terms(self) -> list[Data]:
        return _terms(self.source)

    @property
    def conditions(self) -> list[Condition]:
        return [Dirichlet(0)] if self.boundary is None else _terms(self.boundary)


def _terms(data: Data) -> list[Data]:
    if isinstance(data, list | tuple):
        return [term for part in data for term in _terms(part)]
    return [data]


def _check(name: str, data: Data, also: tuple[type, ...] = ()) -> None:
    if isinstance(data, also):
        return
    for leaf in leaves(data):
        if isinstance(leaf, int | float | np.number):
            real_number(name, leaf)
        elif not (is_ufl(leaf) or callable(leaf) or isinstance(leaf, np.ndarray)):
            raise InputError(
                f"{name} cannot be {leaf!r:.60}. Give a number, a function of x, "
                "a UFL expression, or a dict of those by region."
            )
