"""The eight tables and the figures of Jin, Lazarov and Zhou, on the unit interval.

`interval_tables.csv`, beside this script, lists the entries as printed and as recomputed by an
independent solver. Errors are divided by ‖v‖, except for the Dirac mass of example (d).
"""

import argparse
import csv
import functools
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fracdolfinx as fd
from fracdolfinx import analysis
from fracdolfinx.io import plot_rates

COMM = MPI.COMM_WORLD
CELLS = [8, 16, 32, 64, 128]
INITIAL = {
    "a": lambda x: 4 * x[0] * (1 - x[0]),
    "b": lambda x: np.minimum(x[0], 1 - x[0]),
    "c1": 1,
    "c2": lambda x: x[0],
    "c3": lambda x: x[0] <= 0.5,
    "d": fd.Points([[0.5]]),
    "e": 1,
}
SCHEMES = {"consistent": fd.Galerkin, "lumped": fd.LumpedMass}
KEYS = ["example", "alpha", "t", "mass", "projection", "cells", "norm"]

type Entry = dict[str, str]


def problem(example: str, alpha: float, cells: int) -> fd.Problem:
    k = (lambda x: 3 + np.sin(2 * np.pi * x[0])) if example == "e" else 1
    return fd.Problem(fd.mesh.interval(COMM, cells), alpha, INITIAL[example], diffusivity=k)


def compute(entries: list[Entry]) -> None:
    """Fill in entries that share their example, α, mass and projection."""
    first, times = entries[0], sorted({float(entry["t"]) for entry in entries})
    problem_on = functools.partial(problem, first["example"], float(first["alpha"]))
    space = SCHEMES[first["mass"]](first["projection"])
    rows = analysis.converge(problem_on, CELLS, times, space=space).rows
    for entry in entries:
        t, cells = float(entry["t"]), int(entry["cells"])
        if entry["norm"] == "recovered":
            smooth = problem_on(cells)
            u = fd.solve(smooth, [t], space=space)[0]
            error = analysis.midpoint_error(u, analysis.ExactSolution(smooth), t) / np.sqrt(8 / 15)
        else:
            error = next(getattr(r, entry["norm"]) for r in rows if (r.cells, r.t) == (cells, t))
        entry["computed"] = f"{error:.6e}"


def example_e_by_l1() -> list[Entry]:
    """The paper's way: L1 with τ = 1e-5, against the same scheme with h = 1/512."""
    *coarse, reference = (
        fd.solve(problem("e", 0.5, n), [0.01], space=fd.LumpedMass("lumped"), method=fd.L1(1000))[0]
        for n in [*CELLS, 512]
    )
    errors = [analysis.error_norms(u, reference) for u in coarse]
    return [
        dict(zip(KEYS, ["e", "0.5", "0.01", "lumped", "lumped", str(n), norm], strict=True))
        | {"computed": f"{getattr(error, norm):.6e}"}
        for norm in ("l2", "h1")
        for n, error in zip(CELLS, errors, strict=True)
    ]


def lines(entries: list[Entry]) -> dict[tuple[str, ...], list[float]]:
    """The errors on the five meshes, by example, mass, α, t and norm."""
    groups = itertools.groupby(
        entries, lambda e: [e[k] for k in ("example", "mass", "alpha", "t", "norm")]
    )
    return {tuple(key): [float(entry["computed"]) for entry in group] for key, group in groups}


def show(entries: list[Entry], note: str = "") -> None:
    for (example, mass), table in itertools.groupby(lines(entries).items(), lambda i: i[0][:2]):
        print(f"\nExample ({example}), {mass} mass{note}")
        print(f"alpha      t  norm     {''.join(f'{f"1/{n}":>10}' for n in CELLS)}  ratio")
        for (*_, alpha, t, norm), errors in table:
            numbers = "".join(f"{error:10.2e}" for error in errors)
            print(f"{alpha:>5} {t:>6}  {norm:9}{numbers}{errors[-2] / errors[-1]:7.2f}")


def draw(entries: list[Entry], examples: list[str], path: Path) -> None:
    figure = Figure(figsize=(10, 5 * len(examples)), layout="constrained")
    grid = figure.subplots(len(examples), 2, squeeze=False).flat
    norms = [("l2", "$L^2$", 2), ("h1", "$H^1$", 1)]
    for axes, (example, (norm, name, slope)) in zip(
        grid, itertools.product(examples, norms), strict=True
    ):
        curves = {
            f"α = {alpha}, t = {t}": (1 / np.array(CELLS), errors)
            for (which, _, alpha, t, kind), errors in lines(entries).items()
            if (which, kind) == (example, norm)
        }
        plot_rates(axes, curves, [slope])
        axes.set(title=f"Example ({example}), lumped mass", ylabel=f"{name} error / ‖v‖")
    figure.savefig(path, dpi=130)


def write(entries: list[Entry], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(
            file, [*KEYS, "computed"], extrasaction="ignore", lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(entries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper_tables"))
    out = parser.parse_args().out
    with Path(__file__).with_name("interval_tables.csv").open() as file:
        entries = list(csv.DictReader(file))
    for _, group in itertools.groupby(entries, lambda e: (e["example"], e["alpha"], e["mass"])):
        compute(list(group))
    stepped = example_e_by_l1()
    if COMM.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        write(entries, out / "tables.csv")
        write(stepped, out / "example_e_by_l1.csv")
        draw(entries, ["a"], out / "smooth.png")
        draw(entries, ["c1", "c2"], out / "nonsmooth.png")
        show(entries)
        show(stepped, ", by L1 with tau = 1e-5 against h = 1/512")
        worst = max(abs(float(e["computed"]) / float(e["recomputed"]) - 1) for e in entries)
        print(f"\nAll {len(entries)} entries lie within {worst:.1e} of the independent values.")


if __name__ == "__main__":
    main()
