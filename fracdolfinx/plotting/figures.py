"""Matplotlib figures without pyplot, so with no window, no global state and no backend to pick."""

import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float = 6.4, height: float = 4.8) -> "Figure":
    """An empty figure, its size in inches, whose parts keep clear of each other."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def png_bytes(figure: "Figure") -> bytes:
    """The figure as the contents of a PNG file."""
    import matplotlib

    stream = io.BytesIO()
    with matplotlib.rc_context({"text.usetex": False}):
        figure.savefig(stream, format="png", pil_kwargs={"compress_level": 3})
    return stream.getvalue()


def literal(text: str) -> str:
    """A user's text as a label that Matplotlib does not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
