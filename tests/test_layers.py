import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import fracdolfinx

pytestmark = pytest.mark.serial

PACKAGE = Path(fracdolfinx.__file__).parent
# From the top down. Folders in one layer may use each other.
LAYERS = [
    {"__init__", "__main__", "analysis", "compatibility"},
    {"cli"},
    {"case"},
    {"io"},
    {"plotting"},
    {"fitting", "verification"},
    {"accuracy"},
    {"solver"},
    {"observation"},
    {"methods"},
    {"forms"},
    {"space"},
    {"problem"},
    {"mesh"},
    {"fractional", "linalg"},
    {"support"},
]


def depth(name):
    return next(index for index, layer in enumerate(LAYERS) if name in layer)


def test_every_folder_has_a_layer():
    found = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert found == set().union(*LAYERS)
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "solver"}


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
    used = [name for owner, name in imports() if owner == "methods"]
    assert "petsc4py" in {name[0] for name in used}
    assert not {name[0] for name in used} & {"ufl", "dolfinx", "basix"}
    of_the_mesh = {
        ".".join(name[1:3])
        for name in used
        if name[1:2] in (["space"], ["problem"], ["mesh"], ["observation"])
    }
    assert of_the_mesh <= {"space.system", "problem.signals"}


def test_no_module_uses_a_private_name_of_another():
    assert [
        name for _, name in imports() if name[0] == "fracdolfinx" and re.match("_[a-z]", name[-1])
    ] == []
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text()
        for node in ast.walk(ast.parse(text)):
            # These public names of named tuples, DOLFINx and sys start with an underscore.
            if isinstance(node, ast.Attribute) and re.match(
                r"_(?!(replace|fields|asdict|cpp_object|getframe)$)[a-z]", node.attr
            ):
                is_own = re.search(rf"(self\.|def |^ +){node.attr}\b", text, re.MULTILINE)
                assert is_own, f"{path} uses {node.attr}"


def test_import_loads_nothing_heavy(launch):
    loaded = launch(
        "-c", "import sys, fracdolfinx; fracdolfinx.solve; print(*sys.modules)"
    ).stdout.split()
    assert "dolfinx" in loaded
    assert not {"gmsh", "matplotlib", "scipy.special", "scipy.optimize", "h5py"} & set(loaded)


def test_each_class_name_has_one_meaning():
    names = Counter(
        node.name.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "compatibility"  # it has the names of an earlier release
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_holds_more_than_twelve_modules():
    modules = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    assert [folder for folder, count in modules.items() if count > 12] == []
