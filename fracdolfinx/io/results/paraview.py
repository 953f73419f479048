"""Any solution's fields as a series for ParaView, whatever their element."""

import os
from collections.abc import Iterator
from pathlib import Path

from dolfinx import fem
from dolfinx.io import VTKFile

from fracdolfinx.observation.solution import Solution
from fracdolfinx.space.assembly.spaces import SpeciesSpace, by_species
from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import check_folder


def write_fields(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the fields for ParaView: one for each species, or part of a mixed space. Collective.

    They are interpolated in discontinuous Lagrange elements, so jumps stay sharp.

    Args:
        solution: What `solve` returns, for a `Problem` or a `WeakForm`.
        path: A .pvd file. The file of each time and rank is written beside it.
    """
    path = Path(path)
    if not isinstance(solution, Solution) or not len(solution) or path.suffix != ".pvd":
        raise InputError('Give a solution that holds fields, and a file such as "results/u.pvd".')
    space = solution[0].function_space
    mesh, degree = space.mesh, max(space.ufl_element().embedded_superdegree, 1)
    check_folder(mesh.comm, path.parent, [path.name])
    on_root(mesh.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
    shown = [
        fem.Function(fem.functionspace(mesh, ("DG", degree, part.ufl_shape)), name=name)
        for name, part in _parts(solution[0], "u")
    ]
    with VTKFile(mesh.comm, path, "w") as file:
        for t, u in zip(solution.field_times, solution, strict=True):
            for function, (_, part) in zip(shown, _parts(u, "u"), strict=True):
                function.interpolate(part)
            file.write_function(shown, t)


def _parts(u: fem.Function, name: str) -> Iterator[tuple[str, fem.Function]]:
    if isinstance(u.function_space, SpeciesSpace):
        yield from by_species(u).items()
    elif u.ufl_element().is_mixed:
        for index, part in enumerate(u.split()):
            yield from _parts(part.collapse(), f"{name}_{index}")
    else:
        yield name, u
