import numpy as np
import pytest

from fracdolfinx.methods.stepping.fixed.grids import make_grid, split_outputs

pytestmark = pytest.mark.serial


def test_graded_grid_is_the_textbook_one():
    n = np.arange(51)
    np.testing.assert_allclose(make_grid(np.array([2.0]), 50, 3).times(n), 2 * (n / 50) ** 3)


def test_outputs_on_a_uniform_grid_are_found_despite_rounding():
    outputs = np.array([0.1, 0.29, 0.1 + 0.2, 0.335, 0.57, 1.0])
    grid = make_grid(outputs, 100)
    assert [grid.position(t) for t in outputs] == [10, 29, 30, 33.5, 57, 100]
    assert grid.halved().position(0.335) == 67


def test_grids_increase_and_hold_every_output():
    random = np.random.default_rng(2)
    for _ in range(200):
        times = 10 ** random.uniform(-3, 0, random.integers(1, 30)) * 10 ** random.uniform(-50, 50)
        outputs = np.unique([*times, np.nextafter(times[0], 0)])
        coarse = make_grid(outputs, random.integers(1, 3000), 10 ** random.uniform(0.001, 3))
        for grid in (coarse, coarse.halved()):
            sizes = grid.sizes(np.arange(1, grid.steps + 1))
            assert sizes.min() == grid.shortest_after(0) > 0
            numbers = np.array([int(grid.position(t)) for t in outputs])
            assert (grid.times(numbers) == outputs).all()


def test_outputs_are_split_by_ratio():
    groups = split_outputs(np.array([1e-6, 0.005, 0.01, 0.1, 1.0]), 0.1)
    assert [group.tolist() for group in groups] == [[1e-6], [0.005, 0.01], [0.1, 1.0]]
