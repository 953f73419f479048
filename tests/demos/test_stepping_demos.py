import csv
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.serial

DEMOS = Path(__file__).parents[2] / "demos"


def table(launch, folder, coloured_share, name, *arguments):
    result = launch(DEMOS / f"{name}.py", "--out", folder, *arguments, ranks=2)
    assert result.returncode == 0, result.stderr
    assert coloured_share(folder / f"{name}.png") > 0.002
    return list(csv.reader((folder / f"{name}.csv").read_text().splitlines()))[1:]


def test_error_against_work(launch, folder, coloured_share):
    rows = table(launch, folder, coloured_share, "error_against_work", "--cells", 12)
    runs = {name: np.array([r[1:] for r in rows if r[0] == name], float) for name, *_ in rows}
    orders = {
        "L1": 1,
        "L1 graded": 1.2,
    } | {f"BDF {k}": k for k in range(1, 5)}
    for name, order in orders.items():
        assert np.log2(runs[name][-2, 3] / runs[name][-1, 3]) == pytest.approx(order, abs=0.1)
    assert runs["L1 corrected"][-1, 3] < runs["L1"][-1, 3] / 20
    for name in ("Krylov", "Spectral"):
        assert (runs[name][:, 3] < runs[name][:, 0]).all()
    assert runs["Krylov"][-1, 1] < 20


def test_allen_cahn_front_moves_by_its_curvature(launch, folder, coloured_share):
    rows = table(launch, folder, coloured_share, "allen_cahn", "--cells", 32, "--steps", 60)
    t, classical, slower, slowest = np.array(rows, float).T
    assert np.polyfit(t[1:], classical[1:], 1)[0] == pytest.approx(-2 * np.pi, rel=0.05)
    assert classical[-1] < slower[-1] < slowest[-1] < slowest[1] < slowest[0]
