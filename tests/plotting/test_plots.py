import io

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from matplotlib import colormaps
from matplotlib.image import imread

import fracdolfinx as fd
from fracdolfinx.plotting.figures import literal
from fracdolfinx.plotting.previews import draw_fields, draw_observations
from fracdolfinx.plotting.sections import sections

MESHES = {
    "interval": lambda comm: fd.mesh.interval(comm, 2),
    "triangles": lambda comm: fd.mesh.square(comm, 5, family="perturbed"),
    "quadrilaterals": lambda comm: fd.mesh.square(comm, 3, cell_type="quadrilateral"),
    "tetrahedra": lambda comm: fd.mesh.cube(comm, 2),
    "hexahedra": lambda comm: fd.mesh.cube(comm, 2, cell_type="hexahedron"),
}


def function(mesh, formula, degree=1):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    u.interpolate(formula)
    return u


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", MESHES)
def test_every_pixel_has_the_value_of_the_function(comm, name, degree):
    def formula(x):
        return 1 + x[0] ** degree + 2 * x[1] - x[2]

    mesh = MESHES[name](comm)
    cuts = sections(function(mesh, formula, degree))
    assert len(cuts) == (3 if mesh.topology.dim == 3 else 1)
    for cut in cuts:
        x = np.zeros((3, *cut.values.shape))
        x[cut.axes] = np.meshgrid(*cut.coordinates, indexing="ij")
        if cut.plane:
            x[cut.plane[0]] = cut.plane[1]
            assert 0.2 < cut.plane[1] < 0.8
        np.testing.assert_allclose(cut.values, formula(x), atol=1e-8 if degree == 1 else 5e-3)


def test_pixels_outside_the_domain_stay_blank(comm):
    mesh = fd.mesh.square(comm, 3)
    mesh.geometry.x[:, 0] += mesh.geometry.x[:, 1]
    (section,) = sections(function(mesh, lambda x: x[0]))
    x, y = np.meshgrid(*section.coordinates, indexing="ij")
    depth = np.minimum(x - y, 1 + y - x)
    assert np.isnan(section.values[depth < -1e-6]).all()
    assert np.isfinite(section.values[depth > 1e-6]).all()


def test_curved_cells_are_drawn_curved(comm):
    cells = fem.coordinate_element(CellType.triangle, 2)
    mesh = fem.interpolate_geometry(fd.mesh.square(comm, 2), cells)
    mesh.geometry.x[:, 1] += mesh.geometry.x[:, 0] ** 2
    (section,) = sections(function(mesh, lambda x: x[1], 2))
    x, y = np.meshgrid(*section.coordinates, indexing="ij")
    depth = np.minimum(y - x**2, 1 + x**2 - y)
    assert np.isnan(section.values[depth < -1e-3]).all()
    # A pixel is placed by chords of length 1/32, which lie within a tenth of a pixel of their arcs.
    np.testing.assert_allclose(section.values[depth > 1e-3], y[depth > 1e-3], atol=2.5e-4)


def test_cuts_go_through_the_bulk_of_the_function(comm):
    centre = np.array([0.25, 0.5, 0.75])
    u = function(fd.mesh.cube(comm, 8), lambda x: np.exp(-200 * ((x.T - centre) ** 2).sum(axis=1)))
    assert dict(cut.plane for cut in sections(u)) == pytest.approx(
        dict(enumerate(centre)), abs=0.01
    )


@pytest.mark.parametrize("name", ["interval", "triangles", "tetrahedra"])
def test_pictures_are_drawn_whatever_their_labels(comm, folder, name):
    mesh, text = MESHES[name](comm), "_cost $\\frac{ & 5% $"
    functions = {
        text: function(mesh, lambda x: x[0] - 0.4),
        "zero": function(mesh, lambda x: 0 * x[0]),
    }
    fd.io.plot(functions, folder / "new" / "u.png", title=text)
    pixels = imread(io.BytesIO((folder / "new" / "u.png").read_bytes()))[..., :3]
    coloured = np.ptp(pixels, axis=2) > 0.1
    assert coloured.mean() > (0.003 if name == "interval" else 0.2)


def test_what_cannot_be_drawn_is_refused(comm, folder):
    u = function(MESHES["interval"](comm), lambda x: x[0])
    for thing, name in [(u, "u.jpg"), ([u], "u.png"), ({}, "u.png")]:
        with pytest.raises(fd.InputError, match="plot"):
            fd.io.plot(thing, folder / name)


def test_text_is_not_taken_for_mathematics():
    assert literal("$a$\0b") == r"\$a\$ b"


def test_a_map_has_the_colours_of_its_values_in_their_places(comm, folder):
    u = function(fd.mesh.square(comm, 2), lambda x: x[0] + 3 * x[1])
    fd.io.plot(u, folder / "u.png")
    for content in ((folder / "u.png").read_bytes(), draw_fields({"": sections(u)}, "")):
        pixels = imread(io.BytesIO(content))[..., :3]
        coloured = np.ptp(pixels, axis=2) > 0.1
        rows = np.flatnonzero(coloured.mean(axis=1) > 0.3)
        columns = np.flatnonzero(coloured.mean(axis=0) > 0.3)
        columns = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)[0]  # not the bar
        for x, y in [(0.1, 0.1), (0.9, 0.2), (0.3, 0.8)]:
            found = pixels[rows[int((1 - y) * len(rows))], columns[int(x * len(columns))]]
            assert found == pytest.approx(colormaps["viridis"]((x + 3 * y) / 4)[:3], abs=0.04)


def test_a_preview_of_a_series_has_its_shape():
    t = np.linspace(0, 1, 101)
    pixels = imread(io.BytesIO(draw_observations(t, {"a": np.sin(2 * np.pi * t)}, "")))
    rows, columns = np.nonzero(pixels[..., 2] - pixels[..., 0] > 0.4)
    across, up = (columns - columns.min()) / np.ptp(columns), (rows.max() - rows) / np.ptp(rows)
    assert 2 * up - 1 == pytest.approx(np.sin(2 * np.pi * across), abs=0.04)
