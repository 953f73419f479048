import runpy
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "method", "why"),
    [
        ("creep", "krylov", "is linear in u"),
        ("mixed_fluxes", "krylov", "is linear in u"),
        ("burgers", "adaptive", "is not linear in u"),
    ],
)
def test_it_meets_its_closed_form(folder, monkeypatch, name, method, why):
    monkeypatch.chdir(folder)
    found = runpy.run_path(str(DEMOS / f"{name}.py"))
    assert found["error"] < 5e-5
    assert f"by {method}" in str(found["solution"]) and why in str(found["solution"])
