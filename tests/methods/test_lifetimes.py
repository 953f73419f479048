import gc
import weakref

import pytest

import fracdolfinx as fd
from fracdolfinx.observation.observer import Observer
from fracdolfinx.solver import as_times, discretize, start


@pytest.mark.ranks
@pytest.mark.parametrize(
    "method", [fd.Krylov(), fd.Adaptive(1e-2), fd.L1(4)], ids=lambda method: method.name
)
def test_petsc_frees_the_matrices_of_earlier_solves(comm, method):
    problem, witnesses = fd.Problem(fd.mesh.square(comm, 4), 0.5, 1), []
    for _ in range(4):
        discretization = discretize(problem, None)
        # PETSc keeps an attribute for as long as it keeps the matrix.
        discretization.system.mass.setAttr("witness", witness := set())
        witnesses.append(weakref.ref(witness))
        list(start(Observer(discretization), as_times([1]), method))
        del discretization, witness
        gc.collect()
    assert witnesses[0]() is None
