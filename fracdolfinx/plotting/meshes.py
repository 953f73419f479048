"""The picture of a refined mesh."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx.mesh.geometry.cell_map import vertex_nodes
from fracdolfinx.mesh.geometry.cells import bounds, owned_cells
from fracdolfinx.plotting.figures import figure_bytes, literal, new_figure, spans_decades
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import collective


def draw_mesh(mesh: Mesh, title: str) -> bytes:
    """On rank 0, a PNG: the cells' widths in 1D, their edges in 2D, and in 3D a cut. Collective."""
    dim, (low, high) = mesh.topology.dim, bounds(mesh)
    x = mesh.geometry.x[vertex_nodes(mesh)[: owned_cells(mesh)]]
    title += f": {mesh.topology.index_map(dim).size_global:,} cells"
    # A curve or surface in space is seen along the axes in which it extends least.
    shown = np.sort(np.argsort(low - high, kind="stable")[: min(dim, 2)])
    if dim == 1:
        widths = np.linalg.norm(x - x[:, ::-1], axis=2, keepdims=True)
        segments = np.concatenate([x[..., shown], widths], axis=2)
    elif dim == 2:
        segments = x[:, basix.topology(mesh.basix_cell())[1]][..., shown].reshape(-1, 2, 2)
    else:
        normal = 3 - int(shown.sum())
        sizes, levels = np.ptp(x, axis=1).max(axis=1), x[..., normal].mean(axis=1)
        smallest = min(zip(sizes.tolist(), levels.tolist(), strict=True), default=(np.inf, 0))
        level = min(mesh.comm.allgather(smallest))[1]
        segments = _cut(mesh, x, normal, level)[..., shown]
        title += f", cut at {'xyz'[normal]} = {level:.3g}"
    parts = mesh.comm.gather(segments)
    labels = [*("xyz"[axis] for axis in shown), "width of the cells"][:2]
    with collective(mesh.comm):
        return _picture(np.concatenate(parts), labels, title, dim) if parts else b""


def _cut(mesh: Mesh, x: Floats, normal: int, level: float) -> Floats:
    """The segments in which a plane meets the faces of cells with the vertices x."""
    _, edges, faces, _ = basix.topology(mesh.basix_cell())
    of_faces = [[edge for edge in edges if set(edge) <= set(face)] for face in faces]
    x = x[(x[..., normal].min(axis=1) <= level) & (x[..., normal].max(axis=1) > level)]
    ends = x[:, of_faces].reshape(-1, len(of_faces[0]), 2, 3)
    crosses = (ends[:, :, 0, normal] > level) != (ends[:, :, 1, normal] > level)
    a, b = ends[crosses & (crosses.sum(axis=1, keepdims=True) == 2)].transpose(1, 0, 2)
    fractions = (level - a[:, normal]) / (b - a)[:, normal]
    return (a + fractions[:, None] * (b - a)).reshape(-1, 2, 3)


def _picture(segments: Floats, labels: list[str], title: str, dim: int) -> bytes:
    figure = new_figure(7, 6 if dim > 1 else 4.5)
    axes = figure.subplots()
    # One line with gaps is drawn many times faster than a line for each segment.
    points = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*points.T, color="C0", linewidth=0.4 if dim > 1 else 2)
    axes.set(xlabel=labels[0], ylabel=labels[1], title=literal(title))
    width, height = np.ptp(segments, axis=(0, 1))
    if dim == 1:
        is_radial = segments[..., 0].min() > 0 and spans_decades(segments[..., 0])
        axes.set(xscale="log" if is_radial else "linear", yscale="log")
    elif 1 / 8 < width / height < 8:
        axes.set_aspect("equal")
    return figure_bytes(figure)
