import re
import zlib

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import fracdolfinx as fd
from fracdolfinx.cli.main import main

TIMES = np.geomspace(1e-3, 1, 6)


@pytest.fixture
def axes():
    return Figure().subplots()


@pytest.fixture
def release(comm):
    """Far from the walls, a point release has the mean squared displacement 2tᵅ/Γ(1 + α)."""
    problem = fd.Problem(fd.mesh.interval(comm, 200, bounds=[-20, 20]), 0.6, fd.Points([0]))
    observe = [fd.Observation("_$here", point=0), fd.Observation("there", point=1)]
    return fd.solve(problem, TIMES, observe=observe, space=fd.Galerkin(degree=3))


def test_observations_are_drawn_on_the_users_axes(release, axes):
    assert fd.io.plot_observations(release, axes=axes, color="red") is axes
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), release.observations["there"])
    assert [text.get_text() for text in axes.get_legend().texts] == [r"_\$here", "there"]
    assert (axes.get_xscale(), axes.lines[0].get_color()) == ("log", "red")
    with pytest.raises(fd.InputError, match="Did you mean 'there'"):
        fd.io.plot_observations(release, axes=axes, names="ther")


def test_the_displacement_has_the_slope_alpha(release, axes):
    fd.io.plot_displacement(release, axes=axes)
    assert float(axes.lines[1].get_label().split()[1]) == pytest.approx(0.6, abs=0.002)


@pytest.mark.ranks
def test_profiles_on_a_graded_mesh_get_a_logarithmic_axis(comm, axes):
    mesh = fd.mesh.interval(comm, 40, bounds=[0.1, 1000], expansion=1e4)
    ends = [fd.Dirichlet(1, on="xmin"), fd.Dirichlet(0, on="xmax")]
    problem = fd.Problem(mesh, 1, 0, boundary=ends, coordinates="cylindrical")
    (line,) = fd.io.plot_profiles(fd.solve(problem, [1e9]), axes=axes).lines
    x, u = line.get_data()
    assert axes.get_xscale() == "log" and np.median(x) == pytest.approx(10, rel=0.01)
    np.testing.assert_allclose(u, np.log(1000 / x) / np.log(1e4), atol=2e-3)


def test_the_command_draws_a_folder(comm, folder, capsys):
    if comm.rank == 0:
        (folder / "case.toml").write_text(
            'alpha = 0.5\ntimes = [1e-4, 1e-3, 1e-2]\ninitial = "abs(x - 0.5) < 0.1"\n'
            'probes = [[0.5, 0.5]]\nmesh = { shape = "square", cells = 10 }\n'
        )
    comm.Barrier()
    fd.run(folder / "case.toml", folder)
    (folder / "case.toml").unlink(missing_ok=True)
    assert main(["plot", str(folder), "--format", "svg"]) == 0
    times = ["t = 0.0001", "t = 0.001", "t = 0.01"]
    labels = {"curves": ["t"], "fields": times, "profiles": times, "displacement": ["t"]}
    for name, expected in labels.items():  # Matplotlib keeps each text of an SVG as a comment
        assert set(expected) <= set(
            re.findall("<!-- (.*?) -->", (folder / f"{name}.svg").read_text())
        )
    with Image.open(folder / "animation.gif") as film:
        assert film.n_frames == 3
    assert main(["plot", str(folder), "--only", "curves", "--format", "pdf", "--log", "none"]) == 0
    streams = re.findall(rb"stream\n(x.*?)\nendstream", (folder / "curves.pdf").read_bytes(), re.S)
    # The probe's curve has Matplotlib's first colour, and runs through the three times.
    page = b" ".join(b" ".join(map(zlib.decompress, streams)).split())
    assert re.search(rb"0.1215\d* 0.4666\d* 0.7058\d* RG.*? m( [\d.]+ [\d.]+ l){2} S", page)
    assert main(["plot", str(folder / "missing")]) == 2
