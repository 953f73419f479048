"""A convergence study as a table: for the terminal, as CSV and as LaTeX."""

import math
import textwrap
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.io.files import csv_text, replace_files
from fracdolfinx.plotting.convergence import draw_convergence
from fracdolfinx.plotting.figures import png_bytes
from fracdolfinx.support.errors import on_root
from fracdolfinx.verification.convergence import ConvergenceStudy, Row

FILES = ("convergence.csv", "convergence.tex", "convergence.png")
_FORMAT = 1

_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def write_convergence(
    comm: MPI.Comm, study: ConvergenceStudy, folder: str | Path, *, title: str = ""
) -> None:
    """Write `convergence.csv`, `convergence.tex` and `convergence.png`. Collective."""

    def write() -> None:
        table = csv_text([*Row._fields, "format"], [[*row, _FORMAT] for row in study.rows])
        contents = table, _latex(study, title), png_bytes(draw_convergence(study, title))
        replace_files(Path(folder), dict(zip(FILES, contents, strict=True)))

    on_root(comm, write)


def convergence_text(study: ConvergenceStudy) -> str:
    """The table for a terminal, one block for each time."""
    header = ["t", "cells", "h", "dofs", "L2 error", "rate", "H1 error", "rate"]
    blocks = [[header], *_blocks(study, lambda error: f"{error:.4e}", "-")]
    widths = [max(len(line[k]) for block in blocks for line in block) for k in range(len(header))]
    texts = (
        "\n".join("  ".join(map(str.rjust, line, widths)) for line in block) for block in blocks
    )
    table = next(texts) + "\n" + "\n\n".join(texts)
    return f"{table}\n\n{textwrap.fill(_caption(study, '||v||', 'H1'), 80)}"


def _latex(study: ConvergenceStudy, title: str) -> str:
    def number(error: float) -> str:
        mantissa, _, exponent = f"{error:.3e}".partition("e")
        return rf"${mantissa}\times10^{{{int(exponent)}}}$" if exponent else r"$\infty$"

    name = "".join(_LATEX.get(sign, sign) if sign.isprintable() else " " for sign in title)
    caption = (f"{name}. " if name else "") + _caption(study, r"$\|v\|$", "$H^1$")
    lines = [
        f"% fracdolfinx convergence table, format {_FORMAT}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{caption}}}",
        r"\begin{tabular}{rrrrrrrr}",
        r"\hline",
        r"$t$ & cells & $h$ & dofs & $L^2$ error & rate & $H^1$ error & rate \\",
        r"\hline",
    ]
    for block in _blocks(study, number, "--"):
        lines += [*(" & ".join(line) + r" \\" for line in block), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table}", ""])


def _blocks(
    study: ConvergenceStudy, number: Callable[[float], str], blank: str
) -> list[list[list[str]]]:
    def line(row: Row) -> list[str]:
        l2, h1 = (blank if math.isnan(r) else f"{r:.2f}" for r in (row.l2_rate, row.h1_rate))
        mesh = [f"{row.t:g}", str(row.cells), f"{row.h:.4g}", str(row.dofs)]
        return [*mesh, number(row.l2), l2, number(row.h1), h1]

    return [[line(row) for row in study.at(t)] for t in study.times]


def _caption(study: ConvergenceStudy, norm: str, h1: str) -> str:
    scale = f"divided by {norm}" if study.normalized else "absolute"
    text = f"Errors are {scale}, and against {study.reference}. Time method: {study.method}."
    if any(row.h1 == math.inf for row in study.rows):
        text += f" The {h1} error is infinite, since a Dirac mass leaves a pole in the solution."
    return text
