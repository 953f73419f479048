import itertools

import numpy as np
import pytest
from PIL import Image
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import fracdolfinx as fd
from fracdolfinx.mesh.shapes.families import unit_box
from fracdolfinx.space.data.averages import cell_averages
from fracdolfinx.support.errors import on_root

PIXELS = np.array([[10, 20, 30], [40, 50, 250]], dtype=np.uint8)
CASE = """alpha = 0.5
times = [0, 1]
initial = { image = "spot.png", bounds = [[0, 3], [0, "height"]], value = "1 - v/250" }
[parameters]
height = 2
[mesh]
shape = "square"
cells = 7
bounds = [[0, 3], [0, 2]]
[[boundary]]
neumann = 0
"""


def overlap(simplex, low, high):
    """The volume that a simplex shares with a box, by Qhull."""
    dim = len(low)
    planes = np.vstack(
        [ConvexHull(simplex).equations, np.c_[-np.eye(dim), low], np.c_[np.eye(dim), -high]]
    )
    ball = linprog(
        -np.eye(dim + 1)[-1],
        np.c_[planes[:, :-1], np.ones(len(planes))],
        -planes[:, -1],
        bounds=(None, None),
    )
    if ball.x[-1] < 1e-7:
        return 0.0
    return ConvexHull(HalfspaceIntersection(planes, ball.x[:-1]).intersections).volume


@pytest.mark.serial
@pytest.mark.parametrize(("shape", "tolerance"), [((5, 4), 1e-12), ((3, 2, 3), 1e-2)])
def test_averages_are_those_of_an_independent_clipping(comm, shape, tolerance):
    dim, grid = len(shape), np.random.default_rng(1).random(shape)
    mesh = unit_box(comm, dim, 2, family="perturbed")
    raster = fd.Raster(grid.T, [[0.1, 1.2]] * dim, origin="lower", outside=2)
    found, sides = cell_averages(mesh, raster, "datum"), 1.1 / np.array(shape)
    for cell in range(0, len(found), dim**3 // 3):
        simplex = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], :dim]
        lows = 0.1 + sides * list(itertools.product(*map(range, shape)))
        volumes = np.array([overlap(simplex, low, low + sides) for low in lows])
        expected = 2 + volumes @ (grid.ravel() - 2) / ConvexHull(simplex).volume
        assert found[cell] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("dim", "cell_type", "shape"),
    [
        (1, None, (1000,)),
        pytest.param(2, "triangle", (301, 3), marks=pytest.mark.ranks),
        (2, "quadrilateral", (97, 101)),
        (2, "triangle", (11,)),
        (3, "hexahedron", (9, 7, 8)),
        pytest.param(3, "tetrahedron", (13, 9), marks=pytest.mark.ranks),
    ],
)
def test_a_single_bright_pixel_keeps_its_mass(comm, dim, cell_type, shape):
    values = np.zeros(shape)
    values.flat[values.size // 3 + 1] = values.size
    mesh = unit_box(comm, dim, 5, family="perturbed" if dim < 3 else "uniform", cell_type=cell_type)
    problem = fd.Problem(mesh, 1, fd.Raster(values, [[0, 1]] * len(shape)), boundary=fd.Neumann(0))
    mass = fd.analysis.integral(fd.solve(problem, [0])[0])
    assert mass == pytest.approx(1, rel=1e-9 if dim < 3 else 3e-3)


def test_a_map_of_conductivity_with_its_first_row_on_top(comm):
    """Two layers in series, with 1 above and 1/9 below: the steady value between them is 0.9."""
    k = fd.Raster([[1, 1], [1 / 9, 1 / 9]], [[0, 1], [0, 1]])
    ends = [fd.Dirichlet(0, on="ymin"), fd.Dirichlet(1, on="ymax")]
    (u,) = fd.solve(fd.Problem(fd.mesh.square(comm, 4), 1, 0, diffusivity=k, boundary=ends), [1e3])
    assert fd.analysis.Probes(u.function_space, [[0.3, 0.5]])(u) == pytest.approx([0.9])


def test_a_high_contrast_does_not_leak(comm):
    mesh = fd.mesh.square(comm, 30)
    raster = fd.Raster(np.where(np.indices((10, 10)).sum(axis=0) % 2, 1e12, 1), [[0, 1], [0, 1]])
    found = cell_averages(mesh, raster, "datum")
    assert np.minimum(np.abs(found - 1), np.abs(found / 1e12 - 1)).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, PIXELS)),
        ("a.csv", lambda path: np.savetxt(path, PIXELS, delimiter=",", header="grey; by row")),
        ("a.csv", lambda path: path.write_text("10;20,0;30\r\n40;50;2,5e2;\r\n", "utf-16")),
        ("a.txt", lambda path: np.savetxt(path, PIXELS)),
        ("a.png", lambda path: Image.fromarray(PIXELS).save(path)),
        ("a.png", lambda path: Image.fromarray(PIXELS).convert("RGBA").save(path)),
        ("a.PNG", lambda path: Image.fromarray(PIXELS.astype(np.uint16)).save(path)),
        ("a.tif", lambda path: Image.fromarray(PIXELS.astype(np.float32)).save(path)),
    ],
)
def test_files_give_their_values(comm, folder, name, save):
    on_root(comm, lambda: save(folder / name))
    assert (fd.io.read_image(comm, folder / name) == PIXELS).all()


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.png", lambda path: Image.new("RGB", (2, 2), "red").save(path), "colours"),
        ("a.png", lambda path: Image.new("1", (5001, 5000)).save(path), "limit is 25,000,000"),
        ("a.png", lambda path: path.write_text("no picture"), "Save it again"),
        ("a.png", lambda path: None, "no such file"),
        ("a.npy", lambda path: np.save(path, np.array([None])), "Save it again"),
        ("a.csv", lambda path: path.write_text("x,y\n1,2\n"), "line 1, column 1"),
        ("a.csv", lambda path: path.write_text("1,2\n3\n"), "Line 2 has 1"),
    ],
)
def test_bad_files_are_refused(comm, folder, name, save, message):
    on_root(comm, lambda: save(folder / name))
    with pytest.raises(fd.InputError, match=message):
        fd.io.read_image(comm, folder / name)


@pytest.mark.ranks
def test_an_image_in_a_case(comm, folder):
    def read(pixels, *overrides):
        on_root(comm, lambda: Image.fromarray(pixels).save(folder / "spot.png"))
        return fd.io.read_case(comm, folder / "case.toml", overrides)

    on_root(comm, lambda: (folder / "case.toml").write_text(CASE))
    case = read(PIXELS)
    masses = map(fd.analysis.integral, fd.solve(case.problem, case.times))
    assert list(masses) == pytest.approx([6 - 400 / 250] * 2)
    assert read(PIXELS).fingerprint == case.fingerprint != read(PIXELS[::-1]).fingerprint
    for override, message in (
        ("parameters.height=1.5", "outside = 0"),
        ("initial.bounds=[0, 3]", "2 pairs"),
        ("initial.value=log(v - 10)", r"infinite at pixel \(1, 1\)"),
    ):
        with pytest.raises(fd.InputError, match=message):
            fd.solve(read(PIXELS, override).problem, [1])
