"""Values of a case that come from an image: { image = "spot.png", bounds = [[0, 1], [0, 1]] }."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.case.document.entries import about, check_path, formula, number, numbers, table
from fracdolfinx.case.formula.tree import evaluate
from fracdolfinx.case.sections.geometry import find_file
from fracdolfinx.io.rasters import read_image
from fracdolfinx.problem.raster import Raster
from fracdolfinx.support.errors import on_root

# An image may stand wherever a formula does, so every reader would otherwise pass these on.
_source: ContextVar[tuple[MPI.Comm, Path]] = ContextVar("source")


@contextmanager
def images_in(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Let the values that are read in this block name images in the folder."""
    token = _source.set((comm, folder))
    try:
        yield
    finally:
        _source.reset(token)


def is_image(value: Any) -> bool:
    return isinstance(value, dict) and ("image" in value or "bounds" in value)


def read_raster(value: Any) -> Raster:
    """The key `value` is a formula that turns each pixel's own value v into the datum."""
    table(value, ["image", "bounds"], ["value", "origin", "outside"])
    name, (comm, folder) = value["image"], _source.get()
    check_path("image", name, "spot.png")
    with about("bounds"):
        pairs = value["bounds"]
        is_nested = isinstance(pairs, list) and any(isinstance(pair, list) for pair in pairs)
        bounds = [numbers(pair, 2) for pair in (pairs if is_nested else [pairs])]
    with about("value"):
        scale = formula(value.get("value", "v"), ["v"])
    pixels = read_image(comm, on_root(comm, lambda: find_file(name, [folder])))
    with np.errstate(all="ignore"):
        values = np.broadcast_to(evaluate(scale, {"v": pixels}), pixels.shape)
    outside = number(value["outside"]) if "outside" in value else None
    return Raster(values, bounds, origin=value.get("origin", "upper"), outside=outside)
