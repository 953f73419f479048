import json
import random
import tomllib

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.io import read_case
from fracdolfinx.problem.data import depends_on_time
from fracdolfinx.support.errors import InputError, on_root

CASE = """# Diffusion à 20 °C
alpha = 0.5
times = [0.01, 1]
initial = "x < 0.5"
probes = [[0.25, 0.5]]

[mesh]
shape = "square"
cells = 4

[method]
name = "l1"
steps = 10
grading = 2
"""
# Two triangles at z = 2, and their lower side.
PLATE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 1 "x<low"\n2 2 "a"\n2 3 "b"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 2\n2 1 0 2\n3 1 1 2\n4 0 1 2\n$EndNodes
$Elements\n3\n1 1 2 1 1 1 2\n2 2 2 2 1 1 2 3\n3 2 2 3 2 1 3 4\n$EndElements
"""
X = np.array([[0.25, 0.75], [0.5, 0.1], [0, 0]])


@pytest.fixture
def load(comm, folder):
    def load(*overrides, text=CASE, plate=PLATE):
        def write():
            (folder / "case.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
            (folder / "plate.msh").write_text(plate)

        on_root(comm, write)
        return read_case(comm, folder / "case.toml", overrides)

    return load


def cells_of(problem):
    return problem.mesh.topology.index_map(problem.mesh.topology.dim).size_global


def test_a_plain_case(load):
    case = load()
    assert (case.space, case.method, case.exact) == (fd.Galerkin(), fd.L1(10, grading=2), None)
    assert (case.times.tolist(), case.probes.tolist()) == ([0.01, 1], [[0.25, 0.5]])
    problem = case.problem
    assert (problem.alpha, problem.source, problem.diffusivity, problem.boundary) == (
        0.5,
        0,
        1,
        None,
    )
    assert problem.initial(X).tolist() == [1, 0]
    assert (cells_of(problem), cells_of(case.problem_on(8))) == (32, 128)


@pytest.mark.parametrize(
    "text",
    [
        *(
            CASE.encode(e)
            for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "cp437")
        ),
        CASE.replace("\n", "\r\n"),
        CASE.replace("\n", "\r"),
        CASE.replace('"x < 0.5"', "“x<1/2”").replace("alpha = ", "alpha\xa0=\t"),
        CASE.replace('"l1"', '"L1"').replace("1]", "1.0,]  # more").replace("0.5\n", '"1/2"\n'),
    ],
    ids=range(10),
)
def test_files_as_people_type_them_are_the_same_case(load, text):
    assert load(text=text).fingerprint == load().fingerprint


def test_the_fingerprint_follows_all_that_decides_the_result(load):
    changes = ["alpha=0.6", "times=1", "initial=x<0.6", "source=1", "reaction=1", "diffusivity=2"]
    changes += ["mesh.cells=5", "mesh.family=perturbed", "space.mass=lumped", "method.steps=11"]
    changes += ["probes=", "boundary.0.neumann=0", "boundary.0.dirichlet=1", "mesh.file=plate.msh"]
    cases = [load(), load("mesh.file=plate.msh", plate=PLATE.replace("3 1 1", "3 2 1"))]
    assert (
        len({case.fingerprint for case in cases + [load(c) for c in changes]}) == len(changes) + 2
    )


def test_overrides(load):
    case = load("initial=x>y", "times=0.1,2", "alpha=.25", "space.degree=2", "exact=x*t", "probes=")
    assert (case.problem.initial(X).tolist(), case.problem.alpha) == ([0, 1], 0.25)
    assert (case.times.tolist(), case.space.degree, case.probes.shape) == ([0.1, 2], 2, (0, 2))
    assert case.exact(X, 2.0).tolist() == [0.5, 1.5]
    assert load("mesh.cells=2^3", "method.steps='7'").method.steps == 7
    assert load("times[2]=3").times.tolist() == [0.01, 1, 3]
    log = load("times={start=0.01, stop=1, count=2, spacing='log'}", "times.count=3").times
    assert log == pytest.approx([0.01, 0.1, 1])
    assert load("alpha={orders=[1, 0.5], weights=[1, 2]}").problem.alpha == {1: 1, 0.5: 2}


def test_overrides_displace_what_they_contradict(load):
    assert load("method.name=krylov").method == fd.Krylov()
    assert load("method.order=2", "method.name=bdf").method == fd.BDF(2, 10)
    assert load("method=").method is None
    assert cells_of(load("mesh.file=plate.msh", "probes=").problem) == 2
    from_file = CASE.replace('shape = "square"\ncells = 4', 'file = "absent.msh"')
    assert cells_of(load("mesh.cells=3", "mesh.shape=square", text=from_file).problem) == 18
    walled = CASE + '[[boundary]]\non = "x == 0"\ndirichlet = 1\n'
    (condition,) = load("boundary.0.neumann=2", text=walled).problem.boundary
    assert (type(condition), condition.value) == (fd.Neumann, 2)


def test_a_plane_mesh_keeps_its_height_in_formulas_and_points(load):
    case = load("mesh.file=plate.msh", "initial=x+z", "probes=[[0.5, 0.5, 2], [0.1, 0.2]]")
    assert case.problem.initial(X).tolist() == [2.25, 2.75]
    assert case.probes.tolist() == [[0.5, 0.5], [0.1, 0.2]]
    assert cells_of(case.problem_on(3)) == 18
    with pytest.raises(InputError, match=r"outside the mesh, .* z = 2"):
        load("mesh.file=plate.msh", "probes=[[0.5, 0.5, 0]]")


def test_boundaries_by_name_number_and_formula(load):
    boundary = '[{on = ["x<low", 1, "x >= 0.1 + 0.2"], robin = {coefficient = 2, value = "t"}}]'
    (robin,) = load("mesh.file=plate.msh", f"boundary={boundary}").problem.boundary
    assert (robin.on[:2], robin.coefficient, robin.value(X, 3.0).tolist()) == (
        ["x<low", 1],
        2,
        [3, 3],
    )
    assert robin.on[2](np.array([[0.3, 0.299], [0, 0], [0, 0]])).tolist() == [True, False]


def test_a_source_is_split_into_its_kinds(load):
    points = '{points = [0.5, 0.5], weights = 2, amplitude = "exp(-t)"}'
    terms = load(f'source=["1 + x*t + sin(x*t) + u^2", {points}]').problem.source
    constant, product, general, nonlinear, release = terms
    assert (constant, product.amplitude(np.array([2.0])), product.profile(X)[0]) == (1, 2, 0.25)
    assert general(X, 2.0) == pytest.approx(np.sin([0.5, 1.5]))
    assert isinstance(nonlinear, fd.Nonlinear) and nonlinear.function(3.0, [0, 0], 0) == 9
    assert (release.amplitude(np.zeros(1)), release.profile.weights) == (1, 2)


def test_regional_sources_are_split_too(load):
    problem = load("mesh.file=plate.msh", 'source={regions = {a = "2*t + 1", b = "x"}}').problem
    timed, steady = problem.source
    assert timed.profile == {"a": 1, "b": 0} and timed.amplitude(np.ones(1)) == 2
    assert not depends_on_time(steady) and steady["a"] == 1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("alpah=1", "Did you mean 'alpha'"),
        ("mesh.cell=1", "mesh: .*Did you mean 'cells'"),
        ("method.step=1", "Did you mean 'steps'"),
        ("method.modes=1", "key of spectral, not of l1"),
        ("method.name=krilov", "Did you mean 'krylov'"),
        ("method.name=bdf", "'order' is missing"),
        ("method.steps=1000000000000", "steps"),
        ("space.mass=lump", "Did you mean 'lumped'"),
        ("space={mass = 'lumped', degree = 2}", "P1 only"),
        ("mesh.source=1", "Move it above"),
        ("mesh.cells=1000000000", "limit"),
        ("mesh={file = 'plate.msh', cells = 4}", "subdivide"),
        ("mesh.file=plat.msh", r"Did you mean 'plate\.msh'"),
        ("alpha=2", "0 < alpha < 2"),
        ("alpha=nan", "finite"),
        ("alpha=true", "finite"),
        ("initial=", "'initial' is missing"),
        ("initial=t", "initial: 't' has no meaning"),
        ("initial={point = [[0, 0]]}", "Did you mean 'points'"),
        ("initial={points = [[0, 0]], weights = [1, 2]}", "2 weights"),
        ("reaction=u", "'u' has no meaning"),
        ("diffusivity=[1, 2]", "2 by 2"),
        ("times=[1, 0.5]", "must rise"),
        ("times=-1", "negative"),
        ("times=[]", "1 to 100,000"),
        ("times={start = 0, stop = 1, count = 1000000000}", "count"),
        ("times={start = 0, stop = 1, count = 5, spacing = 'log'}", "cannot start at 0"),
        ("probes=[[0.5]]", "needs 2 coordinates"),
        ("boundary=[{dirichlet = 0, neumann = 0}]", "exactly one"),
        ("boundary=[{on = 'x = 0', dirichlet = 0}]", "=="),
        ("boundary.dirichlet=1", "counting from 0"),
        ("times=[1,", "not valid TOML"),
        ("alpha", "key=value"),
    ],
)
def test_bad_keys_and_values_are_refused(load, override, message):
    with pytest.raises(InputError, match=message):
        assert load(override).problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE.replace('"x < 0.5"', "x < 0.5"), "line 4.*in quotes"),
        (CASE + 'file = "C:\\Users\\a.msh"', "paths with /"),
        (CASE + "[mesh]", "once"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = " + "9" * 5000, "Not valid TOML"),
    ],
    ids=range(5),
)
def test_bad_toml_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text=text)


def test_a_missing_case_is_refused(comm, folder):
    for path in (folder / "absent.toml", folder):
        with pytest.raises(InputError, match="Cannot read"):
            read_case(comm, path)


FULL = tomllib.loads("""
alpha = { orders = [1, 0.5], weights = [1, 2] }
times = { start = 0.1, stop = 1, count = 3, spacing = "log" }
initial = ["x", { points = [[0.5, 0.5]], weights = [1] }]
source = ["u*t + t*x", { points = [[0.5, 0.5]], amplitude = "t" }]
diffusivity = { regions = { a = [[1, 0], [0, "1 + t"]] } }
probes = [[0.5, 0.5]]
exact = "t"
mesh = { shape = "square", cells = 2, family = "perturbed", seed = 1, cell_type = "triangle" }
space = { mass = "lumped", projection = "l2", degree = 1 }
method = { name = "l1", steps = 2, grading = 2, petsc_options = { pc_type = "lu" } }
boundary = [{ on = ["x < 1", 1], robin = { coefficient = 1, value = 1 } }, { dirichlet = 0 }]
""")
JUNK = [
    "0",
    "-1",
    "3",
    "0.5",
    "nan",
    "-inf",
    "1e308",
    "9" * 400,
    "true",
    '""',
    '"x"',
    '"u"',
    '"1/0"',
]
JUNK += [
    "[]",
    "[[]]",
    "[1, 2]",
    '[[1], "a"]',
    "[{}]",
    "{}",
    "{regions = 1}",
    "{a = []}",
    "1979-05-27",
]
JUNK += ['"krylov"', '"spectral"', '"bdf"', '"interval"', '"polygon"', '"\\u0000"', "07:32:00", ""]


def paths_in(value, path=()):
    children = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value)
        if isinstance(value, list)
        else ()
    )
    for key, child in children:
        yield ".".join(map(str, (*path, key)))
        yield from paths_in(child, (*path, key))


@pytest.mark.serial
def test_damaged_cases_are_read_or_refused(load, rounds=1000):
    text = "\n".join(f"{k} = {json.dumps(v, separators=(',', '='))}" for k, v in FULL.items())
    keys = [
        *paths_in(FULL),
        "mesh.file",
        "mesh.vertices",
        "method.rtol",
        "method.order",
        "times.0",
        "a.0",
    ]
    keys += [
        "method.history",
        "method.corrected",
        "boundary.5.on",
        "source.0.regions.1",
        "initial.²",
    ]
    rng, read = random.Random(0), 0
    for _ in range(rounds):
        overrides = [f"{rng.choice(keys)}={rng.choice(JUNK)}" for _ in range(rng.randrange(1, 3))]
        pieces = list(text)
        if rng.random() < 0.2:
            pieces[rng.randrange(len(pieces))] = rng.choice('[]{}"=,.\n#é0-')
        try:
            case = load(*overrides, text="".join(pieces))
            assert case.problem.orders and case.fingerprint
        except InputError:
            continue
        read += 1
    assert 0.02 * rounds < read < 0.5 * rounds
