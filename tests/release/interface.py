"""The public names, their arguments and their members. Run with a release, it prints them."""

import inspect
import json

import fracdolfinx as fd


def arguments(item):
    try:
        parameters = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, each.default is not each.empty] for each in parameters]


def interface():
    found = {}
    for module in (fd, fd.mesh, fd.analysis, fd.io):
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item):
                found[f"{module.__name__}.{name}"] = arguments(item)
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else ():
                function = getattr(member, "fget", None) or getattr(member, "func", member)
                is_ours = str(getattr(function, "__module__", "")).startswith("fracdolfinx")
                if is_ours and function.__doc__ and not key.startswith("_"):
                    found[f"{module.__name__}.{name}.{key}"] = arguments(function)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
