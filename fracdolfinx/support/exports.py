"""Public names that are imported when first used, so that a command loads only what it needs.

A package lists them in its `__init__.pyi`, where editors and type checkers see them too.
`lazy_loader` does the like, but only for names from within the package, and `fd.analysis` and
`fd.io` gather theirs from several others.
"""

import ast
import importlib
import sys
from pathlib import Path

from fracdolfinx.support.versions import check_dolfinx


def export_lazily(package: str) -> None:
    """Give a package `__all__`, `__getattr__` and `__dir__` for the imports in its stub."""
    namespace = vars(sys.modules[package])
    stub = ast.parse(Path(namespace["__file__"]).with_suffix(".pyi").read_bytes())
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == package:
            return importlib.import_module(f"{package}.{name}")
        try:
            found = getattr(importlib.import_module(homes[name]), name)
        finally:
            # Another DOLFINx may fail to import our modules, or import them and fail later.
            if "dolfinx" in sys.modules or isinstance(sys.exception(), ImportError):
                check_dolfinx()
        namespace[name] = found
        return namespace[name]

    namespace.update(
        __all__=sorted(homes), __getattr__=load, __dir__=lambda: sorted({*namespace, *homes})
    )
