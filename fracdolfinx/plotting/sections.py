"""A function on a raster of pixels. Ranks paint their own cells, and only images are gathered."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh

from fracdolfinx.linalg.matrices import total
from fracdolfinx.mesh.geometry.cell_map import coordinate_element, tabulate
from fracdolfinx.mesh.geometry.cells import blocks, bounds, expand_ranges, owned_cells
from fracdolfinx.mesh.geometry.kuhn import freudenthal_simplices, kuhn_simplices
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

_PIXELS = {1: 4097, 2: 600, 3: 390}  # along the longest side, by dimension


@dataclass(frozen=True)
class Section:
    """Values on a raster along one or two coordinate axes; NaN outside the domain.

    Attributes:
        plane: Where a solid is cut, as the normal axis and the coordinate on it.
        log: Whether the one axis is logarithmic.
    """

    axes: list[int]
    coordinates: list[Floats]
    values: Floats
    plane: tuple[int, float] | None = None
    log: bool = False

    def title(self, label: str) -> str:
        """A label, with the plane if there is one."""
        plane = f"{'xyz'[self.plane[0]]} = {self.plane[1]:.3g}" if self.plane else ""
        return ", ".join(filter(None, [label[:40], plane]))

    @property
    def aspect(self) -> float:
        """The height over the width of its picture. A very slender domain is drawn out of scale."""
        x, y = self.coordinates
        return float(np.clip(np.ptp(y) / np.ptp(x), 1 / 8, 4))


class Rasterizer:
    """Gives the sections of any function in the space of `u`, with its pixels located only once.

    In 1D and 2D one section shows the whole. Both calls are collective.

    Args:
        u: In 3D, the three cuts go through the centre of u².
        pixels: Along the longest side.
        plane: In 3D, the one cut to make: its normal axis, and its level or None for that centre.
    """

    def __init__(
        self,
        u: fem.Function,
        pixels: int | None = None,
        plane: tuple[int, float | None] | None = None,
    ) -> None:
        space, mesh = u.function_space, u.function_space.mesh
        dim, (low, high) = mesh.topology.dim, bounds(mesh)
        # A curve or surface in space is seen along the axes in which it extends least.
        axes = sorted(np.argsort(low - high, kind="stable")[:dim].tolist())
        log = dim == 1 and _is_graded(mesh, axes[0], low[axes[0]], high[axes[0]])
        low, high = low + 1e-12 * (high - low), high - 1e-12 * (high - low)  # clear of rounding
        counts = (pixels or _PIXELS[dim]) * np.maximum((high - low) / (high - low).max(), 0.3)
        lines = {
            a: (np.geomspace if log else np.linspace)(low[a], high[a], int(counts[a])) for a in axes
        }
        planes: list[tuple[int, float] | None] = [None]
        if dim == 3 and plane and plane[1] is not None:
            normal, level = plane[0], float(np.clip(plane[1], low[plane[0]], high[plane[0]]))
            if abs(level - plane[1]) > 1e-9 * (high - low)[normal]:
                raise InputError(
                    f"The plane misses the mesh, in which {'xyz'[normal]} runs from "
                    f"{low[normal]:.6g} to {high[normal]:.6g}."
                )
            planes = [(normal, level)]
        elif dim == 3:
            levels = _centre(u)
            planes = [(normal, levels[normal]) for normal in (plane[:1] if plane else (2, 1, 0))]
        self._cuts = []
        for cut in planes:
            shown = [a for a in axes if not cut or a != cut[0]]
            blank = Section(shown, [lines[a] for a in shown], np.zeros(0), cut, log)
            raster = {**lines, cut[0]: np.array([cut[1]])} if cut else lines
            self._cuts.append((blank, list(_interpolation(space, raster))))

    def __call__(self, u: fem.Function) -> list[Section]:
        found = []
        for blank, parts in self._cuts:
            image = np.full([len(line) for line in blank.coordinates], -np.inf)
            for pixels, dofs, weights in parts:
                image.ravel()[pixels] = np.einsum("pd,pd->p", u.x.array[dofs], weights)
            u.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
            found.append(replace(blank, values=np.where(np.isfinite(image), image, np.nan)))
        return found


def sections(u: fem.Function) -> list[Section]:
    """The whole of a function in 1D and 2D, and three cuts through its centre in 3D. Collective."""
    return Rasterizer(u)(u)


def _is_graded(mesh: Mesh, axis: int, low: float, high: float) -> bool:
    """Whether a linear axis would crowd half of the cells into its first twentieth."""
    starts = mesh.geometry.x[mesh.geometry.dofmaps[0][: owned_cells(mesh)], axis].min(axis=1)
    crowded, count = total(mesh.comm, np.array([(starts < high / 20).sum(), len(starts)]))
    return bool(low > 0 and crowded > count / 2)


def _centre(u: fem.Function) -> list[float]:
    """The centre of u² or, if that lies outside the domain, the middle of the nearest cell."""
    mesh = u.function_space.mesh
    sample = slice(0, owned_cells(mesh), 1 + mesh.topology.index_map(3).size_global // 200_000)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][sample]]
    midpoints = nodes.mean(axis=1)
    values = np.abs(u.x.array[u.function_space.dofmap.list[sample]]).mean(axis=1)
    largest = mesh.comm.allreduce(values.max(initial=0), op=MPI.MAX)
    weights = (values / largest) ** 2 if largest > 0 else np.ones_like(values)
    centre = total(mesh.comm, weights @ midpoints) / total(mesh.comm, weights.sum())
    distances = np.linalg.norm(midpoints - centre, axis=1)
    nearest = [(distances[i], nodes[i].tolist()) for i in np.argsort(distances)[:1]]
    cell = np.array(min(itertools.chain(*mesh.comm.allgather(nearest)))[1])
    within = np.abs(np.clip(centre, cell.min(0), cell.max(0)) - centre) < 1e-6 * np.ptp(cell, 0)
    return np.where(within, centre, cell.mean(axis=0)).tolist()


def _interpolation(
    space: fem.FunctionSpace, raster: dict[int, Floats]
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """In blocks: the numbers of the pixels in this rank's cells, and their dofs and weights.

    Scanning the cells by rows is many times faster than locating each pixel in a tree.
    """
    mesh, lines = space.mesh, list(raster.values())
    nodes, degree = mesh.geometry.dofmaps[0][: owned_cells(mesh)], mesh.geometry.cmaps[0].degree
    reference, simplices = _lattice(mesh, degree)
    x, shape = mesh.geometry.x[:, list(raster)], tabulate(coordinate_element(mesh), reference)[0]
    # On a fine mesh most cells lie between two lines of pixels. Curved ones may bulge over them.
    cells = np.arange(len(nodes))
    for line, along in zip(lines, x.T, strict=True):
        if degree == 1 or len(line) == 1:
            first, *others = np.searchsorted(line, along).astype(np.int16)[nodes[cells].T]
            cells = cells[np.any([other != first for other in others], axis=0)]
    for block in blocks(len(cells)):
        corners = (shape @ x[nodes[cells[block]]])[:, simplices]
        pixels, simplex, shares = _scan(corners.reshape(-1, *corners.shape[2:]), lines)
        if len(simplex):
            cell, part = np.divmod(simplex, len(simplices))
            points = np.einsum("pc,pcd->pd", shares, reference[simplices][part])
            yield (
                np.ravel_multi_index(tuple(pixels), [len(line) for line in lines]),
                space.dofmap.list[cells[block][cell]],
                tabulate(space.ufl_element().basix_element, points)[0],
            )


def _scan(corners: Floats, lines: list[Floats]) -> tuple[Indices, Indices, Floats]:
    """The pixels inside the simplices by axis, their simplices, and barycentric coordinates."""
    by_axis = np.ascontiguousarray(corners.transpose(2, 1, 0))
    boxes = [_within(line, x.min(0), x.max(0)) for line, x in zip(lines, by_axis, strict=True)]
    seen = np.flatnonzero(np.all([end > first for first, end in boxes], axis=0))
    edges = corners[seen, 1:] - corners[seen, :1]
    solid = np.linalg.det(edges) != 0  # a surface may be seen edge on
    seen, gradients = seen[solid], np.linalg.inv(edges[solid])
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    # Each simplex is crossed by rows of pixels, along which its barycentric coordinates are linear.
    along = int(np.argmax([len(line) for line in lines]))
    simplex, pixels = np.arange(len(seen)), np.zeros((len(lines), len(seen)), dtype=int)
    shares = np.tile(np.eye(1, len(lines) + 1), (len(seen), 1))
    for axis in set(range(len(lines))) - {along}:
        row, index = expand_ranges(*(part[seen[simplex]] for part in boxes[axis]))
        simplex, pixels, shares = simplex[row], pixels[:, row], shares[row]
        offsets = lines[axis][index] - corners[seen[simplex], 0, axis]
        pixels[axis], shares = index, shares + offsets[:, None] * gradients[simplex, axis]
    slopes, origin = gradients[simplex, along], corners[seen[simplex], 0, along]
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = origin[:, None] - (shares + 1e-9) / np.where(slopes == 0, 0.0, slopes)
    enter = np.where(slopes >= 0, limits, -np.inf).max(axis=1)
    leave = np.where(slopes < 0, limits, np.inf).min(axis=1)
    row, index = expand_ranges(*_within(lines[along], enter, leave))
    pixels = pixels[:, row]
    pixels[along] = index
    offsets = lines[along][index] - origin[row]
    return pixels, seen[simplex[row]], shares[row] + offsets[:, None] * slopes[row]


def _within(line: Floats, low: Floats, high: Floats) -> tuple[Indices, Indices]:
    """The range of pixels in each interval."""
    return np.searchsorted(line, low), np.searchsorted(line, high, side="right")


def _lattice(mesh: Mesh, degree: int) -> tuple[Floats, Indices]:
    """Points of the reference cell and the simplices between them, on which it is drawn flat."""
    dim = mesh.topology.dim
    simplicial = mesh.topology.cell_type not in (CellType.quadrilateral, CellType.hexahedron)
    cells = mesh.topology.index_map(dim).size_global
    parts = 1 if simplicial and degree == 1 else int(np.clip((3e4 / cells) ** (1 / dim), 1, 16))
    if simplicial:
        corners = freudenthal_simplices(dim, parts)[..., 1:]
    else:
        origins = np.array(list(np.ndindex(*[parts] * dim)))
        corners = origins[:, None, None] + kuhn_simplices(dim)
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, simplices.reshape(-1, dim + 1)
