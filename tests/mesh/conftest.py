import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints

from fracdolfinx.support.errors import on_root


@pytest.fixture
def write(comm, folder):
    """Write a file that all ranks see."""

    def write(content, name="mesh.msh"):
        data = content if isinstance(content, bytes) else content.encode()
        on_root(comm, lambda: (folder / name).write_bytes(data))
        return folder / name

    return write


@pytest.fixture
def meshed(comm, folder):
    """Mesh the text of a .geo file, with gmsh's Mesh options."""

    def meshed(geometry, name="mesh.msh", **options):
        def generate():
            import gmsh

            (folder / "shape.geo").write_text(geometry)
            gmsh.initialize(["gmsh", "-v", "1"], readConfigFiles=False)
            try:
                gmsh.open(str(folder / "shape.geo"))
                for key, value in options.items():
                    gmsh.option.setNumber(f"Mesh.{key}", value)
                if "Mesh 2;" not in geometry:
                    gmsh.model.mesh.generate(3)
                gmsh.write(str(folder / name))
            finally:
                gmsh.finalize()

        on_root(comm, generate)
        return folder / name

    return meshed


@pytest.fixture(scope="session")
def gmsh_writes_med():
    """conda-forge's build does not. The package reads MED without gmsh."""
    import gmsh

    gmsh.initialize(["gmsh", "-v", "1"], readConfigFiles=False)
    options = gmsh.option.getString("General.BuildOptions").split()
    gmsh.finalize()
    return "Med" in options


@pytest.fixture
def midpoints():
    """The sorted midpoints of some owned entities, or of all cells, from all ranks."""

    def midpoints(mesh, dim=None, entities=None):
        dim = mesh.topology.dim if dim is None else dim
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        chosen = owned if entities is None else np.intersect1d(owned, entities)
        points = np.vstack(mesh.comm.allgather(compute_midpoints(mesh, dim, chosen)))
        return points[np.lexsort(points.round(10).T)]

    return midpoints


@pytest.fixture
def volume():
    """The measure of a mesh of straight simplices."""

    def volume(mesh):
        tdim = mesh.topology.dim
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(tdim).size_local]]
        edges = x[:, 1:] - x[:, :1]
        local = np.abs(np.linalg.det(np.linalg.qr(edges.mT, mode="r"))).sum() / (1, 2, 6)[tdim - 1]
        return mesh.comm.allreduce(local)

    return volume
