"""Errors that no tolerance removes are in the estimate, and get a warning."""

import numpy as np
import pytest

import fracdolfinx as fd

TIMES = [1, 10, 100]
# Two stirred tanks and the barrier between them, by the Laplace transform in closed form.
DONOR = np.array([0.9655693987212548, 0.9197760639189465, 0.7756537816367168])
METHODS = {
    "banded": fd.Krylov(),
    "lanczos": fd.Krylov(petsc_options={"pc_type": "cholesky"}),
    "bdf": fd.BDF(2, 40),
}


def tanks(comm, contrast, method, **data):
    def diffusivity(x):
        return np.where((x[0] > 1) & (x[0] < 1.1), 1e-3, contrast)

    mesh, donor = fd.mesh.interval(comm, 105, bounds=[0, 2.1]), fd.Observation("donor", point=0.5)
    data = {"diffusivity": diffusivity, "boundary": fd.Neumann(), **data}
    problem = fd.Problem(mesh, 0.7, lambda x: x[0] < 1, **data)
    return fd.solve(problem, TIMES, space=fd.Galerkin(degree=3), method=method, observe=donor)


@pytest.mark.parametrize("contrast", [1e8, 1e12])
@pytest.mark.parametrize(
    "name", ["banded", "lanczos", pytest.param("bdf", marks=pytest.mark.serial)]
)
def test_the_estimate_holds_the_rounding_of_a_contrast(comm, name, contrast):
    with pytest.warns(UserWarning, match="Lower the contrast"):
        solution = tanks(comm, contrast, METHODS[name])
    errors = np.abs(solution.observations["donor"] / DONOR - 1)
    assert (np.minimum(errors, 1) < 2 * np.array(solution.report.error_estimates)).all()


def test_a_moderate_contrast_is_right_and_gets_no_warning(comm):
    assert tanks(comm, 1e3, fd.Krylov(1e-5)).observations["donor"] == pytest.approx(DONOR, rel=1e-4)


def test_a_tank_with_a_dirichlet_value_does_not_hide_the_other(comm):
    with pytest.warns(UserWarning, match="error of 1e.00"):
        tanks(comm, 1e14, fd.Krylov(), boundary=fd.Dirichlet(1, on="xmin"))


@pytest.mark.serial
def test_a_sawtooth_in_a_flux_is_reported(comm):
    def solve(initial):
        problem = fd.Problem(fd.mesh.interval(comm, 20), 1, initial)
        options = {"space": fd.Galerkin(degree=4), "observe": fd.Observation("q", flux="xmax")}
        solution = fd.solve(problem, [0.1], method=fd.Alikhanov(50), **options)
        return solution.observations["q"][0], solution.report.error_estimates[0]

    with pytest.warns(UserWarning, match="swings from step to step"):
        flux, estimate = solve(1)
    right = 4 * np.exp(-0.1 * np.pi**2 * np.array([1, 9])).sum()
    assert 0.3 < estimate / abs(flux / right - 1) < 3
    flux, estimate = solve(lambda x: np.sin(np.pi * x[0]))
    assert flux == pytest.approx(np.pi * np.exp(-0.1 * np.pi**2), rel=1e-3)
    assert estimate is None
