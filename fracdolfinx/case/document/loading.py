"""From the text of a case file, and the overrides of `--set`, to one table."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from fracdolfinx.case.document.entries import Entries
from fracdolfinx.case.sections.conditions import KINDS
from fracdolfinx.case.sections.geometry import FAMILY_KEYS
from fracdolfinx.case.sections.settings import method_keys
from fracdolfinx.problem import observations
from fracdolfinx.support.errors import InputError

# What word processors and web pages put in place of quotes, spaces and minus signs.
_PLAIN = str.maketrans("“”„‘’\xa0\u202f−", '"""\'\'  -')
# The tables that repeat, each with one of its keys.
_REPEATED = {"boundary": "dirichlet", "interface": "partition", "observe": "point"}
_MOST_LEVELS = 20  # no key of a case needs half as many


def load(text: str) -> Entries:
    """The table that the text of a case file holds."""
    for spelling in (text, text.translate(_PLAIN)):
        try:
            document = tomllib.loads(spelling)
        except (ValueError, RecursionError) as error:
            cause = str(error) if isinstance(error, ValueError) else "nested too deeply"
        else:
            _check_depth(document)
            return document
    place = re.search(r"line (\d+)", cause)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if "\\" in line:
        remedy = "Write paths with / and not with \\."
    elif re.search(r"overwrite|twice", cause):
        remedy = "Give each key and table once; boundaries repeat as [[boundary]]."
    else:
        remedy = 'Write key = value, with text and formulas "in quotes" and numbers as in 0.5.'
    raise InputError(
        f"Not valid TOML: {cause:.150}{f', in {line!r:.80}' if line else ''}. {remedy}"
    )


def override(document: Entries, overrides: Iterable[str]) -> None:
    """Apply each `key=value`. An empty value removes the key."""
    changes = [_change(text) for text in overrides]
    # Before any is applied, so that what gives way is never another override.
    for path, value in changes:
        with suppress(InputError):  # an index may be one that an earlier override adds
            if value is not None and isinstance(holder := _holder(document, path, False), dict):
                for key in _displaced(holder, path, value):
                    holder.pop(key, None)
    for path, value in changes:
        holder = _holder(document, path, create=value is not None)
        if isinstance(holder, list):
            index = _index(holder, path, path[-1])
            holder[index : index + 1] = [] if value is None else [value]
        elif value is not None:
            holder[path[-1]] = value
        elif holder is not None:
            holder.pop(path[-1], None)
    _check_depth(document)


def _check_depth(document: Entries) -> None:
    """Refuse nesting that would exhaust the stack of whatever walks through the document."""
    for key, value in document.items():
        level = [value]
        for _ in range(_MOST_LEVELS):
            nested = (v for v in level if isinstance(v, dict | list))
            level = [part for v in nested for part in (v.values() if isinstance(v, dict) else v)]
        if level:
            raise InputError(
                f"{key!r:.60} is nested over {_MOST_LEVELS} levels deep. Check its dots."
            )


def _change(text: str) -> tuple[list[str], Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    path = [part.strip(" \"'") for part in re.sub(r"\[(\d+)\]", r".\1", key).split(".")]
    if not equals or not all(path):
        raise InputError(f"--set takes key=value, as in --set mesh.cells=32, not {text!r:.60}.")
    if path == ["times"] and re.fullmatch(r"[-+.\deE ]+(,[-+.\deE ]+)+", value):
        return path, value.split(",")
    if not value:
        return path, None
    try:
        (parsed,) = tomllib.loads(f"value = {value}").values()
    except (ValueError, RecursionError):
        if value.startswith(("[", "{")):
            raise InputError(
                f"--set {key:.60}: {value!r:.60} is not valid TOML. Write lists as [0.1, 1] and "
                'tables as {a = 1, b = "x"}, and put the whole in single quotes for the shell.'
            ) from None
        return path, value
    return path, parsed


def _holder(document: Entries, path: list[str], create: bool) -> Any:
    """The table or list that holds the last key; None if it is not there and not to be made."""
    holder: Any = document
    for depth in range(len(path) - 1):
        part, following = path[depth : depth + 2]
        key: Any = _index(holder, path, part) if isinstance(holder, list) else part
        present = key < len(holder) if isinstance(holder, list) else key in holder
        child = holder[key] if present else None
        if part in _REPEATED and holder is document:
            child = child if isinstance(child, list) else [] if child is None else [child]
            names = [entry.get("name") if isinstance(entry, dict) else None for entry in child]
            if following in names:
                path[1] = str(names.index(following))
            elif not following.isdecimal():
                raise InputError(
                    f"--set {'.'.join(path):.60}: say which [[{part}]], counting from 0, as in "
                    f"--set {part}.0.{_REPEATED[part]}=1."
                )
        elif not isinstance(child, list if following.isdecimal() and part != "regions" else dict):
            child = {}
        if not create and (not present or child is not holder[key]):
            return None
        if isinstance(holder, list):
            holder[key : key + 1] = [child]
        else:
            holder[key] = child
        holder = child
    return holder


def _index(entries: list[Any], path: list[str], part: str) -> int:
    """An index into a list, or the one just past its end, which adds an entry."""
    if len(part) > 9 or int(part) > len(entries):
        raise InputError(
            f"--set {'.'.join(path):.60}: that list has {len(entries)} entries. Count from 0."
        )
    return int(part)


def _displaced(holder: Entries, path: list[str], value: Any) -> Iterable[str]:
    """The keys of the file that make no sense beside this override."""
    match path:
        case ["mesh", "file"]:
            return ["shape", *FAMILY_KEYS]
        case ["mesh", "shape"] if value != holder.get("shape"):
            own = ["family", "seed"] if str(value).startswith("poly") else []
            return ["file", "subdivide", "vertices", "cell_type", *own]
        case ["method", "name"]:
            return method_keys(holder.get("name", "krylov")) - method_keys(value)
        case ["boundary", _, kind] if kind in KINDS:
            return KINDS
        case ["observe", _, kind] if kind in observations.KINDS:
            return observations.KINDS
    return ()
