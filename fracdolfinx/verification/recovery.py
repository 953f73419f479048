"""The recovered gradient G_h."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices

from fracdolfinx.mesh.geometry.cell_map import CellMap
from fracdolfinx.mesh.geometry.cells import blocks, is_simplicial, owned_cells
from fracdolfinx.mesh.geometry.coordinates import coordinates_of, set_coordinates
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.support.arrays import Floats, Mask
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.transfer import Piecewise

_MAX_RINGS = 6
# How far, in squared standard deviations of the nodes that it fits, a line may be extrapolated.
_MAX_REACH = 43.0


def recovered_gradient(u: fem.Function) -> fem.Function:
    """G_h u, the averaged gradient of Křížek and Neittaanmäki, as a continuous P1 vector field.

    At an interior vertex it is the mean of the gradients on the cells around. On the boundary that
    mean has first order only, so there a linear fit to the nearest interior values is extrapolated.
    On symmetric meshes, parallelogram meshes among them, G_h is exact for quadratics, and
    ‖∇u − G_h u_h‖ = O(h²) up to the boundary. Defined for P1 on simplices.
    """
    from scipy.sparse import csr_array

    space, mesh = u.function_space, u.function_space.mesh
    element, dim = u.ufl_element(), mesh.geometry.dim
    if not is_simplicial(mesh) or element.degree != 1 or element.discontinuous or u.ufl_shape:
        raise InputError(
            "The recovered gradient is defined for scalar P1 functions on straight intervals, "
            "triangles and tetrahedra. Use such a mesh, and degree 1."
        )
    cells, cell_map, function = np.arange(owned_cells(mesh)), CellMap(mesh), Piecewise.of(u)
    slopes = np.ones((len(cells), 1 + dim))
    for rows in blocks(len(cells)):
        at = Samples(cell_map, cells[rows], np.zeros((1, mesh.topology.dim)))
        slopes[rows, 1:] = function(at)[1][:, 0, :, 0].T
    dofs = space.dofmap.list[: len(cells)]
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    incidence = csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(cells), len(u.x.array)))
    sums = _shared(space, incidence.T @ slopes)
    means = sums[:, 1:] / sums[:, :1]

    neighbours = incidence.T @ incidence
    _extrapolate(space, means, lambda columns: _shared(space, neighbours @ columns))
    gradient = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (dim,))), name="gradient")
    gradient.x.array.reshape(-1, dim)[gradient.function_space.dofmap.list] = means[
        space.dofmap.list
    ]
    gradient.x.scatter_forward()
    set_coordinates(gradient.function_space, coordinates_of(space))
    return gradient


def _extrapolate(
    space: fem.FunctionSpace, values: Floats, spread: Callable[[Floats], Floats]
) -> None:
    """Replace the boundary's values by least-squares lines through the interior's.

    The sums of the normal equations spread ring by ring, so no rank needs a wider halo.
    """
    mesh, dim = space.mesh, values.shape[1]
    x = space.tabulate_dof_coordinates()[:, :dim]
    bounds = mesh.comm.allgather([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)])
    low, minus_high = np.min(bounds, axis=0)
    x = (x - low) / np.max(-minus_high - low)
    pending = _on_boundary(space)
    left = np.column_stack([np.ones(len(x)), x]) * ~pending[:, None]
    sums = left[:, :, None] * np.hstack([left, values])[:, None]
    for _ in range(_MAX_RINGS):
        sums = spread(sums.reshape(len(x), (1 + dim) * (1 + 2 * dim))).reshape(sums.shape)
        nodes = np.flatnonzero(pending & (sums[:, 0, 0] > 0))
        moments = sums[nodes] / sums[nodes, :1, :1]
        centre, mean = moments[:, 0, 1 : 1 + dim], moments[:, 0, 1 + dim :]
        covariance = moments[:, 1:, 1:] - centre[:, :, None] * moments[:, :1, 1:]
        offset = x[nodes] - centre
        ridge = (1e-15 + 1e-10 * np.sum(offset**2, axis=1))[:, None, None] * np.eye(dim)
        lever = np.linalg.solve(covariance[..., :dim] + ridge, offset[..., None])
        safe = np.abs(np.sum(lever[..., 0] * offset, axis=1)) < _MAX_REACH
        values[nodes[safe]] = (mean + np.sum(lever * covariance[..., dim:], axis=1))[safe]
        pending[nodes[safe]] = False
        if not mesh.comm.allreduce(np.count_nonzero(pending)):
            return


def _on_boundary(space: fem.FunctionSpace) -> Mask:
    topology, index_map = space.mesh.topology, space.dofmap.index_map
    topology.create_connectivity(topology.dim - 1, topology.dim)
    marks = np.zeros((index_map.size_local + index_map.num_ghosts, 1))
    marks[
        fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))
    ] = 1
    return _shared(space, marks)[:, 0] > 0


def _shared(space: fem.FunctionSpace, columns: Floats) -> Floats:
    """Each node's row, summed over the ranks that hold the node."""
    vector = la.vector(space.dofmap.index_map, columns.shape[1])
    vector.array[:] = columns.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(columns.shape).copy()
