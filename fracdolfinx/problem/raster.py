"""Data that are given as an image."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.problem.datum import Datum
from fracdolfinx.support.errors import InputError, real_number, suggest
from fracdolfinx.support.limits import MAX_PIXELS


class Raster(Datum):
    """Values on a grid of pixels. Each cell of the mesh gets their average over it.

    Args:
        values: A row, along x; an image, whose columns run along x; or a stack of images, with z
            rising. The same on every rank. Along any further axis of the mesh they are constant.
        bounds: The outer edges of the pixels: (low, high) for x, then y, then z.
        origin: "upper" if the first row of an image is its top, at the highest y; else "lower".
        outside: The value beyond the bounds. Left out, the raster must cover the mesh.

    Attributes:
        grid: The values by the index along x, y and z, each rising.
    """

    uniform = False

    def __init__(
        self,
        values: ArrayLike,
        bounds: ArrayLike,
        *,
        origin: str = "upper",
        outside: float | None = None,
    ) -> None:
        try:
            pixels, self.bounds = np.asarray(values), np.array(bounds, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("A raster takes arrays of numbers, with rows of one length.") from None
        if pixels.dtype.kind not in "biuf" or not 1 <= pixels.ndim <= 3 or not pixels.size:
            raise InputError("A raster's values must be real numbers on a grid with 1 to 3 axes.")
        check_pixels(pixels.size)
        while pixels.ndim > len(self.bounds) and 1 in pixels.shape:  # a table with a single column
            pixels = pixels.squeeze(pixels.shape.index(1))
        if self.bounds.shape != (pixels.ndim, 2) or not np.isfinite(self.bounds).all():
            raise InputError(
                f"The raster has the shape {pixels.shape}, so give its bounds as {pixels.ndim} "
                f"pair{'s' * (pixels.ndim > 1)} of numbers, as in {[[0, 1]] * pixels.ndim}."
            )
        if (np.diff(self.bounds) <= 0).any():
            raise InputError("Give the lower of each pair of bounds first; `origin` flips y.")
        if origin not in (origins := ("upper", "lower")):
            raise InputError(f"origin cannot be {origin!r:.60}. {suggest(origin, origins)}")
        if not np.isfinite(pixels).all():
            where = ", ".join(map(str, np.argwhere(~np.isfinite(pixels))[0] + 1))
            raise InputError(f"The raster is NaN or infinite at pixel ({where}). Give it a value.")
        flipped = np.flip(pixels, -2) if origin == "upper" and pixels.ndim > 1 else pixels
        self.grid = np.array(flipped.T, dtype=float, order="C")
        self.grid.flags.writeable = False
        self.outside = None if outside is None else real_number("outside", outside)
        self._digest = hashlib.sha256(self.grid.data).hexdigest()[:16]

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.grid.shape))
        outside = "" if self.outside is None else f", outside={self.outside}"
        return f"Raster({size} pixels {self._digest}, {self.bounds.tolist()}{outside})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Raster) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)


def check_pixels(count: int) -> None:
    if count > MAX_PIXELS:
        raise InputError(
            f"The raster has {count:,} pixels, and the limit is {MAX_PIXELS:,}, since every rank "
            "holds it. Crop it, or bin its pixels."
        )
