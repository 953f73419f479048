import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import locate_entities, meshtags

from fracdolfinx.mesh import read
from fracdolfinx.mesh.formats.detection import mesh_files
from fracdolfinx.mesh.shapes.families import unit_box
from fracdolfinx.mesh.tags import tagged_cells, tagged_entities
from fracdolfinx.support.errors import InputError, on_root

POINTS = [(0, 0, 3), (1, 0, 3), (1, 1, 3), (0, 1, 3), (7, 7, 7.0)]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("dim", "shape"),
    [(1, None), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")],
)
def test_what_dolfinx_writes(comm, folder, midpoints, dim, shape):
    mesh = unit_box(comm, dim, 4, cell_type=shape)
    mesh.name = "any name"
    mesh.topology.create_connectivity(dim - 1, dim)
    cells = locate_entities(mesh, dim, lambda x: x[0] <= 0.5)
    facets = locate_entities(mesh, dim - 1, lambda x: x[0] == 0.5)
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for tags in (meshtags(mesh, dim, cells, 0), meshtags(mesh, dim - 1, facets, 4)):
            tags.name = f"tags of {tags.dim}"
            file.write_meshtags(tags, mesh.geometry)
    domain = read(comm, folder / "mesh.xdmf")
    assert domain.mesh.geometry.dim == dim
    assert midpoints(domain.mesh) == pytest.approx(midpoints(mesh))
    for d, ours, theirs in (
        (dim, tagged_cells(domain, 0), cells),
        (dim - 1, tagged_entities(domain, 4)[1], facets),
    ):
        assert midpoints(domain.mesh, d, ours) == pytest.approx(midpoints(mesh, d, theirs))


@pytest.mark.serial
@pytest.mark.parametrize("boxes", [0, 2])
def test_second_order_cells_keep_their_nodes(comm, folder, meshed, boxes):
    geometry = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{:} = 1;\n'
    mesh = read(comm, meshed(geometry, ElementOrder=2, SubdivisionAlgorithm=boxes)).mesh
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    again = read(comm, folder / "mesh.xdmf").mesh
    before, after = (m.geometry.x[m.geometry.dofmaps[0]] for m in (mesh, again))
    assert (after == before[again.topology.original_cell_index]).all()
    assert mesh_files(folder / "mesh.xdmf") == [folder / "mesh.xdmf", folder / "mesh.h5"]


def save(comm, path, **options):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    data = {"gmsh:geometrical": [[1], [1, 1]], "gmsh:physical": [[8], [5, 6]]}
    on_root(comm, lambda: meshio.Mesh(POINTS, cells, cell_data=data).write(path, **options))
    return path


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_what_meshio_writes(comm, folder, midpoints, data_format):
    domain = read(comm, save(comm, folder / "mesh.xdmf", data_format=data_format))
    assert (domain.mesh.geometry.dim, domain.origin) == (2, (0, 0, 3))
    assert 3 * midpoints(domain.mesh, 2, tagged_cells(domain, 6)) == pytest.approx(
        np.array([[1, 2, 0]])
    )
    assert midpoints(domain.mesh, 1, tagged_entities(domain, 8)[1]).tolist() == [[0.5, 0, 0]]


@pytest.mark.parametrize(
    ("name", "keep", "message"),
    [("mesh.xdmf", 300, "cut short"), ("mesh.h5", 900, "cut short"), ("mesh.h5", None, "missing")],
)
def test_damage_is_refused_on_every_rank(comm, folder, name, keep, message):
    path, part = save(comm, folder / "mesh.xdmf"), folder / name
    on_root(comm, lambda: part.write_bytes(part.read_bytes()[:keep]) if keep else part.unlink())
    with pytest.raises(InputError, match=message):
        read(comm, path)
