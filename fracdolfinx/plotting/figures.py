"""Figures, axes, scales and labels. Matplotlib is slow to import, so it is loaded on demand."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import replace_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type File = str | os.PathLike[str] | None

FORMATS = ("png", "pdf", "svg")
# A linear axis crowds values that span this ratio, if half lie in this lowest share of it.
_LOG_RATIO, _LOG_SHARE = 50, 0.2
_NOTABLE_SIGN = 0.2  # of the largest size; less of the other sign is only an undershoot


def new_figure(width: float = 6.4, height: float = 4.8) -> "Figure":
    """An empty figure, its size in inches, whose parts keep clear of each other."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def axes_for(axes: "Axes | None", path: File) -> "Axes":
    """The given axes, or new ones. Without a file they are pyplot's, so that they can be shown."""
    if path is not None:
        file_format(path)
    if axes is not None:
        if not hasattr(axes, "plot"):
            raise InputError(f"axes must be one of Matplotlib's Axes, not {axes!r:.60}.")
        return axes
    if path is not None:
        return new_figure().subplots()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").subplots()


def file_format(path: str | os.PathLike[str], known: tuple[str, ...] = FORMATS) -> str:
    """The format that a file's name asks for."""
    is_name = isinstance(path, str | os.PathLike)
    if not is_name or (suffix := Path(path).suffix.lower()[1:]) not in known:
        endings = ", ".join(f".{ending}" for ending in known)
        raise InputError(f"Cannot plot into {path!s:.80}. Give a file name with one of {endings}.")
    return suffix


def saved(comm: MPI.Comm, axes: "Axes", path: File) -> "Axes":
    """The axes, once rank 0 has written their figure, if there is a path. Collective."""
    if path is not None:
        file = Path(path)
        figure: Any = axes.figure.figure  # the whole, if the axes are in a subfigure

        def write() -> None:
            replace_files(file.parent, {file.name: figure_bytes(figure, file_format(file))})

        on_root(comm, write)
    return axes


def figure_bytes(figure: "Figure", form: str = "png") -> bytes:
    """The figure as the contents of a file."""
    import matplotlib

    stream = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if form == "png" else {}
    with matplotlib.rc_context({"text.usetex": False}):
        figure.savefig(stream, format=form, **options)
    return stream.getvalue()


def spans_decades(values: ArrayLike) -> bool:
    """Whether a logarithmic axis suits: none is negative, and a linear one would crowd them."""
    numbers = np.asarray(values, dtype=float)
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    if len(numbers) < 3 or numbers.min() < 0:
        return False
    high = numbers.max()
    return bool(high > _LOG_RATIO * numbers.min() and np.median(numbers) < _LOG_SHARE * high)


def colour_scale(values: ArrayLike) -> dict[str, Any]:
    """`cmap`, `vmin` and `vmax` for these values: centred on zero if both signs matter."""
    numbers = np.asarray(values, dtype=float)
    numbers = numbers[np.isfinite(numbers)]
    low, high = (numbers.min(), numbers.max()) if len(numbers) else (0.0, 0.0)
    largest = max(-low, high)
    if min(-low, high) > _NOTABLE_SIGN * largest:
        return {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    if high - low <= 1e-7 * largest:  # the solver's noise on a constant is no pattern
        low, high = low - 0.1 * (largest or 1), high + 0.1 * (largest or 1)
    if 0 < low < 0.01 * high:  # pixels just miss a boundary on which u = 0
        low = 0.0
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def legend(axes: "Axes", **options: Any) -> None:
    """A legend of what is labelled. Matplotlib's own choice drops names that start with _."""
    named = [
        artist
        for artist in (*axes.lines, *axes.collections)
        if (label := str(artist.get_label())) and not label.startswith(("_child", "_nolegend"))
    ]
    if named:
        labels = [str(artist.get_label()) for artist in named]
        axes.legend(named, labels, fontsize="small", ncols=1 + len(named) // 13, **options)


def literal(text: str) -> str:
    """A user's text as a label that Matplotlib does not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
