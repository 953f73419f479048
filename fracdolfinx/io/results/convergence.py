"""A convergence study as a table: for the terminal, as CSV and as LaTeX."""

import math
import textwrap
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.plotting.convergence import draw_convergence, draw_time_convergence
from fracdolfinx.plotting.figures import figure_bytes
from fracdolfinx.support.errors import on_root
from fracdolfinx.support.files import csv_text, replace_files
from fracdolfinx.verification.convergence import ConvergenceStudy, Row
from fracdolfinx.verification.time_convergence import StepsRow, TimeConvergenceStudy

type Study = ConvergenceStudy | TimeConvergenceStudy

FILES = ("convergence.csv", "convergence.tex", "convergence.png")
_FORMAT = 1

# The fields of a row that are shown, with their headings for a terminal and for LaTeX.
_COLUMNS = {
    "t": ("t", "$t$"),
    "steps": ("steps", "steps"),
    "cells": ("cells", "cells"),
    "h": ("h", "$h$"),
    "dofs": ("dofs", "dofs"),
    "l2": ("L2 error", "$L^2$ error"),
    "l2_rate": ("rate", "rate"),
    "h1": ("H1 error", "$H^1$ error"),
    "h1_rate": ("rate", "rate"),
    "linf": ("max error", r"$L^\infty$ error"),
    "linf_rate": ("rate", "rate"),
    "l2_over_steps": ("L2, all steps", "$L^2$, all steps"),
    "l2_over_steps_rate": ("rate", "rate"),
}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def write_convergence(comm: MPI.Comm, study: Study, folder: str | Path, *, title: str = "") -> None:
    """Write `convergence.csv`, `convergence.tex` and `convergence.png`. Collective."""

    def write() -> None:
        if isinstance(study, ConvergenceStudy):
            names, figure = list(Row.__annotations__), draw_convergence(study, title)
        else:
            names, figure = list(StepsRow.__annotations__), draw_time_convergence(study, title)
        table = csv_text(
            [*names, "format"],
            [[*(math.nan if v is None else v for v in row), _FORMAT] for row in study.rows],
        )
        contents = table, _latex(study, title), figure_bytes(figure)
        replace_files(Path(folder), dict(zip(FILES, contents, strict=True)))

    on_root(comm, write)


def convergence_text(study: Study) -> str:
    """The table for a terminal, one block for each time."""
    header = [text for text, _ in _columns(study).values()]
    blocks = [[header], *_blocks(study, lambda error: f"{error:.4e}", "-")]
    widths = [max(len(line[k]) for block in blocks for line in block) for k in range(len(header))]
    texts = (
        "\n".join("  ".join(map(str.rjust, line, widths)) for line in block) for block in blocks
    )
    table = next(texts) + "\n" + "\n\n".join(texts)
    return f"{table}\n\n{textwrap.fill(_caption(study, '||v||', 'H1'), 80)}"


def _latex(study: Study, title: str) -> str:
    def number(error: float) -> str:
        mantissa, _, exponent = f"{error:.3e}".partition("e")
        return rf"${mantissa}\times10^{{{int(exponent)}}}$" if exponent else r"$\infty$"

    name = "".join(_LATEX.get(sign, sign) if sign.isprintable() else " " for sign in title)
    caption = (f"{name}. " if name else "") + _caption(study, r"$\|v\|$", "$H^1$")
    header = [latex for _, latex in _columns(study).values()]
    lines = [
        f"% fracdolfinx convergence table, format {_FORMAT}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{'r' * len(header)}}}",
        r"\hline",
        " & ".join(header) + r" \\",
        r"\hline",
    ]
    for block in _blocks(study, number, "--"):
        lines += [*(" & ".join(line) + r" \\" for line in block), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table}", ""])


def _columns(study: Study) -> dict[str, tuple[str, str]]:
    def is_known(name: str) -> bool:
        value = getattr(study.rows[-1], name.removesuffix("_rate"), None)
        return value is not None and not math.isnan(value)

    return {name: headings for name, headings in _COLUMNS.items() if is_known(name)}


def _blocks(study: Study, number: Callable[[float], str], blank: str) -> list[list[list[str]]]:
    def entry(name: str, value: float) -> str:
        if math.isnan(value):
            return blank
        if name.endswith("rate"):
            return f"{value:.2f}"
        if f"{name}_rate" in _COLUMNS:
            return number(value)
        return format(value, {"t": "g", "h": ".4g"}.get(name, ""))

    return [
        [[entry(name, getattr(row, name)) for name in _columns(study)] for row in study.at(t)]
        for t in study.times
    ]


def _caption(study: Study, norm: str, h1: str) -> str:
    scale = f"divided by {norm}" if study.normalized else "absolute"
    text = f"Errors are {scale}, and against {study.reference}. Time method: {study.method}."
    if any(getattr(row, "h1", 0) == math.inf for row in study.rows):
        text += f" The {h1} error is infinite, as is the largest: a Dirac mass leaves a pole in u."
    return text
