import numpy as np
import pytest

from fracdolfinx.mesh.quality import check_cells
from fracdolfinx.mesh.shapes.families import unit_box
from fracdolfinx.support.errors import InputError

SHAPES = [(1, None), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")]


@pytest.mark.parametrize(("dim", "shape"), SHAPES)
@pytest.mark.parametrize("place", [0, 1e-17, np.nan])
def test_flat_cells_are_refused_on_every_rank(comm, dim, shape, place):
    mesh = unit_box(comm, dim, 4, cell_type=shape)
    x = mesh.geometry.x[:, 0]
    x[:] = 1 + np.where(x == 0.25, place, x)
    with pytest.raises(InputError, match="degenerate cell"):
        check_cells(mesh)


@pytest.mark.ranks
def test_a_tangled_quadrilateral_is_refused(comm):
    mesh = unit_box(comm, 2, 4, cell_type="quadrilateral")
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 0.5).all(axis=1), :2] = 0.74
    with pytest.raises(InputError, match=r"1 degenerate cell, .* at \(0.685, 0.685\)"):
        check_cells(mesh)


@pytest.mark.parametrize(("dim", "shape"), SHAPES)
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), ((1e-7, 1, 1), 0), (1, 5e6)])
def test_small_thin_and_distant_cells_pass(comm, dim, shape, scale, shift):
    mesh = unit_box(comm, dim, 3, family="perturbed", cell_type=shape)
    mesh.geometry.x[:, :dim] = (shift + mesh.geometry.x * scale)[:, :dim]
    assert check_cells(mesh) is None
