"""The script that calls gmsh, in a process of its own: `python gmsh_process.py JOB RESULT`.

gmsh has one global session, which may be the user's, and a damaged file can crash it. Here it can
harm neither. The script imports nothing of the package, so it starts quickly and without MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any


def read(gmsh: Any, path: str, by_element: bool) -> dict[str, Any]:
    """Open a mesh file. `by_element` is for format 2, where each element names its own group."""
    # Otherwise gmsh gives an element's group to all the others of its elementary entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.merge(path)
    return _contents(gmsh, by_element)


def generate(
    gmsh: Any,
    vertices: list[list[float]],
    faces: list[list[int]],
    size: float,
    cuts: list[list[float]],
) -> dict[str, Any]:
    """Mesh one plane face, or the solid that several enclose. Faces list their vertices in turn.

    The shape lies in the unit box. `cuts` has, for each axis, the planes that facets must follow.
    """
    geo = gmsh.model.occ if any(cuts) else gmsh.model.geo
    points = [geo.addPoint(*vertex) for vertex in vertices]
    lines: dict[tuple[int, int], int] = {}
    surfaces = []
    for face in faces:
        edges = list(zip(face, face[1:] + face[:1], strict=True))
        for a, b in edges:
            if (a, b) not in lines:
                lines[a, b] = geo.addLine(points[a], points[b])
                lines[b, a] = -lines[a, b]
        surfaces.append(geo.addPlaneSurface([geo.addCurveLoop([lines[edge] for edge in edges])]))
    if len(faces) > 1:
        geo.addVolume([geo.addSurfaceLoop(surfaces)])
    if any(cuts):
        _cut(gmsh.model, cuts)
    geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(3)
    return _contents(gmsh, by_element=False)


def _cut(model: Any, cuts: list[list[float]]) -> None:
    occ, dim, planes = model.occ, len(cuts), []
    square = [(-1, -1), (2, -1), (2, 2), (-1, 2)] if dim == 3 else [(-1, 0), (2, 0)]
    for axis, levels in enumerate(cuts):
        for level in levels:
            corners = [occ.addPoint(*each[:axis], level, *each[axis:]) for each in square]
            sides = [
                occ.addLine(corners[index - 1], corners[index])
                for index in range(3 - dim, len(square))
            ]
            planes.append(occ.addPlaneSurface([occ.addCurveLoop(sides)]) if dim == 3 else sides[0])
    occ.fragment(occ.getEntities(dim), [(dim - 1, each) for each in planes])
    occ.synchronize()
    outside = [
        each for each in model.getEntities(dim - 1) if not len(model.getAdjacencies(*each)[0])
    ]
    occ.remove(outside, recursive=True)


def _contents(gmsh: Any, by_element: bool) -> dict[str, Any]:
    model, blocks = gmsh.model, []
    names: dict[tuple[int, int], str] = {}
    for dim, entity in model.getEntities():
        parent_dim, parent = model.getParent(dim, entity)  # only partitions have one
        if parent_dim > dim:
            continue  # a border between partitions
        if by_element:
            numbers = {entity if parent_dim < 0 else parent} - {0}
        else:
            numbers = model.getPhysicalGroupsForEntity(dim, entity)
        groups = tuple(sorted({abs(int(number)) for number in numbers}))  # signs give orientation
        names |= {(dim, number): model.getPhysicalName(dim, number) for number in groups}
        for kind, tags, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, _, reference, _ = model.mesh.getElementProperties(kind)
            blocks.append(
                (name.split()[0].lower(), nodes.reshape(len(tags), -1), reference, groups)
            )
    tags, points, _ = model.mesh.getNodes()
    dim = max((dim for dim, _ in model.getEntities()), default=0)
    return {"tags": tags, "points": points, "blocks": blocks, "names": names, "dim": dim}


def main(job: Path, result: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # From here on, a missing result means a crash of gmsh and not a faulty install.
    result.touch()
    task, arguments = pickle.loads(job.read_bytes())
    try:
        answer = (read if task == "read" else generate)(gmsh, **arguments)
    except Exception as error:
        answer = {"error": str(error)}
    result.write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
