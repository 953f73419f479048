"""The pixels of an image file or of a grid of numbers."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.io.measurements.numerals import is_numeral, refusal, to_number
from fracdolfinx.io.text import read_text
from fracdolfinx.problem.raster import check_pixels
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root

_TABLES = (".csv", ".tsv", ".txt", ".dat")


def read_image(comm: MPI.Comm, path: str | os.PathLike[str]) -> Floats:
    """The values in a .npy file, a CSV grid, or a greyscale PNG or TIFF, for `Raster`. Collective.

    Grey levels come as they are stored, such as 0 to 255. The pages of a TIFF file make a stack.
    """
    return on_root(comm, lambda: _read(Path(path))).astype(float)


def _read(path: Path) -> Floats:
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            raise InputError("There is no such file. Check its name and folder.")
        values = (_array if suffix == ".npy" else _table if suffix in _TABLES else _picture)(path)
        if values.dtype.kind not in "biuf":
            raise InputError(f"It holds {values.dtype} values. Save real numbers.")
        return values
    except (InputError, MemoryError) as error:
        raise InputError(f"Cannot read the image {path}. {error}") from None
    except Exception as error:  # a damaged file can make a decoder raise anything
        raise InputError(
            f"Cannot read the image {path} ({error!s:.200}). Save it again as a greyscale PNG or "
            "TIFF, a CSV grid, or a .npy file of numbers."
        ) from None


def _array(path: Path) -> Floats:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    check_pixels(mapped.size)
    return np.array(mapped)


def _table(path: Path) -> Floats:
    text = re.sub("#.*", "", read_text(path)).replace('"', "")
    separator = next((sign for sign in ";\t," if sign in text), None)
    rows: list[Floats] = []
    for number, line in enumerate(text.splitlines(), start=1):
        if not (line := line.rstrip(" \t;,")):
            continue
        cells = line.split(separator)
        try:
            rows.append(np.array(cells, dtype=float))
        except ValueError:
            rows.append(
                np.array([_number(cell.strip(), number, k) for k, cell in enumerate(cells)])
            )
        if len(cells) != len(rows[0]):
            raise InputError(
                f"Line {number} has {len(cells)} values, and the first row {len(rows[0])}. Give "
                "every row a value for each column."
            )
    return np.array(rows)


def _number(cell: str, line: int, column: int) -> float:
    if not is_numeral(cell):
        remedy = "Give only the grid's values, with no headers, coordinates or gaps."
        raise refusal(line, column, f"{cell!r:.40} is no number. {remedy}")
    return to_number(cell, max(".,", key=cell.rfind))


def _picture(path: Path) -> Floats:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            image = Image.open(path, formats=["PNG", "TIFF"])
        except Image.DecompressionBombError as error:
            raise InputError(f"{error} Crop it, or bin its pixels.") from None
    with image:
        pages, count = [], 0
        for page in ImageSequence.Iterator(image):
            check_pixels(count := count + page.width * page.height)
            pages.append(_grey_levels(page))
    return np.stack(pages) if pages[1:] else pages[0]


def _grey_levels(page: Any) -> Floats:
    if page.mode in ("1", "L", "F") or page.mode.startswith("I"):
        return np.array(page)
    # Many programs save a grey picture in colour channels, or with a palette.
    channels = np.array(page.convert("RGBA"))
    if (channels[..., 1:3] != channels[..., :1]).any() or (channels[..., 3] != 255).any():
        raise InputError(
            "It has colours or transparency, which stand for no one number. Save the channel that "
            "you mean as a greyscale image."
        )
    return channels[..., 0]
