import math
from pathlib import Path

import pytest

import fracdolfinx as fd

CASE = Path(__file__).parents[2] / "demos" / "polygon.toml"


def test_the_petals_keep_their_area_until_they_reach_the_rim(comm):
    case = fd.io.read_case(comm, CASE)
    (u,) = fd.solve(case.problem, case.times[:1])
    area = math.pi * (0.48**2 + 0.18**2 / 2 - 0.15**2)
    assert fd.analysis.integral(u) == pytest.approx(area, rel=1e-4)
