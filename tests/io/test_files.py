import json

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import fracdolfinx as fd
from fracdolfinx.io.results.vectors import VectorFiles
from fracdolfinx.space.assembly.spaces import input_order
from fracdolfinx.support import files


@pytest.mark.serial
def test_a_full_disk_leaves_all_old_files(folder, monkeypatch):
    files.replace_files(folder, {"a": "old", "b": b"old"})

    def sync(path):
        if path.name.startswith(".b"):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "sync", sync)
    with pytest.raises(fd.SolveError, match="No space left"):
        files.replace_files(folder, {"a": "new", "b": "new"})
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"a": "old", "b": "old"}


def test_a_folder_in_the_place_of_a_result_is_refused(comm, folder):
    (folder / "a.csv").mkdir(exist_ok=True)
    with pytest.raises(fd.InputError, match="is a folder"):
        files.check_folder(comm, folder, ["a.csv"])


def test_json_is_strict():
    text = files.json_text({"a": np.array([0.1, np.nan]), "b": {"c": np.int32(1), "d": np.inf}})
    assert json.loads(text) == {"a": [0.1, None], "b": {"c": 1, "d": None}}


def test_text_stays_text_in_csv():
    text = files.csv_text(["=1+1", 'a,"b"'], [[np.float64(-0.1), "@x"]])
    assert text == '\'=1+1,"a,""b"""\n-0.1,\'@x\n'


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (lambda comm: fd.mesh.interval(comm, 1), 4),
        (lambda comm: fd.mesh.square(comm, 5, family="perturbed"), 1),
        (lambda comm: fd.mesh.square(comm, 3, cell_type="quadrilateral"), 3),
        (lambda comm: fd.mesh.cube(comm, 3), 4),
    ],
)
def test_vectors_written_by_all_ranks_are_read_by_one(comm, folder, make, degree):
    def vector_files(comm):
        space = fem.functionspace(make(comm), ("Lagrange", degree))
        x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        free = np.flatnonzero(x[:, 0] > 1e-9)
        return VectorFiles(comm, input_order(space)[free]), list(x[free].T)

    together, coordinates = vector_files(comm)
    checksums = together.write(folder / "x.bin", coordinates)
    alone, coordinates = vector_files(MPI.COMM_SELF)
    np.testing.assert_allclose(alone.read(folder / "x.bin", checksums), coordinates, atol=1e-14)
