import re
from pathlib import Path

import mpmath
import pytest

pytestmark = pytest.mark.serial

DEMO = Path(__file__).parents[2] / "demos" / "two_materials.py"


def uptake_transform(s):
    """The Laplace transform of ∫u. In each layer, r·u is a sum of exp(±qr) with k q² = s^α."""
    cavity, interface, outside, clay, robin = 0.3, 0.7, 1, 0.1, 2

    def mode(k, sign, r):
        """u and k ∂u/∂r."""
        q = sign * mpmath.sqrt(s**0.6 / k)
        u = mpmath.exp(q * (r - interface)) / r
        return mpmath.matrix([u, k * (q - 1 / r) * u])

    inner = [mode(1, sign, cavity) for sign in (1, -1)]
    outer = [mode(clay, sign, outside) for sign in (1, -1)]
    jump = [mode(1, sign, interface) for sign in (1, -1)]
    jump += [-mode(clay, sign, interface) for sign in (1, -1)]
    conditions = [
        [inner[0][0], inner[1][0], 0, 0],
        [m[0] for m in jump],
        [m[1] for m in jump],
        [0, 0, *(m[1] + robin * m[0] for m in outer)],
    ]
    c = mpmath.lu_solve(conditions, [1 / s, 0, 0, 0])
    inflow = outside**2 * (c[2] * outer[0][1] + c[3] * outer[1][1])
    inflow -= cavity**2 * (c[0] * inner[0][1] + c[1] * inner[1][1])
    return 4 * mpmath.pi * inflow / s**0.6


def test_the_uptake_matches_the_radial_solution(launch, folder, coloured_share):
    result = launch(DEMO, "--out", folder, ranks=2)
    assert result.returncode == 0, result.stderr
    printed = re.findall(r"t = (\S+) .*: (\S+)", result.stdout)
    assert len(printed) == 4
    for t, uptake in printed:
        exact = mpmath.invertlaplace(uptake_transform, float(t), method="talbot")
        assert float(uptake) == pytest.approx(float(exact), rel=0.015)
    assert coloured_share(folder / "two_materials.png") > 0.05
