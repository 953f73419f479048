import ast
from pathlib import Path

import pytest

import fracdolfinx

pytestmark = pytest.mark.serial

PACKAGE = Path(fracdolfinx.__file__).parent
# From the top down. Every other module is at the foot.
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"io"},
    {"analysis"},
    {"solver"},
    {"methods"},
    {"space"},
    {"problem", "boundary", "data"},
    {"mesh"},
]


def depth(name):
    return next((index for index, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports():
    """Each file's top-level name in the package, with each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((owner, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_down():
    inner = [
        (owner, [*name, "__init__"][1]) for owner, name in imports() if name[0] == "fracdolfinx"
    ]
    assert ("solver", "space") in inner
    assert [(owner, name) for owner, name in inner if depth(name) < depth(owner)] == []


def test_time_methods_see_only_matrices():
    used = {name[name[0] == "fracdolfinx"] for owner, name in imports() if owner == "methods"}
    assert "petsc4py" in used
    assert not used & {"ufl", "dolfinx", "basix", "space", "problem", "data", "mesh"}


def test_import_loads_nothing_heavy(launch):
    loaded = launch("-c", "import sys, fracdolfinx; print(*sys.modules)").stdout.split()
    assert "dolfinx" in loaded
    assert not {"gmsh", "matplotlib", "scipy.special", "scipy.optimize", "h5py"} & set(loaded)
