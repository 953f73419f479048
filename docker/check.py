"""Check the image from inside it: a case on two ranks, a fit, and the compiled forms."""

import json
import math
import os
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

SHIPPED = Path("/opt/fracdolfinx/forms")

# The polygon is the unit square, meshed by gmsh. At α = ½ and t = 1 the solution at its centre is
# the Mittag-Leffler function E(-z) = exp(z²) erfc(z), where z = 2π² is the mode's eigenvalue.
CASE = """
alpha = 0.5
times = [1]
initial = "sin(pi * x) * sin(pi * y)"
probes = [[0.5, 0.5]]
mesh = { shape = "polygon", vertices = [[0, 0], [1, 0], [1, 1], [0, 1]], cells = 32 }
"""
EIGENVALUE = 2 * math.pi**2
EXACT = math.exp(EIGENVALUE**2) * math.erfc(EIGENVALUE)
TRACER_ORDER = 0.8  # the example's data were made with it


def run(command: str) -> None:
    print("$", command, flush=True)
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL, timeout=600)


def expect(holds: bool, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print("ok:", claim, flush=True)


def new_forms() -> set[str]:
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "fenics/fracdolfinx")
    return {path.name for path in cache.glob("*.so") if not (SHIPPED / path.name).exists()}


def check_case(degree: int, rtol: float) -> None:
    run(f"mpirun -n 2 fracdolfinx run mode.toml --set space.degree={degree} --out mode")
    summary = json.loads(Path("mode/summary.json").read_text())
    ranks, [[value]] = summary["ranks"], summary["probes"]
    expect(ranks == 2, f"it ran on {ranks} ranks")
    expect(math.isclose(value, EXACT, rel_tol=rtol), f"{value:.7f} is within {rtol} of {EXACT:.7f}")


def check_fit() -> None:
    run("fracdolfinx example tracer")
    run("fracdolfinx fit tracer.toml --out fit")
    order = json.loads(Path("fit/fit.json").read_text())["parameters"]["order"]["value"]
    expect(abs(order - TRACER_ORDER) < 0.01, f"the fitted order {order:.3f} is near {TRACER_ORDER}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("mode.toml").write_text(CASE)
        check_case(degree=1, rtol=1e-2)
        check_fit()
        expect(not new_forms(), "the usual forms were compiled already")
        check_case(degree=4, rtol=1e-5)
        expect(bool(new_forms()), "other forms compile")
