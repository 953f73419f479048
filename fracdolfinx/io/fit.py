"""A fit as files: its numbers, and a picture of the readings against it."""

import dataclasses
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracdolfinx.fitting.estimation import Fit
from fracdolfinx.io.files import json_text, write_files
from fracdolfinx.plotting.figures import literal, new_figure, png_bytes
from fracdolfinx.support.errors import on_root

FILES = ("fit.json", "fit.png")
_FORMAT = 1
_MOST_IN_LEGEND = 10


def write_fit(comm: MPI.Comm, fit: Fit, folder: str | os.PathLike[str], *, title: str = "") -> None:
    """Write `fit.json` and `fit.png` into a folder. Collective."""

    def contents() -> dict[str, str | bytes]:
        numbers = json_text({**dataclasses.asdict(fit), "format": _FORMAT})
        return dict(zip(FILES, (numbers, _picture(fit, title)), strict=True))

    write_files(comm, Path(folder), on_root(comm, contents))


def _picture(fit: Fit, title: str) -> bytes:
    figure = new_figure(6.8, 5.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for probe, (measured, fitted) in enumerate(zip(fit.measured.T, fit.fitted.T, strict=True)):
        colour = f"C{probe}"
        top.plot(fit.times, measured, "o", color=colour, markersize=3, label=f"probe {probe + 1}")
        top.plot(fit.times, fitted, color=colour, linewidth=1)
        bottom.plot(fit.times, measured - fitted, "o", color=colour, markersize=2)
    top.plot([], [], color="grey", linewidth=1, label="fit")
    if fit.measured.shape[1] <= _MOST_IN_LEGEND:
        top.legend(fontsize="small")
    alpha_error, scale_error = fit.standard_errors.values()
    result = (
        f"α = {fit.alpha:.4g} ± {alpha_error:.2g},  "
        f"diffusivity × {fit.diffusivity_scale:.4g} ± {scale_error:.2g}"
    )
    top.set(ylabel="u", title=f"{literal(title)}\n{result}".strip())
    bottom.axhline(0, color="grey", linewidth=0.8)
    wide = np.log10(fit.times[-1] / fit.times[0]) > 1.5
    bottom.set(xlabel="t", ylabel="reading − fit", xscale="log" if wide else "linear")
    return png_bytes(figure)
