import json
import runpy
from pathlib import Path

import pytest

from fracdolfinx.cli.main import main

CASE = """
alpha = 0.7
times = { start = 0.01, stop = 1, count = 12, spacing = "log" }
initial = "x < 0.5"
diffusivity = 0.3
probes = [[0.25, 0.5], [0.75, 0.5]]
mesh = { shape = "square", cells = 8 }
"""


@pytest.mark.serial
def test_fit_reads_what_run_wrote_also_as_a_spreadsheet_saves_it(comm, folder, coloured_share):
    case, data, saved = folder / "case.toml", folder / "probes.csv", folder / "saved.csv"
    if comm.rank == 0:
        case.write_text(CASE)
    comm.Barrier()
    assert main(["run", str(case), "--out", str(folder)]) == 0
    if comm.rank == 0:
        header, *rows = data.read_text().replace(",", ";").replace(".", ",").splitlines()
        saved.write_text("\r\n".join(["Tracer", header, "0;1;0", "", *rows[::-1]]), "utf-16")
    comm.Barrier()

    def fit(*arguments):
        guess = ["--set", "alpha=0.2", "--set", "diffusivity=3", "--out", folder]
        status = main(list(map(str, ["fit", case, *guess, *arguments])))
        return status or comm.bcast(json.loads((folder / "fit.json").read_text()))

    for arguments in ([saved], [data, "--weights", data]):
        result = fit(*arguments)
        assert (result["alpha"], result["diffusivity_scale"]) == pytest.approx((0.7, 0.1), rel=1e-6)
    assert (result["format"], result["warnings"]) == (1, [])
    assert 0.002 < coloured_share(folder / "fit.png") < 0.1
    assert fit(data, "--fix", "alpha")["alpha"] == 0.2
    assert fit(data, "--weights", saved) == fit(folder / "missing.csv") == fit(case) == 2


def test_demo_finds_what_made_its_data(folder):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos/fit_point_release.py"))
    result = demo["main"](folder)
    assert result.alpha == pytest.approx(demo["ALPHA"], abs=0.005)
    assert result.diffusivity_scale == pytest.approx(demo["DIFFUSIVITY"], rel=0.01)
