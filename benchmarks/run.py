"""Measure fracdolfinx beside its yardsticks, and print the tables of docs/performance.md."""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Cells a side: a tenth of the large size's unknowns, and the large size.
CELLS = {2: (324, 1024), 3: (47, 100)}

LABELS = {
    "plain": "α = 0.5",
    "high": "α = 0.9",
    "early": "α = 0.95 from t = 1e-6",
    "multigrid": "α = 0.95 from t = 1e-6 by multigrid",
    "flow": "α = 0.8 with flow at Péclet 10",
    "regions": "α = 0.4 and 0.8 by region",
    "pulse": "α = 0.5 with a pulsed Dirichlet value",
}
CASE = """alpha = 0.5
times = {times}
initial = "x < 0.5"
mesh = {{ shape = "square", cells = {cells} }}
observe = [{{ name = "all", integral = true }}]
output = {{ fields = {fields} }}
"""

type Row = tuple[str, float, str]
"""A figure's name and value, and what it was computed from."""


def _python(*arguments: Path | int | str, ranks: int) -> list[str]:
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return [
        *([mpirun, "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, arguments),
    ]


def job(name: str, *arguments: int | str, ranks: int = 1) -> dict[str, Any]:
    command = _python(HERE / "jobs.py", name, *arguments, ranks=ranks)
    done = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _evolutions(dim: int, cells: int, rounds: int, family: str, *names: str) -> Iterator[Row]:
    for name, run in job("evolution", dim, cells, rounds, family, *names).items():
        (ours, theirs), counts = run["seconds"], run["counts"]
        size = f"{cells}{'²³'[dim - 2]}"
        mesh = f"gmsh, {dim}D, {run['unknowns']:,} nodes" if family == "gmsh" else size
        yield (
            f"{LABELS[name]}, {mesh}",
            ours / theirs,
            f"{ours:.3g} s and {theirs:.3g} s; {counts['solves']} solves by {run['solver']}; "
            f"{run['gigabytes']:.1f} GB",
        )


def poisson() -> Iterator[Row]:
    yield from _evolutions(2, 512, 5, "uniform", "plain", "high")
    yield from _evolutions(2, 1024, 3, "uniform", "plain")
    yield from _evolutions(2, 1024, 1, "uniform", "early")
    yield from _evolutions(2, 1024, 1, "uniform", "multigrid")
    yield from _evolutions(3, 48, 3, "uniform", "plain")
    yield from _evolutions(2, 300, 5, "gmsh", "plain")
    yield from _evolutions(3, 40, 3, "gmsh", "plain")


def transport() -> Iterator[Row]:
    yield from _evolutions(2, 512, 1, "uniform", "pulse", "flow", "regions")
    for degree, count in ((1, 100), (3, 100), (1, 10_000)):
        seconds = job("column", degree, count)["seconds"]
        yield f"A column in ms, {count:,} times", 1e3 * seconds, f"200 cells of degree {degree}"


def _seconds(*arguments: str | Path) -> float:
    """The processor time of a Python process, the system's share included."""
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    line = [sys.executable, *map(str, arguments)]
    subprocess.run(line, env=ENVIRONMENT, stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def _run_case(folder: str, cells: int, count: int, fields: str) -> float:
    times = [0.005 ** (1 - index / (count - 1)) for index in range(count)]
    Path(folder, "case.toml").write_text(CASE.format(times=times, cells=cells, fields=fields))
    out = Path(tempfile.mkdtemp(dir=folder))
    seconds = _seconds("-m", "fracdolfinx", "run", Path(folder, "case.toml"), "--out", out)
    integral = json.loads((out / "summary.json").read_text())["observations"]["all"][-1]
    if not abs(integral / 0.009902 - 1) < 3e-3:  # from the sine series
        raise SystemExit(f"The command gives ∫u = {integral}.")
    shutil.rmtree(out)
    return seconds


def command() -> Iterator[Row]:
    def row(figure: str, ours: float, theirs: float) -> Row:
        return figure, ours / theirs, f"{ours:.3g} s and {theirs:.3g} s"

    with tempfile.TemporaryDirectory() as folder:
        bare, small, usage = map(min, zip(*(_small_runs(folder) for _ in range(4)), strict=True))
        yield row("64² with its picture, over importing DOLFINx", small, bare)
        yield row("`--help`, over the same", usage, bare)
        script, path = HERE / "plain_poisson.py", Path(folder, "poisson.xdmf")
        _seconds(script, "4", path)  # compiles its forms
        whole = _run_case(folder, 1024, 50, "true")
        plain = _seconds(script, "1024", path)
        observed = _run_case(folder, 1024, 50, "false")
        yield row("1024² and 50 times, over a Poisson script", whole, plain)
        yield row("The same with `fields = false`", observed, plain)


def _small_runs(folder: str) -> list[float]:
    bare, usage = (
        _seconds("-c", "import mpi4py.MPI, dolfinx.fem.petsc"),
        _seconds("-m", "fracdolfinx", "-h"),
    )
    return [bare, _run_case(folder, 64, 3, "true"), usage]


def rivals() -> Iterator[Row]:
    for name, label, unit, digits in [
        ("contour", "a contour integral", "complex solves", 4),
        ("contour", "a contour integral", "complex solves", 8),
        ("bdf2", "corrected BDF2", "steps in each of six runs", 4),
        ("l1", "graded L1", "steps of each size", 4),
    ]:
        run = job("by_hand", 128, name, digits)
        theirs, ours = run["seconds"]
        details = f"{theirs:.3g} s for {run['effort']} {unit}; ours {ours:.2g} s"
        yield f"Faster than {label}, to 1e-{digits}", theirs / ours, details


def reuse() -> Iterator[Row]:
    for name, (nine, one) in job("sweep", 256, 9).items():
        details = f"{nine:.3g} s for α = 0.1 to 0.9, {one:.3g} s for 0.9"
        yield f"A further α in %, with {name}, 256²", 100 * (nine / one - 1) / 8, details


def scaling() -> Iterator[Row]:
    for dim, (few, many) in CELLS.items():
        small, large = job("growth", dim, few, many, 3)["seconds"]
        unknowns = (few - 1) ** dim, (many - 1) ** dim
        yield (
            f"Time per unknown, tenfold unknowns, {dim}D",
            large / small * unknowns[0] / unknowns[1],
            f"{small:.3g} s for {unknowns[0]:,}; {large:.3g} s for {unknowns[1]:,}",
        )
        one, two = job("speed_up", dim, many, 3, ranks=2)["seconds"]
        yield f"Two ranks against one, {dim}D", one / two, f"{one:.3g} s and {two:.3g} s"
        one, two = (job("memory", dim, many, ranks=ranks)["gigabytes"] for ranks in (1, 2))
        yield f"Peak memory in GB, streamed, {dim}D", one, f"{two:.2f} GB on two ranks in all"


def messages() -> Iterator[Row]:
    """The columns of this part are those of its table in docs/performance.md."""
    for ranks in (2, 4, 8, 16):
        subprocess.run(_python(HERE / "messages.py", ranks=ranks), env=ENVIRONMENT, check=True)
    yield from ()


def pycaputo() -> Iterator[Row]:
    for cells in (128, 256):
        for run in job("peer", cells, 1300).values():
            yield (
                f"Faster than pycaputo, h = 1/{cells}, error {run['error']:.0e}",
                run["theirs"] / run["ours"],
                f"{run['theirs']:.3g} s for {run['steps']} graded {run['scheme']} steps, or "
                f"{run['assisted']:.2g} s with a banded solve; ours {run['ours']:.2g} s",
            )


def methods() -> Iterator[Row]:
    runs = job("own_methods", 128)
    unit = runs.pop("Krylov()")["seconds"]
    for name, run in runs.items():
        details = f"error {run['last']:.0e} at t = 1, {run['worst']:.0e} at worst"
        yield f"`{name}` over Krylov, 128²", run["seconds"] / unit, details
    run = job("l1_step", 256, 2000)
    yield "An L1 step over its solve, 256²", run["step"] / run["solve"], f"{run['step']:.2g} s"
    short, long = job("long_run", 10**5), job("long_run", 10**6)
    details = f"{long['seconds']:.3g} s for a million steps, h = 1/128, error {long['error']:.0e}"
    yield "Time for ten times the steps", long["seconds"] / short["seconds"], details
    growth = long["gigabytes"] / short["gigabytes"]
    yield "Memory for ten times the steps", growth, f"{long['gigabytes']:.2f} GB"


USUAL = (poisson, transport, command, rivals, reuse)
SCRIPTS = ("models", "nonlinear", "stepping", "fitting", "verification")  # each prints its own rows
SLOW = (scaling, messages, pycaputo, methods)
PARTS: dict[str, Callable[[], Iterator[Row]]] = {part.__name__: part for part in (*USUAL, *SLOW)}


def main() -> None:
    known = [*PARTS, *SCRIPTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(known)}")
    names = parser.parse_args().parts or [*(part.__name__ for part in USUAL), *SCRIPTS]
    if unknown := set(names) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(known)}")
    print("| Figure | Measured | From |\n|---|---|---|", flush=True)
    for name in names:
        if name in SCRIPTS:
            subprocess.run([sys.executable, HERE / f"{name}.py"], env=ENVIRONMENT, check=True)
            continue
        for figure, value, details in PARTS[name]():
            print(f"| {figure} | {value:.3g} | {details} |", flush=True)


if __name__ == "__main__":
    main()
