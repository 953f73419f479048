"""Case files, all the way to a solution."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.support.errors import on_root

CLOSED = """alpha = 0.5
times = [1]
initial = 0
mesh = { shape = "square", cells = 4 }
boundary = [{ neumann = 0 }]
"""


@pytest.fixture
def solve(comm, folder):
    def solve(*overrides):
        on_root(comm, lambda: (folder / "case.toml").write_text(CLOSED))
        case = fd.io.read_case(comm, folder / "case.toml", overrides)
        return fd.solve(case.problem, case.times, space=case.space, method=case.method)

    return solve


def test_a_product_source_takes_the_fast_path(solve):
    points = '{points = [[0.3, 0.4]], weights = [3], amplitude = "sqrt(t)/gamma(1.5)"}'
    solution = solve(f'source=["2*x * t^1.5 * 2/gamma(2.5)", {points}]')
    assert solution.report.method["name"] == "krylov"
    assert fd.analysis.integral(solution[-1]) == pytest.approx(1 + 3, rel=1e-7)  # t² + 3t


@pytest.mark.serial
def test_a_nonlinear_source_follows_its_ode(solve):
    source = "source=where(u < 2, u*(1 - u), 0) + t*exp(-u^2)"
    (u,) = solve("alpha=1", "initial=0.1", source, "method={name='bdf', order=2, steps=200}")
    ode = solve_ivp(lambda t, u: u * (1 - u) + t * np.exp(-(u**2)), (0, 1), [0.1], rtol=1e-10)
    assert u.x.array == pytest.approx(ode.y[0, -1], rel=1e-4)


def test_a_nonlinear_source_by_region_equals_that_reaction(solve, folder):
    assert main(["example", "aquifer", "--out", str(folder)]) == 0
    common = ("mesh.file=aquifer.msh", "initial=1", "method={name='l1', steps=4}")
    (linear,) = solve(*common, "reaction={regions = {sand = 0, clay = 5}}")
    (nonlinear,) = solve(*common, "source={regions = {sand = 0, clay = '-5*u'}}")
    assert fd.analysis.integral(linear) < 1.7
    assert fd.analysis.integral(nonlinear) == pytest.approx(fd.analysis.integral(linear), rel=1e-7)


@pytest.mark.serial
def test_the_public_cases_give_their_expected_values(comm, shared):
    paths = sorted((shared / "cases").glob("*.toml"))
    assert len(paths) >= 7
    for path in paths:
        case = fd.io.read_case(comm, path)
        solution = fd.solve(case.problem, case.times, space=case.space, method=case.method)
        expected = json.loads(path.with_suffix(".json").read_text())["l2_norm"]
        assert [fd.analysis.l2_norm(u) for u in solution] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("source", "message"), [("log(0*u)", "nonlinear source"), ("gamma(u)", "'gamma'")]
)
def test_what_ufl_cannot_express_is_refused(solve, source, message):
    with pytest.raises(fd.InputError, match=message):
        solve(f"source={source}")
