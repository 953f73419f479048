from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import exterior_facet_indices, locate_entities

from fracdolfinx.mesh import cell_quality, read, square
from fracdolfinx.mesh.tags import tagged_cells, tagged_entities
from fracdolfinx.support.errors import InputError

# Two unit squares side by side. Regions overlap, and so do boundaries.
PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
MeshSize{:} = 0.3;
"""
GROUPS = """Physical Surface("left", 1) = {1}; Physical Surface("all", 2) = {1, 2};
Physical Curve("wall", 5) = {2}; Physical Curve("sides", 6) = {2, 4};
Physical Point("corner", 9) = {1};
"""
BLOCK = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1}; Coherence; MeshSize{:} = 0.5;
Physical Volume("left") = {1}; Physical Volume("right") = {2};
Physical Surface("wall") = {2}; Physical Curve("wire") = {5};
"""
SQUARE = {10: (0, 0, 0), 20: (1, 0, 0), 35: (1, 1, 0), 900: (0, 1, 0)}


def msh2(nodes, elements):
    """Format 2.2, from nodes by tag, and elements as (type, group, nodes...)."""
    points = [f"{tag} {x} {y} {z}" for tag, (x, y, z) in nodes.items()]
    cells = [
        f"{i + 1} {kind} 2 {group} 1 {' '.join(map(str, tags))}"
        for i, (kind, group, *tags) in enumerate(elements)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points), *points]
    lines += ["$EndNodes", "$Elements", len(cells), *cells, "$EndElements", ""]
    return "\n".join(map(str, lines))


TWO_CELLS = msh2(SQUARE, [(2, 5, 10, 20, 35), (2, 6, 10, 35, 900)])


@pytest.fixture
def check_plate(midpoints, volume):
    def check(domain):
        mesh = domain.mesh
        assert (mesh.topology.dim, mesh.geometry.dim, volume(mesh)) == (2, 2, pytest.approx(2))
        everywhere = midpoints(mesh)
        assert midpoints(mesh, 2, tagged_cells(domain, "all")) == pytest.approx(everywhere)
        left = midpoints(mesh, 2, tagged_cells(domain, "left"))
        assert left == pytest.approx(everywhere[everywhere[:, 0] < 1])
        wall, sides = (midpoints(mesh, 1, tagged_entities(domain, key)[1]) for key in ("wall", 6))
        assert wall[:, 0] == pytest.approx([1] * len(wall)) and len(wall) >= 4
        assert np.sort(sides[:, 0]) == pytest.approx([0] * len(wall) + [1] * len(wall))
        assert midpoints(mesh, *tagged_entities(domain, "corner")).tolist() == [[0, 0, 0]]

    return check


@pytest.mark.ranks
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_formats_with_overlapping_groups(comm, meshed, check_plate, version, binary):
    domain = read(comm, meshed(PLATE + GROUPS, MshFileVersion=version, Binary=binary))
    check_plate(domain)
    assert domain.physical_groups["wall"] == (1, 5)
    assert set(comm.allreduce(domain.cell_tags.values.tolist())) == {2}


@pytest.mark.serial
@pytest.mark.parametrize(
    "options",
    [{"SaveAll": 1}, {"SaveParametric": 1}, {"MshFileVersion": 4.0}, {"FirstNodeTag": 10**6}],
)
def test_other_ways_of_saving(comm, meshed, check_plate, options):
    check_plate(read(comm, meshed(PLATE + GROUPS, **options)))


@pytest.mark.serial
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_partitioned_file_has_the_same_groups(comm, meshed, check_plate, version):
    script = PLATE + GROUPS + "Mesh 2; PartitionMesh 3;\n"
    domain = read(comm, meshed(script, MshFileVersion=version))
    check_plate(domain)
    assert [(g.dim, g.number) for g in domain.groups] == [(2, 1), (2, 2), (1, 5), (1, 6), (0, 9)]


@pytest.mark.serial
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(comm, meshed, write, check_plate, encoding):
    text = meshed(PLATE + GROUPS).read_text().replace("sides", "côtés")
    domain = read(comm, write(text.replace("\n", "\r\n").encode(encoding), "my mesh ä.MSH"))
    check_plate(domain)
    assert len(tagged_entities(domain, "côtés")[1]) == 8


@pytest.mark.ranks
def test_ghosts_carry_their_tags(comm, meshed):
    domain = read(comm, meshed(BLOCK))
    left = locate_entities(domain.mesh, 3, lambda x: x[0] < 1 + 1e-9)
    wall = locate_entities(domain.mesh, 2, lambda x: np.isclose(x[0], 1))
    assert tagged_cells(domain, "left").tolist() == left.tolist()
    assert tagged_entities(domain, "wall")[1].tolist() == wall.tolist()
    assert tagged_entities(domain, "wire")[0] == 1


@pytest.mark.serial
@pytest.mark.parametrize("groups", ["", 'Physical Surface("left") = {1};\n'])
def test_cells_without_a_group_are_kept(comm, meshed, volume, groups):
    assert volume(read(comm, meshed(PLATE + groups, SaveAll=1)).mesh) == pytest.approx(2)


@pytest.mark.ranks
def test_gaps_unused_nodes_and_groups_that_share_an_entity(comm, write, midpoints):
    elements = [(2, 5, 10, 20, 35), (2, 6, 10, 35, 900), (2, 7, 35, 900, 10), (1, 3, 7, 10)]
    domain = read(comm, write(msh2({7: (9, 9, 9), **SQUARE}, elements)))
    assert (domain.mesh.geometry.dim, domain.mesh.geometry.index_map().size_global) == (2, 4)
    for key, centre in ((5, [2, 1, 0]), ("6", [1, 2, 0]), (7, [1, 2, 0])):
        assert 3 * midpoints(domain.mesh, 2, tagged_cells(domain, key)) == pytest.approx(
            np.array([centre])
        )
    with pytest.raises(InputError, match="not part of the mesh"):
        tagged_entities(domain, 3)


@pytest.mark.parametrize(
    ("nodes", "elements", "dims", "origin", "measure"),
    [
        ([(0, 0, 2), (1, 0, 2), (0, 1, 2)], [(2, 0, 1, 2, 3)], (2, 2), (0, 0, 2), 0.5),
        ([(0, 0, 0), (1, 0, 0), (0, 3, 4)], [(2, 0, 1, 2, 3)], (2, 3), (0, 0, 0), 2.5),
        ([(0, 1, 2), (1, 1, 2), (3, 1, 2)], [(1, 0, 1, 2), (1, 0, 2, 3)], (1, 1), (0, 1, 2), 3),
        (
            [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-3, -4, 0)],
            [(1, 0, 1, n) for n in (2, 3, 4)],
            (1, 2),
            (0, 0, 0),
            7,
        ),
    ],
)
def test_the_dimension_comes_from_the_file(
    comm, write, volume, nodes, elements, dims, origin, measure
):
    domain = read(comm, write(msh2(dict(enumerate(nodes, start=1)), elements)))
    assert (domain.mesh.topology.dim, domain.mesh.geometry.dim) == dims
    assert (domain.origin, volume(domain.mesh)) == (origin, pytest.approx(measure))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (PLATE + GROUPS, {"ElementOrder": 3}),
        (PLATE + GROUPS, {"ElementOrder": 2, "SubdivisionAlgorithm": 1}),
        (BLOCK, {"ElementOrder": 2}),
        (BLOCK, {"ElementOrder": 2, "SubdivisionAlgorithm": 2}),
    ],
    ids=["triangle", "quadrilateral", "tetrahedron", "hexahedron"],
)
def test_higher_order_nodes_are_in_their_places(comm, meshed, midpoints, geometry, options):
    domain = read(comm, meshed(geometry, **options))
    mesh = domain.mesh
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert mesh.geometry.cmaps[0].degree == options["ElementOrder"]
    assert np.abs(linear.tabulate(0, reference)[0, ..., 0] @ x[:, : linear.dim] - x).max() < 1e-9
    wall = midpoints(mesh, mesh.topology.dim - 1, tagged_entities(domain, "wall")[1])
    assert set(wall[:, 0].round(9)) == {1}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("geometry", "options", "parts"),
    [(PLATE + GROUPS, {}, 3), (BLOCK, {}, 3), (BLOCK, {"SubdivisionAlgorithm": 2}, 2)],
    ids=["triangle", "tetrahedron", "hexahedron"],
)
def test_subdivision_conforms_and_keeps_groups(comm, meshed, midpoints, geometry, options, parts):
    def counts(domain):
        mesh, dim = domain.mesh, domain.mesh.topology.dim
        wall = midpoints(mesh, dim - 1, tagged_entities(domain, "wall")[1])
        outside = midpoints(mesh, dim - 1, exterior_facet_indices(mesh.topology))
        left = midpoints(mesh, dim, tagged_cells(domain, "left"))
        assert set(wall[:, 0].round(9)) == {1} and left[:, 0].max() < 1
        return np.array([len(left), len(wall), len(outside)])

    path = meshed(geometry, **options)
    coarse, fine = read(comm, path), read(comm, path, subdivide=parts)
    dim = fine.mesh.topology.dim
    assert (counts(fine) == counts(coarse) * parts ** np.array([dim, dim - 1, dim - 1])).all()
    assert cell_quality(fine.mesh).h_max < 1.5 * cell_quality(coarse.mesh).h_max / parts


@pytest.mark.serial
def test_subdivision_follows_a_curved_boundary(comm, meshed, volume):
    path = meshed('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n', ElementOrder=2)
    coarse, fine = (np.pi - volume(read(comm, path, subdivide=n).mesh) for n in (2, 4))
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_a_split_communicator(comm, write, volume):
    path, half = write(TWO_CELLS), comm.Split(comm.rank % 2)
    assert volume(read(half, path).mesh) == volume(read(MPI.COMM_SELF, path).mesh) == 1
    half.Free()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "neither XDMF nor a gmsh mesh"),
        (TWO_CELLS[:-20], "cut short"),
        (TWO_CELLS.replace("$Nodes\n4", "$Nodes\n6"), "damaged"),
        (TWO_CELLS.replace("35 900\n", "35 901\n"), "damaged"),
        (TWO_CELLS.replace("35 1 1", "35 nan 1"), "NaN"),
        (TWO_CELLS.replace("35 1 1", "35 2 0"), "degenerate"),
        (TWO_CELLS.replace("900 0 1", "900 1 0.5"), "inverted or overlapping"),
        (TWO_CELLS.replace("35 900\n", "35 35\n"), "names a node twice"),
        (
            msh2({**SQUARE, 1: (2, 0, 0)}, [(3, 1, 10, 20, 35, 900), (2, 1, 20, 1, 35)]),
            "mixed.*quadrilateral",
        ),
        (msh2(SQUARE, [(15, 1, 10)]), "no cells"),
        (msh2({**SQUARE, 1: (0, 0, 1)}, [(7, 1, 10, 20, 35, 900, 1)]), "pyramid"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_bad_files_are_refused_on_every_rank(comm, write, content, message):
    with pytest.raises(InputError, match=f"Cannot read the mesh .*mesh.msh. .*{message}"):
        read(comm, write(content))


@pytest.mark.serial
@pytest.mark.parametrize("binary", [0, 1])
def test_a_file_cut_anywhere_is_refused(comm, meshed, write, binary):
    data = meshed(PLATE + GROUPS, Binary=binary).read_bytes()
    for end in range(0, len(data) - 1, 37):
        with pytest.raises(InputError):
            read(comm, write(data[:end]))


def test_curved_cells_must_agree_on_their_nodes(comm, write):
    middles = {1: (0.5, 0, 0), 2: (1, 0.5, 0), 3: (0.5, 0.5, 0), 4: (0.5, 1, 0), 5: (0, 0.5, 0)}
    text = msh2(SQUARE | middles, [(9, 1, 10, 20, 35, 1, 2, 3), (9, 1, 10, 35, 900, 3, 4, 5)])
    assert read(comm, write(text)).mesh.geometry.index_map().size_global == 9
    with pytest.raises(InputError, match="do not share their nodes"):
        read(comm, write(text.replace("900 3 4 5", "900 20 4 5")))


def test_a_missing_file_names_its_neighbour(comm, write):
    with pytest.raises(InputError, match=r"Did you mean 'plate\.msh'"):
        read(comm, write(TWO_CELLS, "plate.msh").with_name("plat.msh"))


@pytest.mark.serial
def test_no_script_is_run(comm, write, folder):
    script = f'Printf("ran") > "{folder / "trace"}";\n'
    for name in ("script.msh", "script.geo"):
        with pytest.raises(InputError, match="Scripts are never run"):
            read(comm, write(script + TWO_CELLS, name))
    write(script, "mesh.msh.opt")
    read(comm, write(TWO_CELLS))
    read(comm, write(TWO_CELLS + script, "named_like_a_script.geo"))
    assert not (folder / "trace").exists()


@pytest.mark.serial
def test_the_users_gmsh_session_is_left_alone(comm, write):
    import gmsh

    gmsh.initialize(["gmsh", "-v", "1"], readConfigFiles=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        read(comm, write(TWO_CELLS))
        assert square(comm, 3, family="unstructured").topology.cell_name() == "triangle"
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
    finally:
        gmsh.finalize()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (PLATE.replace("Coherence;", ""), "slit"),
        (PLATE + 'Physical Curve("wall") = {1:4};\n', "only its lines have cells"),
    ],
    ids=["unjoined", "no surface group"],
)
def test_likely_slips_are_warned_of(comm, meshed, geometry, message):
    with pytest.warns(UserWarning, match=message):
        read(comm, meshed(geometry))


def test_a_wrong_tag_names_the_nearest(comm, meshed):
    domain = read(comm, meshed(PLATE + GROUPS))
    with pytest.raises(InputError, match="Did you mean 'wall'"):
        tagged_entities(domain, "Wal")
    with pytest.raises(InputError, match="group of lines, not of surfaces"):
        tagged_cells(domain, "wall")
    with pytest.raises(InputError, match="no physical group of surfaces"):
        tagged_cells(domain.mesh, 1)


def test_dolfinx_own_meshdata_serves_too(comm, meshed):
    ours = read(comm, meshed(BLOCK))
    theirs = MeshData(*ours)
    assert tagged_cells(theirs, "right").tolist() == tagged_cells(ours, "right").tolist()
    assert tagged_entities(theirs, "wall")[1].tolist() == tagged_entities(ours, "wall")[1].tolist()
