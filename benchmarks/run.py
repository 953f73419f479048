"""Measure fracdolfinx beside its yardsticks, and print the tables of docs/performance.md."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Cells a side: a tenth of the large size's unknowns, the middle size, and the large one.
CELLS = {2: (324, 512, 1024), 3: (47, 48, 100)}

type Row = tuple[str, float, str, str]
"""A figure's name and value, its target such as "≤ 2", and what it was computed from."""


def job(name: str, *numbers: int, ranks: int = 1) -> dict[str, Any]:
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [sys.executable, str(HERE / "jobs.py"), name, *map(str, numbers)]
    command = [mpirun, "-n", str(ranks), *command] if ranks > 1 else command
    done = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def poisson() -> Iterator[Row]:
    for dim, (_, middle, large) in CELLS.items():
        for cells, perturbed in ((middle, 0), (large, 0), (middle, 1)):
            run = job("evolution", dim, cells, 3 if cells == large else 5, perturbed)
            counts, best = run["counts"], min(run["poisson"].values())
            rivals = ", ".join(f"{name} {value:.3g} s" for name, value in run["poisson"].items())
            yield (
                f"Over one Poisson solve, {cells}{'²³'[dim - 2]}{', perturbed' * perturbed}",
                run["seconds"] / best,
                "" if perturbed else f"≤ {2.5 if dim == 2 else 2}",
                f"{run['seconds']:.3g} s by {run['solver']}, {counts['solves']} solves, "
                f"{counts['iterations']} iterations, error {run['error']:.0e}; "
                f"Poisson: {rivals}, {run['poisson_iterations']} iterations",
            )


def scaling() -> Iterator[Row]:
    for dim, (few, _, many) in CELLS.items():
        small, large = job("growth", dim, few, many, 3)["seconds"]
        unknowns = (few - 1) ** dim, (many - 1) ** dim
        yield (
            f"Time per unknown, tenfold unknowns, {dim}D",
            large / small * unknowns[0] / unknowns[1],
            "≤ 1.5",
            f"{small:.3g} s for {unknowns[0]:,}; {large:.3g} s for {unknowns[1]:,}",
        )
        one, two = job("speed_up", dim, many, 3, ranks=2)["seconds"]
        yield f"Two ranks against one, {dim}D", one / two, "≥ 1.5", f"{one:.3g} s and {two:.3g} s"
        one, two = (job("memory", dim, many, ranks=ranks)["gigabytes"] for ranks in (1, 2))
        limit = f"≤ {2.5 if dim == 2 else 4}"
        yield (
            f"Peak memory in GB, streamed, {dim}D",
            one,
            limit,
            f"{two:.2f} GB on two ranks in all",
        )


def rivals() -> Iterator[Row]:
    run = job("by_hand", 128)
    details = f"{run['theirs']:.3g} s for {run['steps']:,} steps, error {run['error']:.1e}"
    yield "Faster than L1 by hand, 128²", run["theirs"] / run["ours"], "≥ 100", details
    peers = [(cells, *entry) for cells in (128, 256) for entry in job("peer", cells, 1300).items()]
    for cells, name, run in peers:
        yield (
            f"Faster than pycaputo, h = 1/{cells}, error {run['error']:.0e}",
            run["theirs"] / run["ours"],
            "≥ 100" if name == "best" else "",
            f"{run['theirs']:.3g} s for {run['steps']} graded {run['scheme']} steps, or "
            f"{run['assisted']:.2g} s with a banded solve written for it; ours {run['ours']:.2g} s",
        )


def methods() -> Iterator[Row]:
    runs = job("own_methods", 128)
    for name, run in runs.items():
        details = (
            f"{run['seconds']:.3g} s, error {run['last']:.0e} at t = 1, {run['worst']:.0e} at worst"
        )
        yield (
            f"`{name}` over Krylov, 128²",
            run["seconds"] / runs["Krylov()"]["seconds"],
            "",
            details,
        )


def stepping() -> Iterator[Row]:
    run = job("l1_step", 256, 2000)
    yield (
        "An L1 step over its solve, 256²",
        run["step"] / run["solve"],
        "≤ 2",
        f"{run['step'] * 1e3:.3g} ms",
    )
    short, long = job("long_run", 10**5), job("long_run", 10**6)
    details = f"{long['seconds']:.3g} s for a million steps, h = 1/128, error {long['error']:.0e}"
    yield "Time for ten times the steps", long["seconds"] / short["seconds"], "≤ 13", details
    growth = long["gigabytes"] / short["gigabytes"]
    yield "Memory for ten times the steps", growth, "≤ 1.2", f"{long['gigabytes']:.2f} GB"


def reuse() -> Iterator[Row]:
    for orders in (5, 9):
        for first, (all_orders, one) in job("sweep", 512, orders).items():
            yield (
                f"A further α, in % of α = {first}; 0.1 to {orders / 10}, 512²",
                100 * (all_orders / one - 1) / (orders - 1),
                "≤ 10",
                f"{all_orders:.3g} s for {orders} orders, {one:.3g} s for the one",
            )
    run = job("fit", 256)
    fit, solve = run["seconds"]
    details = f"{fit:.3g} s, fitted values right to {run['error']:.0e}"
    yield "A fit over one solve, 256²", fit / solve, "≤ 3", details


def small_case() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        case, seconds = Path(folder, "case.toml"), []
        case.write_text(
            'alpha = 0.5\ntimes = [0.005, 0.01, 1]\ninitial = "x < 0.5"\n'
            'mesh = { shape = "square", cells = 64 }\n'
        )
        for _ in range(4):
            start = time.perf_counter()
            command = [sys.executable, "-m", "fracdolfinx", "run", str(case), "--out", folder]
            subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.DEVNULL, check=True)
            seconds.append(time.perf_counter() - start)
        integral = json.loads(Path(folder, "summary.json").read_text())["integral"][-1]
    if not abs(integral / 0.009902 - 1) < 3e-3:  # from the sine series
        raise SystemExit(f"The small case gives ∫u = {integral}.")
    yield "A small case in seconds, whole process", min(seconds), "≤ 3", "64², with the picture"


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    part.__name__: part for part in (poisson, scaling, rivals, methods, stepping, reuse, small_case)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    print("| Figure | Measured | Target | From |\n|---|---|---|---|")
    for name in names:
        for figure, value, target, details in PARTS[name]():
            if target and (value - float(target[2:])) * (1 if target[0] == "≤" else -1) > 0:
                target += ", **missed**"
            print(f"| {figure} | {value:.3g} | {target} | {details} |", flush=True)


if __name__ == "__main__":
    main()
