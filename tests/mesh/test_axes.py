import numpy as np
import pytest

from fracdolfinx import mesh as meshes
from fracdolfinx.case.sections.geometry import read_family
from fracdolfinx.mesh.shapes.families import FAMILIES
from fracdolfinx.mesh.tags import SIDES, tagged_entities
from fracdolfinx.support.errors import InputError


def coordinates(mesh, axis):
    return np.unique(np.concatenate(mesh.comm.allgather(mesh.geometry.x[:, axis])))


@pytest.mark.parametrize(("bounds", "expansion"), [((0.1, 2e4), 2e5), ((0, 2e-4), 0.02)])
def test_widths_grow_in_geometric_progression(comm, midpoints, bounds, expansion):
    mesh = meshes.interval(comm, 80, bounds=bounds, expansion=expansion)
    x = coordinates(mesh, 0)
    assert (x[0], x[-1]) == bounds
    assert np.diff(x) / (x[1] - x[0]) == pytest.approx(np.geomspace(1, expansion, 80), rel=1e-10)
    for side, end in zip(SIDES, bounds, strict=False):
        assert midpoints(mesh, 0, tagged_entities(mesh, side)[1]).tolist() == [[end, 0, 0]]


@pytest.mark.ranks
@pytest.mark.parametrize("family", FAMILIES)
def test_a_stretched_family_fills_its_box_and_names_its_sides(comm, midpoints, volume, family):
    cells, bounds = (4, 3, 2), np.array([[-1, 1], [5e3, 5e3 + 3], [0, 1e-4]])
    expansion = 1 if family == "unstructured" else (1e7, 1, 0.01)
    mesh = meshes.cube(comm, cells, bounds=bounds, expansion=expansion, family=family)
    assert volume(mesh) == pytest.approx(6e-4, rel=1e-9)
    for index, side in enumerate(SIDES):
        found = midpoints(mesh, 2, tagged_entities(mesh, side)[1])[:, index // 2]
        assert found == pytest.approx(bounds.flat[index], rel=1e-14, abs=1e-18)
        assert family == "unstructured" or len(found) == 2 * 24 / cells[index // 2]


def test_a_case_keeps_the_proportion_of_its_cells(comm):
    table = {"shape": "square", "cells": [2, "2*3"], "bounds": [[0, "pi"], [1, 2]]}
    family = read_family(table, comm, [], {})
    assert family.cells == 6
    assert coordinates(family.build(12), 0) == pytest.approx(np.linspace(0, np.pi, 5))
    assert coordinates(family.build(12), 1) == pytest.approx(np.linspace(1, 2, 13))
    others = [{"cells": [3, 6]}, {"bounds": [[0, 3], [1, 2]]}, {"expansion": 2}]
    assert family.identity not in [read_family(table | o, comm, [], {}).identity for o in others]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda c: meshes.square(c, (2, 2, 2)), "each of the 2 axes"),
        (lambda c: meshes.square(c, 2, bounds=(0, 1)), "a pair of finite numbers"),
        (lambda c: meshes.interval(c, 2, bounds=(1, 0)), "must be the smaller"),
        (lambda c: meshes.interval(c, 2, expansion=0), "positive"),
        (lambda c: meshes.interval(c, 9, bounds=(1, 2), expansion=1e20), "too narrow"),
        (lambda c: meshes.square(c, 2, expansion=2, family="unstructured"), "leave expansion"),
        (lambda c: tagged_entities(meshes.square(c, 2), "zmin"), "only the sides xmin, xmax, ymin"),
        (lambda c: tagged_entities(meshes.polygon(c, [(0, 0), (1, 0), (0, 1)], 2), "xmax"), "flat"),
    ],
)
def test_bad_boxes_are_refused(comm, make, message):
    with pytest.raises(InputError, match=message):
        make(comm)
