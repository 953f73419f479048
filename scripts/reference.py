"""Write docs/reference.md from the docstrings of all public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import fracdolfinx as fd

PAGE = Path(__file__).parents[1] / "docs/reference.md"
INTRODUCTION = """# Python reference

Every public name, from its docstring, after `import fracdolfinx as fd`. Whatever takes a mesh, a
problem or a function is collective: call it on all ranks.
"""


def render() -> str:
    modules = {"fd": fd, "fd.mesh": fd.mesh, "fd.analysis": fd.analysis, "fd.io": fd.io}
    parts = [INTRODUCTION]
    for prefix, module in modules.items():
        parts.append(f"## {prefix}\n\n{module.__doc__}\n")
        for name in sorted(module.__all__, key=str.lower):
            if not isinstance(item := getattr(module, name), ModuleType):
                parts.append(f"### {prefix}.{name}\n\n`{name}{signature(item)}`\n\n{prose(item)}\n")
                parts.extend(members(item) if inspect.isclass(item) else ())
    return "\n".join(parts)


def members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isfunction(function) and function.__doc__ and not name.startswith("_"):
            arguments = signature(function) if function is member else ""
            yield f"`.{name}{arguments}`: {prose(function)}\n"


def signature(item: Any) -> str:
    """The arguments, without their types; none for what only the package makes."""
    if inspect.isclass(item) and (
        issubclass(item, Exception)
        or re.match(r"What `\w+` (returns|receives)", item.__doc__ or "")
    ):
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def prose(item: Any) -> str:
    """A docstring as Markdown: its sections of arguments and attributes become lists."""
    text = inspect.getdoc(item) or ""
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"*\1*\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"(?<=\*Returns\*\n\n)    ", "", text)
    return re.sub(r"(?<!\n)\n {4,}", "\n  ", text).replace("*Args*", "*Arguments*")


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
