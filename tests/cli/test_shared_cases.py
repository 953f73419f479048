"""The public cases, whose expected values come from an independent solver."""

import json

import numpy as np
import pytest

from fracdolfinx.cli.main import main

CASES = [
    "ring",
    "lumped_variable",
    "point_3d",
    "anisotropic",
    "robin_ring",
    "two_materials",
    "clamped_beams",
]
KEYS = ["l2_norm", "h1_seminorm", "integral", "probes"]


@pytest.fixture
def errors(shared, folder):
    """Run a case, and give the relative error of each value, with a column for each time."""

    def run(name, *overrides):
        case = shared / "cases" / f"{name}.toml"
        sets = [word for override in overrides for word in ("--set", override)]
        assert (
            main(["run", str(case), "--out", str(folder), "--set", "output.fields=false", *sets])
            == 0
        )
        found, expected = (
            json.loads(path.read_text())
            for path in (folder / "summary.json", case.with_suffix(".json"))
        )
        assert found["times"] == expected["times"]
        return np.vstack([np.abs(np.divide(found[key], expected[key]) - 1).T for key in KEYS])

    return run


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["krylov", "spectral"])
@pytest.mark.parametrize("name", CASES)
def test_methods_that_are_exact_in_time(errors, name, method):
    assert errors(name, f"method.name={method}").max() < 1e-6


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
def test_l1_converges_at_first_order_at_every_time(errors, name):
    steps = 8000 if name == "clamped_beams" else 3100  # its first time is the earliest, at T/1000
    coarse, fine = (errors(name, "method.name=l1", f"method.steps={k * steps}") for k in (1, 2))
    np.testing.assert_allclose(np.log2(coarse.max(axis=0) / fine.max(axis=0)), 1, atol=0.1)
    assert fine.max() < 0.03 and fine[:, -1].max() < 2e-4
