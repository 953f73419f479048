import os

import pytest

pytestmark = pytest.mark.serial

SOLVE = """
from mpi4py import MPI
import fracdolfinx as fd
for alpha, t, k in {cases}:
    problem = fd.Problem(fd.mesh.interval(MPI.COMM_WORLD, 2), alpha, 1, diffusivity=k)
    print(fd.solve(problem, [t])[0].x.array.max())
"""


def test_killed_compile_is_cleared_and_new_numbers_compile_nothing(launch, tmp_path):
    env = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    first = launch("-c", SOLVE.format(cases=[(0.5, 1, 1)]), env=env)
    sources = sorted(tmp_path.rglob("*.c"))
    assert sources, first.stderr
    for path in sources[0].parent.glob(f"{sources[0].stem}.*"):
        path.unlink()
    sources[0].touch()
    second = launch("-c", SOLVE.format(cases=[(0.5, 1, 1), (0.7, 2, 3.5)]), env=env)
    assert second.stdout.startswith(first.stdout), second.stderr
    assert sorted(tmp_path.rglob("*.c")) == sources
