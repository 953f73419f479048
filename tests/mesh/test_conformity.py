"""Parts that overlap, or touch without being joined."""

import re

import meshio
import numpy as np
import pytest

from fracdolfinx.mesh import read
from fracdolfinx.support.errors import InputError, on_root

HEAD = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.2;\n'
PLATE, BLOCK = "Rectangle(1) = {0, 0, 0, 1, 1};", "Box(1) = {0, 0, 0, 1, 1, 1};"
OVERLAPS = [
    PLATE + "Rectangle(2) = {0.25, 0.25, 0, 0.5, 0.25};",
    PLATE + "Disk(2) = {1.2, 0.5, 0, 0.3};",
    BLOCK + "Sphere(2) = {0.5, 0.5, 0.5, 0.2};",
]
SEAMS = [
    PLATE + "Rectangle(2) = {1, 0.13, 0, 0.5, 0.71};",
    PLATE + "Rectangle(2) = {1, 0, 0, 1, 1};",
    BLOCK + "Box(2) = {1, 0.13, 0.2, 0.5, 0.71, 0.5};",
]


def place(message):
    return np.array(re.search(r"at \((.*?)\)", str(message))[1].split(","), dtype=float)


@pytest.mark.parametrize(
    "parts", [pytest.param(OVERLAPS[0], marks=pytest.mark.ranks), *OVERLAPS[1:]]
)
def test_an_overlap_is_refused(comm, meshed, parts):
    with pytest.raises(InputError, match=r"overlap at .*BooleanFragments") as error:
        read(comm, meshed(HEAD + parts + "\n"))
    assert (np.abs(place(error.value) - 0.5) <= 0.5).all()


@pytest.mark.parametrize("parts", [pytest.param(SEAMS[0], marks=pytest.mark.ranks), *SEAMS[1:]])
def test_a_seam_is_warned_of(comm, meshed, parts):
    with pytest.warns(UserWarning, match=r"seam at .*BooleanFragments") as warned:
        read(comm, meshed(HEAD + parts + "\n"))
    assert place(warned[0].message)[0] == pytest.approx(1)


@pytest.mark.parametrize("parts", [OVERLAPS[0], OVERLAPS[2], SEAMS[0]])
def test_the_remedy_works(comm, meshed, volume, parts):
    kind = "Volume" if "Box" in parts else "Surface"
    path = meshed(HEAD + parts + f"BooleanFragments{{ {kind}{{:}}; Delete; }}{{}}\n")
    assert volume(read(comm, path).mesh) == pytest.approx(1.355 if parts in SEAMS else 1)


def test_a_narrow_gap_and_a_hole_are_no_faults(comm, meshed):
    parts = PLATE + "Rectangle(2) = {1.001, 0, 0, 1, 1}; Disk(3) = {0.5, 0.5, 0, 0.2};"
    path = meshed(
        HEAD + parts + "BooleanDifference{ Surface{1}; Delete; }{ Surface{3}; Delete; }\n"
    )
    assert read(comm, path).mesh.topology.dim == 2


def test_hanging_nodes_are_warned_of(comm, folder):
    points = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 0.5, 0), (2, 0.5, 0)])
    mesh = meshio.Mesh(points, [("triangle", [(0, 1, 2), (1, 4, 3), (3, 4, 2)])])
    on_root(comm, lambda: mesh.write(folder / "a.vtu"))
    with pytest.warns(UserWarning, match=r"hanging nodes at \(1, "):
        read(comm, folder / "a.vtu")
