import csv
import math

import pytest

from fracdolfinx.io import write_convergence
from fracdolfinx.plotting.convergence import draw_convergence
from fracdolfinx.verification.convergence import ConvergenceStudy, Row


def study(l2, h1):
    rows = [
        Row(n, 1 / n, n + 1, t, l2 / n**2, h1 / n, *rates, math.nan, math.nan)
        for n, rates in [(4, [math.nan] * 2), (8, [2, 1 if h1 < math.inf else math.nan])]
        for t in (0.5, 1)
    ]
    return ConvergenceStudy(rows, "the exact series", "krylov", normalized=True)


def test_files_keep_all_digits_and_the_title_stays_text(comm, folder):
    write_convergence(comm, study(1 / 3, math.inf), folder, title=r"50%_$\frac{ & \input{x}")
    rows = list(csv.DictReader((folder / "convergence.csv").read_text().splitlines()))
    assert list(rows[0])[:6] == ["cells", "h", "dofs", "t", "l2", "h1"]
    assert [float(rows[2][key]) for key in ("l2", "h1", "format")] == [1 / 192, math.inf, 1]
    latex = (folder / "convergence.tex").read_text()
    assert r"50\%\_\$\textbackslash{}frac\{ \& \textbackslash{}input\{x\}" in latex
    assert r"1 & 8 & 0.125 & 9 & $5.208\times10^{-3}$ & 2.00 & $\infty$ & -- \\" in latex
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.serial
def test_the_plot_has_reference_slopes_and_survives_zero_errors():
    for axes, slope in zip(draw_convergence(study(1, 1), "").axes, (2, 1), strict=True):
        (x0, y0), (x1, y1) = axes.lines[-1].get_xydata()
        assert math.log(y1 / y0, x1 / x0) == pytest.approx(slope)
        assert len(axes.lines) == 3 and axes.get_yscale() == "log"
    assert not any(axes.lines for axes in draw_convergence(study(0, 0), "").axes)
