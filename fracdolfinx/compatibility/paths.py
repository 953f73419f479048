"""The module paths of version 0.1 that its manual told users to import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "fracdolfinx.linear_solver": "fracdolfinx.linalg.solvers",
    "fracdolfinx.methods.base": "fracdolfinx.compatibility.time_method",
}


class _MovedModules:
    """Finds a moved module for Python's import system, and fills it from its new home."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = vars(importlib.import_module(_MOVED[module.__name__]))
        vars(module).update({name: item for name, item in moved.items() if name[0] != "_"})


def allow_old_paths() -> None:
    sys.meta_path.append(_MovedModules())
