"""The two space schemes of the paper."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from dolfinx.mesh import CellType, Mesh

from fracdolfinx.mesh.geometry.coordinates import check_coordinates
from fracdolfinx.mesh.quality import check_cells
from fracdolfinx.support.errors import InputError, suggest, whole_number
from fracdolfinx.support.limits import MAX_DEGREE

PROJECTIONS = ("l2", "ritz", "lumped", "interpolate")


@dataclass(frozen=True)
class Galerkin:
    """The standard Galerkin scheme, (∂ₜᵅu_h, χ) + a(u_h, χ) = (f, χ) for all χ.

    Args:
        projection: How v becomes u_h(0). With bᵢ = (v, φᵢ): "l2" solves M U = b; "lumped" is
            D⁻¹b; "ritz" solves K U = a(v, φᵢ); "interpolate" takes v at the nodes.
        degree: The degree of the Lagrange elements.
    """

    projection: str = "l2"
    degree: int = 1

    def __post_init__(self) -> None:
        _check_projection(self.projection)
        object.__setattr__(self, "degree", whole_number("degree", self.degree, 1, MAX_DEGREE))


@dataclass(frozen=True)
class LumpedMass:
    """The lumped mass scheme on P1 simplices: M becomes D, the diagonal of its row sums.

    Args:
        projection: As for `Galerkin`.
        reaction: "consistent", as in the paper; or "lumped", which lumps the reaction and Robin
            terms too. Only then does a positive start stay positive under a strong reaction.
    """

    projection: str = "l2"
    reaction: str = field(default="consistent", kw_only=True)
    degree: ClassVar[int] = 1

    def __post_init__(self) -> None:
        _check_projection(self.projection)
        if self.reaction not in (kinds := ("consistent", "lumped")):
            raise InputError(
                f"reaction cannot be {self.reaction!r:.60}. {suggest(self.reaction, kinds)}"
            )


type Scheme = Galerkin | LumpedMass


def check_mesh(mesh: Mesh, scheme: Scheme, coordinates: str) -> None:
    """Refuse a mesh that does not suit the scheme or the coordinates. Collective."""
    if not isinstance(scheme, Galerkin | LumpedMass):
        raise InputError(f"space must be Galerkin() or LumpedMass(), not {scheme!r:.60}.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single precision. Make it with dtype=np.float64.")
    boxes = mesh.topology.cell_type in (CellType.quadrilateral, CellType.hexahedron)
    simplices = (CellType.interval, CellType.triangle, CellType.tetrahedron)
    if not boxes and mesh.topology.cell_type not in simplices:
        raise InputError(
            f"Cells of type {mesh.topology.cell_type.name} are not supported. "
            "Mesh the domain with tetrahedra or hexahedra."
        )
    lumps = isinstance(scheme, LumpedMass) or scheme.projection == "lumped"
    if lumps and (boxes or scheme.degree > 1):
        raise InputError(
            "Lumping is defined only for P1 elements on simplices: degree 1 on intervals, "
            "triangles and tetrahedra. Use consistent mass with the projection 'l2'."
        )
    check_cells(mesh)
    check_coordinates(mesh, coordinates)


def _check_projection(name: str) -> None:
    if not isinstance(name, str) or name not in PROJECTIONS:
        raise InputError(f"There is no projection {name!r:.60}. {suggest(name, PROJECTIONS)}")
