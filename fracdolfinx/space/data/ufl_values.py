"""Evaluate UFL at any points.

`fem.Expression` cannot serve: it compiles its points in, and every cut cell has its own.
"""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals

from fracdolfinx.mesh.geometry.cell_map import combine, tabulate
from fracdolfinx.mesh.geometry.cells import local_cells
from fracdolfinx.problem.data import Time
from fracdolfinx.space.data.samples import Samples
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.jit import compile_expression


def _special(name: str) -> Callable[..., Floats]:
    def function(*arguments: Floats) -> Floats:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return function


_OPERATORS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": _special("erf"),
    "Cos": np.cos, "Sin": np.sin, "Tan": np.tan, "Cosh": np.cosh, "Sinh": np.sinh, "Tanh": np.tanh,
    "Acos": np.arccos, "Asin": np.arcsin, "Atan": np.arctan, "Atan2": np.arctan2,
    "BesselJ": _special("jv"), "BesselY": _special("yv"),
    "BesselI": _special("iv"), "BesselK": _special("kv"),
    "MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where,
    "EQ": operator.eq, "NE": operator.ne, "LT": operator.lt, "LE": operator.le,
    "GT": operator.gt, "GE": operator.ge,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
    "Real": np.real, "Imag": np.imag, "Conj": np.conj,
}  # fmt: skip


def in_numpy(node: Any, terminal: Callable[[Any], Any], known: dict[Any, Any]) -> Any:
    """The value of scalar UFL, from those of its terminals. `known` keeps each node's value."""
    if node not in known:
        if operation := _OPERATORS.get(type(node).__name__):
            known[node] = operation(
                *(in_numpy(each, terminal, known) for each in node.ufl_operands)
            )
        else:
            known[node] = terminal(node)
    return known[node]


class UflValues:
    """Maps `Samples` to an expression's values, (*ufl_shape, n, q). Built collectively."""

    def __init__(self, mesh: Mesh, expression: ufl.core.expr.Expr, name: str) -> None:
        self._mesh, self._name, self._shape = mesh, name, expression.ufl_shape
        self._by_cell: dict[Any, Floats] = {}
        if expression.ufl_free_indices:
            raise InputError(f"The {name} has a free index. Sum over it, or use as_tensor.")
        self._lagrange: dict[fem.Function, fem.Function] = {}
        for terminal in traverse_unique_terminals(expression):
            self._prepare(terminal)
        plain = strip_variables(expand_derivatives(expression))
        self._entries = [
            expand_indices(plain[index] if index else plain) for index in np.ndindex(self._shape)
        ]

    def __call__(self, samples: Samples, given: Mapping[Any, Floats] | None = None) -> Floats:
        """`given` holds values that take the place of some of the expression's coefficients."""
        known: dict[Any, Any] = dict(given or {})
        terminal = partial(self._terminal_value, samples=samples)
        entries = [
            np.broadcast_to(in_numpy(each, terminal, known), samples.shape)
            for each in self._entries
        ]
        return np.reshape(entries, self._shape + samples.shape)

    def _prepare(self, terminal: Any) -> None:
        mesh = self._mesh
        if isinstance(terminal, fem.Function):
            element = terminal.ufl_element()
            if terminal.function_space.mesh is not mesh:
                raise InputError(
                    f"The {self._name} holds a Function on another mesh. Bring it to the "
                    "problem's mesh first, with Function.interpolate_nonmatching."
                )
            terminal.x.scatter_forward()
            if element.family_name not in ("P", "Q"):  # such as a Darcy flux in Raviart–Thomas
                broken = "DG", element.embedded_superdegree, terminal.ufl_shape
                self._lagrange[terminal] = fem.Function(fem.functionspace(mesh, broken))
                self._lagrange[terminal].interpolate(terminal)
        elif isinstance(terminal, classes.GeometricCellQuantity) and not terminal.ufl_shape:
            centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
            cells = np.arange(local_cells(mesh), dtype=np.int32)
            compiled = compile_expression(mesh.comm, terminal, centre)
            self._by_cell[terminal] = compiled.eval(mesh, cells).reshape(-1, 1)

    def _terminal_value(self, node: Any, samples: Samples) -> Any:
        index: tuple[int, ...] = ()
        if isinstance(node, classes.Indexed):
            node, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        derivatives = 0
        while isinstance(node, classes.Grad):
            node, derivatives = node.ufl_operands[0], derivatives + 1
        match node:
            case classes.Zero() | classes.RealValue():
                return np.float64(float(node))
            case classes.Identity():
                return np.float64(index[0] == index[1])
            case Time():
                return np.float64(node.value_at(samples.t))
            case fem.Constant():
                return node.value[index]
            case classes.SpatialCoordinate():
                return samples.x[index]
            case fem.Function() if derivatives < 2:
                return _function_value(self._lagrange.get(node, node), index, derivatives, samples)
            case classes.FacetNormal() if samples.facet is not None:
                return samples.normals(self._mesh.basix_cell())[index[0]]
        if node in self._by_cell:
            return self._by_cell[node][samples.cells]
        raise InputError(
            f"The {self._name} holds {'a derivative of ' * derivatives}{type(node).__name__}, "
            "which has no value here. Interpolate the expression into a Function first."
        )


def _function_value(
    function: fem.Function, index: tuple[int, ...], derivatives: int, samples: Samples
) -> Floats:
    space, shape = function.function_space, function.ufl_shape
    component = int(np.ravel_multi_index(index[: len(shape)], shape)) if shape else 0
    if space.ufl_element().is_symmetric:
        row, column = sorted(index[:2], reverse=True)
        component = row * (row + 1) // 2 + column
    dofs = space.dofmap.list[samples.cells] * space.dofmap.bs + component
    table = tabulate(space.ufl_element().basix_element, samples.points, derivatives)
    values = [combine(function.x.array[dofs], basis) for basis in table[derivatives:]]
    if not derivatives:
        return values[0]
    return (np.stack(values, axis=-1) * samples.inverse_jacobians[..., index[-1]]).sum(axis=-1)
