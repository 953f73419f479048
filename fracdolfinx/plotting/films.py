"""The frames of a figure, as a GIF or an MP4 file."""

import io
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any


def film_bytes(
    axes: Any, moving: list[Any], show: Callable[[int], None], count: int, fps: float, form: str
) -> bytes:
    """The contents of the file. `show(index)` sets the `moving` artists to a frame."""
    from matplotlib.animation import FFMpegWriter

    figure = axes.figure.figure
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would shift from frame to frame
    if form == "gif":
        return _gif(figure, moving, show, count, fps)
    with tempfile.TemporaryDirectory() as folder:
        with FFMpegWriter(fps).saving(figure, Path(folder, "film.mp4"), dpi=90) as film:  # type: ignore[arg-type]
            for index in range(count):
                show(index)
                film.grab_frame()
        return Path(folder, "film.mp4").read_bytes()


def _gif(
    figure: Any, moving: list[Any], show: Callable[[int], None], count: int, fps: float
) -> bytes:
    """The axes are drawn once. Matplotlib's own writer spends most of its time on their labels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    own, canvas, frames = figure.canvas, FigureCanvasAgg(figure), []
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index in range(count):
        show(index)
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        image = Image.frombytes(
            "RGBA", canvas.get_width_height(physical=True), canvas.buffer_rgba().tobytes()
        )
        frames.append(image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE))
    for artist in moving:
        artist.set_animated(False)
    figure.set_canvas(own)
    stream = io.BytesIO()
    frames[0].save(
        stream, "gif", save_all=True, append_images=frames[1:], duration=1000 / fps, loop=0
    )
    return stream.getvalue()
