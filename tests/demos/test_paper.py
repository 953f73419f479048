"""The demos of the paper, each by the numbers that it writes."""

import csv
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.serial
DEMOS = Path(__file__).resolve().parents[2] / "demos"
KEYS = ["example", "alpha", "t", "mass", "projection", "cells", "norm"]


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def demo(launch, tmp_path):
    def run(name, *arguments, ranks=1, pictures=1):
        script = DEMOS / f"{name}.py"
        done = launch(
            "-W", "error::UserWarning", script, "--out", tmp_path, *arguments, ranks=ranks
        )
        assert done.returncode == 0, done.stderr
        assert sum(path.stat().st_size > 20_000 for path in tmp_path.glob("*.png")) == pictures
        return tmp_path

    return run


@pytest.mark.parametrize("ranks", [1, 2])
def test_all_entries_of_the_tables(demo, ranks):
    out, expected = (
        demo("paper_tables", ranks=ranks, pictures=2),
        table(DEMOS / "interval_tables.csv"),
    )
    rows = table(out / "tables.csv")
    assert len(rows) == 205 and list(rows[0]) == [*KEYS, "computed"]
    for row, entry in zip(rows, expected, strict=True):
        assert [row[key] for key in KEYS] == [entry[key] for key in KEYS]
        assert float(row["computed"]) == pytest.approx(float(entry["recomputed"]), rel=1e-4)
    # The paper's own way gives the printed figures, but for one that is misprinted tenfold.
    printed = [float(entry["printed"]) for entry in expected[-10:]]
    printed[4] *= 10
    stepped = [float(row["computed"]) for row in table(out / "example_e_by_l1.csv")]
    assert stepped == pytest.approx(printed, rel=0.01)


@pytest.mark.parametrize(("dim", "count", "ranks"), [(1, 16, 1), (2, 16, 2), (3, 12, 1)])
def test_each_rate(demo, dim, count, ranks):
    rows = table(demo("convergence_rates", "--dim", dim, ranks=ranks) / "rates.csv")
    assert len(rows) == count
    h = {1: 1 / 1024, 2: 1 / 64, 3: 1 / 16}[dim]
    for row in rows:
        expected = float(row["expected"])
        assert float(row["order"]) == pytest.approx(expected, abs=0.2 if dim == 3 else 0.1), row
        assert 0.002 < float(row["error"]) / h**expected < 3, row


def test_the_error_grows_as_t_tends_to_zero(demo):
    rows = table(demo("short_times", ranks=2) / "powers.csv")
    assert [float(row["power"]) for row in rows] == pytest.approx([0, -1 / 8, -3 / 8], abs=0.02)
    assert all(1e-5 < float(row["error"]) < 1e-2 for row in rows)


def test_the_smoothing_estimates_are_sharp(demo):
    rows = table(demo("smoothing") / "powers.csv")
    expected = [-1 / 8, -1 / 4, -3 / 8, -1 / 8, -3 / 8, -5 / 8, -7 / 8] * 2
    assert [float(row["power"]) for row in rows] == pytest.approx(expected, abs=0.04)


def test_lumping_loses_an_order_on_the_alternating_mesh(demo):
    rows = table(demo("alternating_mesh", ranks=2) / "orders.csv")
    assert [float(row["order"]) for row in rows] == pytest.approx([2] * 5 + [1] * 3, abs=0.1)
    # From an independent solver: ‖lumped − Galerkin‖/‖v‖ and ‖Q_h‖ on both meshes.
    values = [float(rows[index]["value"]) for index in (2, 3, 6, 7)]
    assert values == pytest.approx([2.05e-4, 5.97e-5, 1.27e-3, 9.68e-4], rel=6e-3)


def test_rough_data_keep_their_rates_in_waves(demo):
    rows = table(demo("wave_rates") / "rates.csv")
    assert [float(row["order"]) for row in rows] == pytest.approx([2, 1] * 4, abs=0.1)
    assert all(1e-8 < float(row["error"]) < 0.2 for row in rows)


def test_adapted_meshes_beat_uniform_ones_on_the_l(demo):
    rows = table(demo("adapted_mesh") / "errors.csv")
    nodes, errors = ([float(row[key]) for row in rows] for key in ("nodes", "error"))
    assert all(error < 10.0**-n for n, error in enumerate(errors[8:], 2))
    assert errors[-1] < errors[7] / 20
    uniform, adapted = (
        np.polyfit(np.log(nodes[rows]), np.log(errors[rows]), 1)[0]
        for rows in (slice(4, 8), slice(8, 12))
    )
    assert adapted < -1.6 and uniform > -0.9
    assert nodes[10] < nodes[7] and errors[10] < errors[7] / 10
