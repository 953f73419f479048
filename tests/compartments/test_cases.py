"""Compartments in case files: the shared cases, their results, and bad input."""

import json

from mpi4py import MPI

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.cli.main import main

LINEAR = ["bath", "decay_chain", "inclusion", "patch_on_skin", "permeation_cell", "slug", "traps"]
FAMILIES = ["uniform", "perturbed", "alternating", "almost_symmetric"]
CASE = """
alpha = 0.7
times = [0.1, 1]
initial = { regions = { gel = 1, skin = 0, flesh = 0 } }
mesh = { shape = "square", cells = [7, 2] }
regions = { gel = "x < 0.31", skin = "0.31 < x < 0.33", flesh = "x > 0.33" }
species.free = { source = "bound - 2*free" }
species.bound = { source = "2*free - bound", diffusivity = 0 }
reservoirs.blood = { capacity = 3 }
interface = [{ between = ["gel", "skin"], partition = 4 }]
boundary = [{ on = "xmax", reservoir = "blood", permeance = 2 }]
observe = [{ name = "spot", point = [0.32, 0.5], species = "free" }]
"""


@pytest.fixture
def path(comm, folder):
    if comm.rank == 0:
        (folder / "case.toml").write_text(CASE)
    comm.Barrier()
    return folder / "case.toml"


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name",
    [f"compartments/{name}" for name in (*LINEAR, "torus", "binding", "langmuir_column")]
    + ["waves/string", "waves/cattaneo"],
)
def test_the_shared_cases(comm, shared, name):
    case = fd.io.read_case(comm, shared / f"{name}.toml")
    found = fd.solve(
        case.problem, case.times, space=case.space, observe=case.observations, fields=False
    )
    is_linear = not name.endswith(("binding", "langmuir_column"))
    assert found.report.method["name"] == ("krylov" if is_linear else "adaptive")
    for key, expected in json.loads((shared / f"{name}.json").read_text())["observations"].items():
        tolerance = (2e-5 if is_linear else 2e-4) * np.abs(expected).max()
        np.testing.assert_allclose(found.observations[key], expected, atol=tolerance, err_msg=key)


@pytest.mark.parametrize(
    "mesh",
    [
        *(f"shape = 'square', family = '{name}', expansion = [3, 1]" for name in FAMILIES),
        "shape = 'cube', family = 'unstructured', bounds = [[0, 2], [0, 1], [0, 1]]",
        "shape = 'polygon', vertices = [[0, 0], [2, 0], [0.5, 0.5], [0.5, 1], [0, 1]]",
    ],
)
def test_the_built_in_shapes_put_nodes_on_the_borders_of_regions(comm, path, mesh):
    case = fd.io.read_case(comm, path, [f"mesh={{ {mesh} }}", "observe="])
    for cells in (2, 5):
        problem = fd.Problem(case.problem_on(cells).domain, 1, 1, boundary=fd.Neumann())
        observe = [fd.Observation(name, integral=name) for name in ("gel", "skin")]
        found = fd.solve(problem, [1], observe=observe).observations
        np.testing.assert_allclose([found["gel"], found["skin"]], [[0.31], [0.02]], rtol=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 3])
def test_results_keep_the_jump_and_each_species(comm, path, degree):
    case = fd.io.read_case(comm, path, [f"space.degree={degree}", "output.space_error=false"])
    fd.run(case, path.parent)
    stored = fd.io.read_results(comm, path.parent)
    solved = fd.solve(case.problem, case.times, space=case.space)
    line = [0.31 - 1e-7, 0.4], [0.31 + 1e-7, 0.4], 2
    for name in ("free", "bound"):
        np.testing.assert_allclose(
            stored.profile(*line)[name], solved.profile(*line)[name], rtol=1e-7
        )
    before, beyond = stored.profile(*line).u[-1, :, 0]
    assert beyond / before == pytest.approx(4, rel=1e-4)
    assert stored.norms["integral"][-1] == pytest.approx(fd.analysis.integral(solved[-1]))
    assert stored.norms["l2_norm"][-1] == pytest.approx(fd.analysis.l2_norm(stored[-1]))
    assert 'Name="bound"' in (path.parent / "solution.xdmf").read_text()


@pytest.mark.serial
def test_a_checkpoint_resumes_on_other_ranks(path, launch):
    words = ["run", path, "--set", "method={name='l1', steps=40}", "--set", "mesh.periodic=y"]
    words += ["--set", "output.space_error=false", "--out"]
    stop = (
        "import sys, fracdolfinx as fd; from fracdolfinx.cli.main import main\n"
        "from fracdolfinx.io.results.checkpoints import Checkpoints as C; save = C._save\n"
        "def once(*all): save(*all); raise fd.SolveError('Stopped.')\n"
        "C._save = once; main(sys.argv[1:])"
    )
    broken, whole = path.parent / "broken", path.parent / "whole"
    assert "Stopped" in launch("-c", stop, *words, broken, "--checkpoint-every", 20, ranks=2).stderr
    assert json.loads((broken / "checkpoint/checkpoint.json").read_text())["counts"]["steps"] == 20
    assert (
        main([*map(str, [*words, broken]), "--resume"])
        == main(list(map(str, [*words, whole])))
        == 0
    )
    first, second = (json.loads((each / "summary.json").read_text()) for each in (broken, whole))
    np.testing.assert_allclose(first["l2_norm"], second["l2_norm"], rtol=1e-10)


def test_each_species_is_drawn(path):
    results = fd.run(fd.io.read_case(MPI.COMM_WORLD, path, "output.space_error=false"), path.parent)
    assert main(["plot", str(path.parent), "--only", "profiles"]) == 0
    assert {each.name for each in path.parent.glob("profiles*")} == {
        "profiles_free.png",
        "profiles_bound.png",
    }
    panels = fd.io.plot({"end": results[-1]}, path.parent / "end.png")
    assert [each.get_title() for each in panels] == ["free, end", "bound, end"]
    highest = [np.nanmax(each.images[0].get_array()) for each in panels]
    assert highest == pytest.approx(np.nanmax(results.grid(200).u[-1], axis=(0, 1)), rel=0.02)


def test_check_describes_them(path, capsys):
    assert main(["check", str(path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for line in ("S 𝒟u", "boundary of bound"):
        assert line not in text
    for line in (
        "∂ₜᵅu = f, for u = bound",
        "partition = 4 } (2 facets)",
        "joins blood, permeance = 2",
    ):
        assert line in text


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("interface.0.between=['gel', 'flesh']", "'gel' and 'flesh' do not touch"),
        ("interface.0.between=['gel', 'sikn']", "Did you mean 'skin'"),
        ("interface.0.between=['gel']", "two different regions"),
        ("regions.skin='x > 0.2'", "overlap"),
        ("regions.skin='x > 2'", "holds the midpoint of no cell"),
        ("regions.skin=x", "true or false"),
        (["regions.skin='0.31 < x < 0.33 and y < 0.5'", "initial=1"], "contradict each other"),
        ("interface.0.partition=0", "partition is 0"),
        ("boundary.0.permeance=-1", "permeance is -1"),
        ("reservoirs.blood.capacity=-3", "capacity is -3"),
        ("reservoirs.lymph.capacity=1", "'lymph': No boundary joins it"),
        ("boundary.1={ on = 'xmax', neumann = 0 }", "cover all the boundary that joins"),
        ("boundary.0.reservoir=blod", "Did you mean 'blood'"),
        ("species.bound.diffusivity=1", "holds one species only"),
        ("boundary.1={ on = 'xmin', dirichlet = 0, species = 'bound' }", "immobile"),
        ("boundary.1={ on = 'xmin', dirichlet = 0, partition = 2 }", "goes with reservoir"),
        ("alpha='where(x < 0.5, 0.5, 1)'", "alpha of its own"),
        ("species.free.content='free - free^2'", "content falls with u"),
        ("species.free.content=-u", "content falls with u"),
        ("species.free.content=2*bound", "does not rise with u"),
        ("content=2", "must depend on u"),
        ("species.y.initial=0", "'y' has a meaning in formulas"),
        ("species.bound.source=fre", "Did you mean 'free'"),
        ("observe.0.species=", "does not say which species"),
        ("probes=[[0.5, 0.5]]", "do not say which species"),
        ("observe.0.reservoir=lymph", "names the reservoir 'lymph'"),
        ("initial=", "'free': initial is missing"),
        ("space.projection=ritz", "for one species"),
        (
            [
                "alpha='where(y < 0.5, 0.5, 1)'",
                "reservoirs.blood.alpha=1",
                "observe.0.outflow=xmax",
            ],
            "memory changes along the surface",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "=" not in value else "",
)
def test_bad_input_is_refused_by_name(comm, path, changes, message):
    with pytest.raises(fd.InputError, match=message):
        fd.run(fd.io.read_case(comm, path, changes), path.parent)


def test_a_species_named_like_a_parameter_is_refused_with_status_2(path, capsys):
    path.write_text(f"{CASE}parameters.free = 1\n")
    assert main(["check", str(path)]) == 2
    assert "'free' is a parameter or a table too" in capsys.readouterr().err
