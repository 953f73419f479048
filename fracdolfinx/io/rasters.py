"""The pixels of an image file or of a grid of numbers."""

import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdolfinx.io.measurements.numerals import is_numeral, own_mark, refusal, to_number
from fracdolfinx.io.text import read_text
from fracdolfinx.problem.raster import check_pixels
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root

_TABLES = (".csv", ".tsv", ".txt", ".dat")
_SUBFILE_TYPE, _BITS, _PHOTOMETRIC, _DESCRIPTION, _SAMPLE_FORMAT = 254, 258, 262, 270, 339  # TIFF
_GDAL_NO_DATA = 42113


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
    return to_number(cell, own_mark(cell))


def _picture(path: Path) -> Floats:
    pages, count = [], 0
    with _open(path) as image, _open(path) as copy:
        for number in range(getattr(image, "n_frames", 1)):
            image.seek(number)
            copy.seek(number)
            if not (number and _tags(image).get(_SUBFILE_TYPE, 0) & 1):  # that marks a thumbnail
                check_pixels(count := count + image.width * image.height)
                pages.append(_grey_levels(image, copy))
    return np.stack(pages) if pages[1:] else pages[0]


def _open(path: Path) -> Any:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            return Image.open(path, formats=["PNG", "TIFF"])
        except Image.DecompressionBombError as error:
            raise InputError(f"{error} Crop it, or bin its pixels.") from None


def _tags(page: Any) -> Any:
    return getattr(page, "tag_v2", {})


def _grey_levels(page: Any, copy: Any) -> Floats:
    """The levels as stored. Pillow changes some to suit a screen, which is undone here."""
    tags, arguments = _tags(page), page.tile[0][3]
    packing = arguments if isinstance(arguments, str) else arguments[0]  # such as "RGB;16B"
    if re.search(r"^channels=(?!1$)", str(tags.get(_DESCRIPTION, "")), re.MULTILINE):
        raise InputError("Its pages are several channels. Save the one that you mean alone.")
    if page.mode in ("1", "L", "F") or page.mode.startswith("I"):
        levels, is_signed = np.array(page), tags.get(_SAMPLE_FORMAT) == (2,)
        if page.mode in ("1", "L") and tags and tags.get(_PHOTOMETRIC, 0) == 0:
            levels = ~levels
        if few_bits := re.match("L;([24])", packing):
            levels = levels // (255 // (2 ** int(few_bits[1]) - 1))
        if page.mode == "L" and is_signed:
            levels = levels.view(np.int8)
        if page.mode == "I" and tags.get(_BITS) == (32,) and not is_signed:
            levels = levels.view(np.uint32)
        if (marker := tags.get(_GDAL_NO_DATA)) and (levels == float(marker)).any():
            raise InputError(f"It has pixels with no data, marked {marker}. Fill them in.")
        return levels
    # Many programs save a grey picture in colour channels, or with a palette.
    channels, opaque = np.array(page.convert("RGBA")).astype(np.int64), 255
    if ";16" in packing or 16 in tags.get(_BITS, ()):
        channels, opaque = 256 * channels + _low_bytes(copy, packing), 65535
    if (channels[..., 1:3] != channels[..., :1]).any() or (channels[..., 3] != opaque).any():
        raise InputError(
            "It has colours or transparency, which stand for no one number. Save the channel that "
            "you mean as a greyscale image."
        )
    return channels[..., 0]


def _low_bytes(page: Any, packing: str) -> Floats:
    """Of 16-bit channels Pillow keeps the high byte. In the other byte order, that is the low."""
    if packing == "LA;16B":
        other, places = "RGBA", [1, 1, 1, 3]
    elif found := re.fullmatch("(RGB[AX]?;16)([BLN])", packing):
        is_big = found[2] == "B" or (found[2] == "N" and sys.byteorder == "big")
        other, places = found[1] + ("L" if is_big else "B"), [0, 1, 2, 3]
    else:
        raise InputError("It has 16-bit colour planes. Save it as a greyscale image.")
    page.tile = [
        tile._replace(args=other if isinstance(tile.args, str) else (other, *tile.args[1:]))
        for tile in page.tile
    ]
    return np.array(page.convert("RGBA"))[..., places]
