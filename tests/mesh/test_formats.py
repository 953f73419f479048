"""The formats of other programs. gmsh and meshio write the files where they can."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from dolfinx.io import VTKFile, XDMFFile
from scipy.io import netcdf_file

from fracdolfinx.case.sections.geometry import read_family
from fracdolfinx.mesh import read, square
from fracdolfinx.mesh.tags import tagged_cells, tagged_entities
from fracdolfinx.support.errors import InputError, on_root

PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence; MeshSize{:} = 0.4;
Physical Surface("left", 1) = {1}; Physical Surface("right", 2) = {2};
Physical Curve("inlet", 5) = {4};
"""
# The same domain by hand: cell 0 and 1 are on the left, and the inlet is at x = 0.
POINTS = np.array([(0, 0), (1, 0), (3, 0), (0, 1), (1, 1), (3, 1)], dtype=float)
CELLS, REGIONS = np.array([(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)]), np.array([1, 1, 2, 2])


@pytest.fixture
def check(midpoints, volume):
    def check(domain, left=1, inlet=5):
        mesh = domain.mesh
        assert (mesh.geometry.dim, volume(mesh)) == (2, pytest.approx(3))
        everywhere = midpoints(mesh)
        found = midpoints(mesh, 2, tagged_cells(domain, left))
        assert found == pytest.approx(everywhere[everywhere[:, 0] < 1])
        if inlet:
            facets = midpoints(mesh, 1)
            found = midpoints(mesh, 1, tagged_entities(domain, inlet)[1])
            assert found == pytest.approx(facets[np.abs(facets[:, 0]) < 1e-12])

    return check


@pytest.mark.parametrize(
    ("name", "left", "inlet"),
    [("a.vtk", 1, 5), ("a.inp", "left", "inlet"), ("a.mesh", 1, 5), ("a.med", "left", "inlet")],
)
def test_what_gmsh_exports(comm, meshed, gmsh_writes_med, check, name, left, inlet):
    if name == "a.med" and not gmsh_writes_med:
        pytest.skip("this build of gmsh does not write MED")
    check(read(comm, meshed(PLATE, name, SaveElementTagType=2)), left, inlet)


@pytest.mark.ranks
def test_the_attribute_with_the_regions_can_be_chosen(comm, folder, check):
    data = {"layer": [[7, 8, 7, 8]], "MaterialIDs": [REGIONS], "porosity": [[0.1, 0.1, 0.2, 0.3]]}
    mesh = meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), [("triangle", CELLS)], cell_data=data)
    on_root(comm, lambda: mesh.write(folder / "a.vtu"))
    check(read(comm, folder / "a.vtu"), inlet=None)
    layers = read_family({"file": "a.vtu", "regions": "layer"}, comm, [folder], {}).build(1)
    assert set(comm.allreduce(layers.cell_tags.values.tolist())) == {7, 8}
    for name, message in (("materialids", "MaterialIDs"), ("porosity", "whole numbers")):
        with pytest.raises(InputError, match=message):
            read(comm, folder / "a.vtu", regions=name)


@pytest.mark.ranks
@pytest.mark.parametrize("parts", [1, 2])
def test_the_compressed_pair_of_xdmf_files_that_fenics_users_make(comm, folder, check, parts):
    def save():
        for name, cells, tags in (
            ("mesh", ("triangle", CELLS), REGIONS),
            ("facets", ("line", [(0, 3), (2, 5)]), [5, 6]),
        ):
            part = meshio.Mesh(POINTS, [cells], cell_data={"name_to_read": [tags]})
            part.write(folder / f"{name}.xdmf", compression="gzip")

    on_root(comm, save)
    table = {"file": "mesh.xdmf", "facets": "facets.xdmf"}
    check(read_family(table, comm, [folder], {}).build(parts))
    with pytest.raises(InputError, match="no elements of a lower dimension"):
        read(comm, folder / "facets.xdmf", facets=folder / "mesh.xdmf")


@pytest.mark.serial
@pytest.mark.parametrize("holder", ["h5py r", "h5py a", "dolfinx r", "dolfinx a"])
def test_an_hdf5_file_that_is_open_in_this_process(comm, folder, volume, holder):
    with XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(square(comm, 2))
    library, mode = holder.split()
    if library == "h5py":
        handle = h5py.File(folder / "a.h5", mode)
    else:
        handle = XDMFFile(comm, folder / "a.xdmf", mode)
    with handle:
        assert volume(read(comm, folder / "a.xdmf").mesh) == pytest.approx(1)


def test_abaqus_parts_with_surfaces(comm, write, check):
    nodes = "\n".join(f"{10 * k + 10}, {x - 4}, {y}" for k, (x, y) in enumerate(POINTS))
    cells = "\n".join(f"{k + 1}, {a}, {b}, {c}" for k, (a, b, c) in enumerate(10 * CELLS + 10))
    text = f"""** A comment\n*Part, name=Plate\n*Node\n{nodes}\n*Element, type=DC2D3\n{cells}
*Elset, elset=Sand, generate\n1, 2, 1\n*End Part\n*Assembly, name=All
*Instance, name=Plate-1, part=Plate\n4., 0., 0.\n*End Instance
*Elset, elset=_In_S3, internal, instance=Plate-1\n2,\n*Surface, type=ELEMENT, name=In\n_In_S3, S3
*Nset, nset=Wet, instance=Plate-1\n10, 40\n*End Assembly\n"""
    domain = read(comm, write(text, "a.inp"))
    check(domain, "Sand", "In")
    check(domain, "Sand", "Wet")


@pytest.mark.parametrize(("axes", "side"), [(2, 3), (3, 5), (3, 3)])  # the last is libMesh's way
def test_exodus_blocks_and_side_sets(comm, folder, check, axes, side):
    arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [10, 20], "ss_prop1": [5]}
    arrays |= {"connect1": CELLS[:2] + 1, "connect2": CELLS[2:] + 1}
    arrays |= {"elem_ss1": [2], "side_ss1": [side]}
    arrays |= {"coordz": 0 * POINTS[:, 0]} if axes == 3 else {}

    def save():
        with netcdf_file(folder / "a.exo", "w") as file:
            for name, values in arrays.items():
                axes = [f"{name}_{axis}" for axis in range(np.ndim(values))]
                for axis, size in zip(axes, np.shape(values), strict=True):
                    file.createDimension(axis, size)
                variable = file.createVariable(name, "d" if "coord" in name else "i", axes)
                variable[:], variable.elem_type = values, "TRI3"

    on_root(comm, save)
    check(read(comm, folder / "a.exo"), 10)


def test_legacy_fenics_with_its_markers(comm, write, check):
    def rows(tag, keys, table):
        pairs = (zip(keys.split(), (k, *row), strict=True) for k, row in enumerate(table))
        return "".join(f"<{tag} {' '.join(f'{k}="{v}"' for k, v in p)}/>" for p in pairs)

    body = rows("vertex", "index x y", POINTS) + rows("triangle", "index v0 v1 v2", CELLS)
    path = write(f'<dolfin><mesh celltype="triangle" dim="2">{body}</mesh></dolfin>', "a.xml")
    # In the order of their vertices, the second of the nine edges joins 0 and 3.
    for name, dim, values in (("physical", 2, REGIONS), ("facet", 1, 5 * (np.arange(9) == 1))):
        body = rows("entity", "index value", values[:, None])
        text = f'<dolfin><mesh_function type="uint" dim="{dim}">{body}</mesh_function></dolfin>'
        write(text, f"a_{name}_region.xml")
    check(read(comm, path))


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "inp", "mesh", "med", "exo", "xml"])
def test_a_file_that_is_no_mesh_is_refused(comm, write, suffix):
    with pytest.raises(InputError, match="Cannot read the mesh"):
        read(comm, write("1 2 3\n", f"a.{suffix}"))


def test_hexahedra_of_the_third_order(comm, meshed):
    geometry = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3};
    Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};
    """
    mesh = read(comm, meshed(geometry, ElementOrder=3)).mesh
    reference, cmap = np.random.default_rng(0).random((5, 3)), mesh.geometry.cmaps[0]
    assert cmap.degree == 3
    for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0]]:
        straight = nodes[0] + reference @ (nodes[[1, 2, 4]] - nodes[0])
        assert cmap.push_forward(reference, nodes) == pytest.approx(straight, abs=1e-9)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 1)])
def test_periodic_sides_are_not_dropped_in_silence(comm, meshed, version, binary):
    geometry = PLATE.partition("Physical")[0] + "Periodic Curve{2} = {4} Translate{1, 0, 0};\n"
    with pytest.warns(UserWarning, match="Periodic section, which is not read"):
        read(comm, meshed(geometry, MshFileVersion=version, Binary=binary))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("shape", "order", "read_from", "refused_from"),
    [
        ("triangle", 2, "vtk mesh med inp", ""),
        ("triangle", 3, "vtk mesh", "inp"),
        ("quadrilateral", 2, "vtk med inp", "mesh"),
        ("quadrilateral", 3, "", "vtk mesh inp"),
        ("tetrahedron", 2, "vtk mesh med inp", ""),
        ("tetrahedron", 3, "vtk", "mesh inp"),
        ("hexahedron", 2, "vtk med inp", "mesh"),
    ],
)
def test_curved_cells_are_read_or_refused_by_name(
    comm, meshed, gmsh_writes_med, shape, order, read_from, refused_from
):
    is_solid, is_box = shape.endswith("hedron"), shape in ("quadrilateral", "hexahedron")
    geometry = f"""SetFactory("OpenCASCADE");
    {"Box(1) = {0, 0, 0, 1, 2, 3}" if is_solid else "Rectangle(1) = {0, 0, 0, 1, 2}"};
    Transfinite Curve{{:}} = 3; Transfinite Surface{{:}}; {"Recombine Surface{:};" * is_box}
    {"Transfinite Volume{1};" * is_solid}\n"""
    for suffix in (read_from if gmsh_writes_med else read_from.replace("med", "")).split():
        mesh = read(comm, meshed(geometry, f"a.{suffix}", ElementOrder=order)).mesh
        cmap, tdim = mesh.geometry.cmaps[0], mesh.topology.dim
        reference = np.random.default_rng(0).random((5, tdim))
        corners = [1, 2, 4 if is_box else 3][:tdim]
        assert cmap.degree == order
        # The cells are straight, so any node out of its place would bend them.
        for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0], :tdim]:
            straight = nodes[0] + reference @ (nodes[corners] - nodes[0])
            assert cmap.push_forward(reference, nodes) == pytest.approx(straight, abs=1e-8), suffix
    for suffix in refused_from.split():
        with pytest.raises(InputError, match=r"nodes.* as \.msh"):
            read(comm, meshed(geometry, f"a.{suffix}", ElementOrder=order))


def vtu(*pieces):
    """A file from pieces, each with its points, its cells, their VTK type and their regions."""

    def array(name, values, kind="Int64"):
        text, width = " ".join(map(str, np.ravel(values))), 3 if name == "x" else 1
        head = f'type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{text}</DataArray>"

    body = "".join(
        f'<Piece NumberOfPoints="{len(x)}" NumberOfCells="{len(cells)}">'
        f"<Points>{array('x', np.pad(x, ((0, 0), (0, 1))), 'Float64')}</Points><Cells>"
        f"{array('connectivity', cells)}{array('offsets', np.cumsum(list(map(len, cells))))}"
        f"{array('types', [kind] * len(cells))}</Cells>"
        f"<CellData>{array('MaterialIDs', regions)}</CellData></Piece>"
        for x, cells, kind, regions in pieces
    )
    grid = f"<UnstructuredGrid>{body}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="2.2">{grid}</VTKFile>'


def test_all_pieces_of_a_vtu_file_are_joined_and_no_cell_is_dropped(
    comm, write, check, monkeypatch
):
    left, right = (POINTS, CELLS[:2], 5, [1, 1]), (POINTS, CELLS[2:], 5, [2, 2])
    check(read(comm, write(vtu(left, right), "a.vtu")), inlet=None)
    monkeypatch.setenv("FORCE_COLOR", "1")
    with pytest.raises(InputError, match="triangle strip"):
        read(comm, write(vtu(left, (POINTS, [(1, 2, 4, 5)], 6, [2])), "b.vtu"))


@pytest.mark.parametrize("name", ["a.meshb", "a.vtk"])
def test_binary_files_of_meshio(comm, folder, check, name):
    points = np.pad(POINTS, ((0, 0), (0, 1)))
    mesh = meshio.Mesh(points, [("triangle", CELLS)], cell_data={"medit:ref": [REGIONS]})
    on_root(comm, lambda: mesh.write(folder / name))
    check(read(comm, folder / name), inlet=None)


def test_an_abaqus_assembly_has_labels_and_names_of_its_own(comm, write, check):
    polar = zip(np.hypot(*POINTS.T), np.degrees(np.arctan2(*POINTS.T[::-1])), strict=True)
    nodes = "\n".join(f"{k + 1}, {r}, {angle or ''}" for k, (r, angle) in enumerate(polar))
    cells = "\n".join(f"{k + 1}, {a}, {b}, {c}" for k, (a, b, c) in enumerate(CELLS + 1))
    text = f"""*Part, name=P\n*Node, system=C\n{nodes}\n*Element,\ntype=DC2D3\n{cells}
*Elset, elset=Set-1\n1, 2\n*End Part\n*Assembly, name=All\n*Instance, name=P-1, part=P
*End Instance\n*Node\n2, 9., 9., 0.\n*Element, type=MASS\n1, 2\n*Nset, nset=In\n2, P-1.1, P-1.4
*Elset, elset=Set-1, instance=P-1\n3, 4\n*End Assembly\n"""
    check(read(comm, write(text, "a.inp")), "P-1.Set-1", "In")
    with pytest.raises(InputError, match="SYSTEM=S"):
        read(comm, write(text.replace("system=C", "system=S"), "b.inp"))


@pytest.mark.parametrize("name", ["quad4", "shell4", "two_coordinates"])
def test_exodus_files_of_another_writer(comm, midpoints, name):
    domain = read(comm, Path(__file__).with_name("exodus") / f"{name}.exo")
    facets = midpoints(domain.mesh, 1)
    found = midpoints(domain.mesh, 1, tagged_entities(domain, "left")[1])
    assert len(found) and found == pytest.approx(facets[facets[:, 0] == facets[:, 0].min()])


@pytest.mark.serial
def test_a_vtu_file_of_dolfinx(comm, folder, volume):
    with VTKFile(comm, folder / "a.pvd", "w") as file:
        file.write_mesh(square(comm, 2))
    assert volume(read(comm, next(folder.glob("*.vtu"))).mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    ("plain", "other", "name"),
    [
        ('GeometryType="XY"', 'GeometryType="X_Y"', "X_Y"),
        ("<Topology", '<Topology BaseOffset="1"', "BaseOffset"),
        ("<DataItem", '<DataItem ItemType="HyperSlab"', "HyperSlab"),
    ],
)
def test_features_of_xdmf_that_are_refused_by_name(comm, folder, write, plain, other, name):
    mesh = meshio.Mesh(POINTS, [("triangle", CELLS)])
    on_root(comm, lambda: mesh.write(folder / "a.xdmf", data_format="XML"))
    with pytest.raises(InputError, match=name):
        read(comm, write((folder / "a.xdmf").read_text().replace(plain, other), "b.xdmf"))
