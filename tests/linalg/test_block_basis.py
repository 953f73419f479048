import numpy as np
import pytest
from petsc4py import PETSc

from fracdolfinx.linalg.block_basis import BlockBasis
from fracdolfinx.linalg.matrices import total


@pytest.mark.ranks
@pytest.mark.parametrize(
    "blocks", [[], [range(5), range(5, 12)], [range(k, 12, 3) for k in range(3)]]
)
def test_it_is_orthonormal_starts_as_told_and_holds_what_was_added(comm, blocks):
    rng = np.random.default_rng(comm.rank)
    weights, first, added = (
        rng.uniform(1, 2, 12),
        rng.normal(size=(1, 12)),
        rng.normal(size=(2, 12)),
    )
    first /= total(comm, np.sum(first**2 * weights)) ** 0.5
    matrix = PETSc.Mat().createAIJ(((12, None), (12, None)), nnz=1, comm=comm)
    matrix.setDiagonal(PETSc.Vec().createWithArray(weights, comm=comm))
    basis = BlockBasis(matrix, [np.array(each) for each in blocks], first)
    for vector in added:
        basis.add(vector.copy())
    vectors = basis.vectors()
    assert len(vectors) == 3 * max(len(blocks), 1)
    assert total(comm, vectors * weights @ vectors.T) == pytest.approx(
        np.eye(basis.size), abs=1e-14
    )
    assert np.abs(vectors[0]) == pytest.approx(np.abs(first[0]), abs=1e-14)
    assert basis.vectors(1, 3) == pytest.approx(vectors[1:3], abs=1e-15)
    assert basis.combined(basis.products(added * weights)) == pytest.approx(added, abs=1e-13)
