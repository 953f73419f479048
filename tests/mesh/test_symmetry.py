import numpy as np
import pytest
from dolfinx.mesh import DiagonalType, create_unit_square

from fracdolfinx import mesh as meshes
from fracdolfinx.mesh.shapes.families import unit_box

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "family", ["uniform", "symmetric", "almost_symmetric", "perturbed", "alternating"]
)
def test_families_have_the_symmetries_that_they_claim(comm, dim, family):
    mesh = unit_box(comm, dim, (32, 7, 4)[dim - 1], family=family)
    symmetric = family in ("uniform", "symmetric")
    assert meshes.is_symmetric(mesh) == symmetric
    assert meshes.is_parallelogram(mesh) == (family == "uniform" or (symmetric and dim == 1))
    assert meshes.is_almost_symmetric(mesh) == (
        symmetric or (dim, family) == (1, "almost_symmetric")
    )


@pytest.mark.parametrize(
    ("diagonal", "expected"),
    [("left", (True, True)), ("crossed", (True, False)), ("left_right", (True, False))],
)
def test_other_diagonals(comm, diagonal, expected):
    mesh = create_unit_square(comm, 6, 4, diagonal=DiagonalType[diagonal])
    assert (meshes.is_symmetric(mesh), meshes.is_parallelogram(mesh)) == expected


@pytest.mark.parametrize("dim", [2, 3])
def test_an_affine_map_keeps_symmetry_and_any_one_moved_vertex_breaks_it(comm, dim):
    rng = np.random.default_rng(dim)
    for _ in range(8):
        mesh = unit_box(comm, dim, 4)
        x = mesh.geometry.x[:, :dim]
        chosen = (np.rint(4 * x) == rng.integers(1, 4, dim)).all(axis=1)
        x[:] = x @ (np.eye(dim) + 0.3 * rng.random((dim, dim))) + 100
        assert meshes.is_symmetric(mesh) and meshes.is_parallelogram(mesh)
        x[chosen] += 1e-4 * rng.normal(size=dim)
        assert not meshes.is_symmetric(mesh) and not meshes.is_parallelogram(mesh)


def test_quadrilaterals_have_neither(comm):
    mesh = meshes.square(comm, 4, cell_type="quadrilateral")
    assert not meshes.is_symmetric(mesh) and not meshes.is_parallelogram(mesh)
