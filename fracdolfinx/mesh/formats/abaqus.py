"""Elements from an Abaqus input file.

meshio's reader knows no elements for heat transfer or diffusion, no surfaces and no instances, and
it gives a set to the wrong block where only some blocks name one. So the file is read here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fracdolfinx.mesh.formats.groups import add_node_set, add_set, sides
from fracdolfinx.mesh.reading.elements import Block, Elements, in_space, node_indices, vtk_block
from fracdolfinx.support.arrays import Floats, Indices
from fracdolfinx.support.errors import InputError

# The families of element types by dimension; the digits that follow count the nodes.
_FAMILIES = {
    3: r"(?:DC|DCC|AC|C)3D(\d+)",
    2: r"(?:(?:DC|DCC|AC)2D|CP[SE]G?|D?CAX|M3D|R3D|SFM3D|STRI|D?S)(\d)",
    1: r"(?:T[23]D|DC1D|R2D)(\d)",
}
_SHAPES = {
    3: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"},
    2: {3: "triangle", 6: "triangle"},
    1: {},
}
_OTHERWISE = {3: "hexahedron", 2: "quadrilateral", 1: "interval"}

type _Card = tuple[str, dict[str, str], str]
"""A keyword, its parameters, and the lines of data after it."""


@dataclass
class _Model:
    """What the cards have given so far. Sets are kept by their names in upper case."""

    nodes: list[Floats] = field(default_factory=list)
    blocks: list[tuple[Indices, Block]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=lambda: defaultdict(list))
    surfaces: dict[str, list[tuple[Indices, int]]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, kind: str, options: dict[str, str], labels: Indices) -> None:
        if name := options.get(kind):
            self.sets[kind, name.upper()].append(labels.astype(np.int64))
            if "INTERNAL" not in options:
                self.spellings.setdefault(name.upper(), name)

    def labels(self, kind: str, words: list[str]) -> Indices:
        """Numbers, and the members of the sets that are named among them."""
        found = [np.array([word for word in words if word.isdecimal()], dtype=np.int64)]
        for name in (word.strip('"').upper() for word in words if not word.isdecimal()):
            own = name if (kind, name) in self.sets else name.rpartition(".")[2]
            if not own.isdecimal() and (kind, own) not in self.sets:
                raise InputError(f"It uses the set {name!r:.60} before defining it. Define it.")
            found += [np.array([int(own)])] if own.isdecimal() else self.sets[kind, own]
        return np.concatenate(found)


def read_abaqus(path: Path) -> Elements:
    """Read one part, with its element sets, node sets and surfaces."""
    model, cards = _Model(), list(_cards(_text(path)))
    placements = [_numbers(data) for keyword, _, data in cards if keyword == "INSTANCE"]
    if len(placements) > 1 or sum(keyword == "PART" for keyword, _, _ in cards) > 1:
        raise InputError("It has several parts or instances. Merge them into one, and export that.")
    for card in cards:
        _interpret(model, *card)
    if not model.nodes:
        raise InputError("It has no *NODE lines. Export the mesh again.")
    nodes = np.vstack(model.nodes)
    points = _placed(nodes[:, 1:], placements[0]) if placements else nodes[:, 1:]
    blocks = [
        (ids, b._replace(nodes=node_indices(nodes[:, 0], b.nodes))) for ids, b in model.blocks
    ]
    elements = Elements(points, [block for _, block in blocks])
    named = [(k, model.spellings[n], s) for (k, n), s in model.sets.items() if n in model.spellings]
    for name, members in ((n, np.concatenate(s)) for kind, n, s in named if kind == "ELSET"):
        add_set(elements, name, [b._replace(nodes=b.nodes[np.isin(i, members)]) for i, b in blocks])
    for name, faces in model.surfaces.items():
        rows = [
            (b, np.flatnonzero(np.isin(i, ids)), side) for ids, side in faces for i, b in blocks
        ]
        add_set(
            elements, name, [sides(b, r, np.full(len(r), side)) for b, r, side in rows if len(r)]
        )
    # gmsh writes a node set beside each element set, under the same name.
    taken = set(elements.names.values())
    for name, members in ((n, np.concatenate(s)) for kind, n, s in named if kind == "NSET"):
        if name not in taken or (elements.dim, name) in {
            (d, n) for (d, _), n in elements.names.items()
        }:
            add_node_set(elements, name, np.flatnonzero(np.isin(nodes[:, 0], members)))
    return elements


def included_files(path: Path) -> list[Path]:
    """The files that an input file takes lines from."""
    found: list[Path] = []
    _text(path, found)
    return found


def _text(path: Path, included: list[Path] | None = None, depth: int = 0) -> str:
    """The file without its comments, and with the files that it includes."""

    def include(line: re.Match[str]) -> str:
        file = path.parent / line[2].strip(' "')
        if not file.is_file() or depth > 8:
            raise InputError(f"It includes {file}, which is missing or includes itself. Mend that.")
        if included is not None:
            included.append(file)
        return f"{line[1]}{line[3]}\n{_text(file, included, depth + 1)}"

    text = re.sub(r"(?m)^\*\*.*\n?", "", path.read_text("utf-8-sig", errors="replace"))
    text = re.sub(r"(?im)^(\*.*?),\s*INPUT\s*=([^,\n]*)(.*)", include, text)
    return re.sub(r"(?im)^\*INCLUDE.*\n", "", text)


def _cards(text: str) -> Iterator[_Card]:
    for card in f"\n{text}".split("\n*")[1:]:
        head, _, data = card.partition("\n")
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        yield (
            keyword.strip().upper(),
            {k.strip().upper(): v.strip(' "\t') for k, _, v in pairs},
            data,
        )


def _interpret(model: _Model, keyword: str, options: dict[str, str], data: str) -> None:
    if keyword == "NODE" and data.strip():
        rows = _numbers(data).reshape(-1, len(_numbers(data.strip().partition("\n")[0])))
        model.nodes.append(np.column_stack([rows[:, 0], in_space(rows[:, 1:4])]))
        model.add("NSET", options, rows[:, 0])
    elif keyword == "ELEMENT" and data.strip():
        shape, count = _element_type(options.get("TYPE", "").upper())
        rows = _numbers(data).astype(np.int64).reshape(-1, 1 + count)
        nodes = rows[:, [1, 3, 2]] if (shape, count) == ("interval", 3) else rows[:, 1:]
        model.blocks.append((rows[:, 0], vtk_block(shape, nodes)))
        model.add("ELSET", options, rows[:, 0])
    elif keyword in ("NSET", "ELSET") and "GENERATE" in options:
        for first, last, *step in map(_numbers, data.strip().splitlines()):
            model.add(keyword, options, np.arange(first, last + 1, *step))
    elif keyword in ("NSET", "ELSET"):
        model.add(keyword, options, model.labels(keyword, _words(data)))
    elif keyword == "SURFACE":
        lines = [words for words in map(_words, data.upper().splitlines()) if words]
        if options.get("TYPE", "").upper() == "NODE":
            model.add(
                "NSET", {"NSET": options["NAME"]}, model.labels("NSET", [w[0] for w in lines])
            )
        elif all(re.fullmatch(r"[SE]\d", words[-1]) for words in lines):
            by_side = defaultdict(list)
            for words in lines:
                by_side[int(words[-1][1]) - 1].append(words[0])
            model.surfaces[options["NAME"]] = [
                (model.labels("ELSET", w), s) for s, w in by_side.items()
            ]
    elif keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (
        keyword == "SYSTEM" and data.strip()
    ):
        raise InputError(f"It builds its mesh with *{keyword}. Export it with every node listed.")


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match("B[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for dim, pattern in _FAMILIES.items():
        if found := re.match(pattern, name):
            return _SHAPES[dim].get(int(found[1]), _OTHERWISE[dim]), int(found[1])
    raise InputError(
        f"It has elements of type {name!r:.40}, which are not supported. Export solid, plane or "
        "shell elements alone."
    )


def _placed(points: Floats, placement: Floats) -> Floats:
    """An instance is shifted, and then turned by an angle about the line through two points."""
    shift, start, end, (degrees, *_) = np.pad(placement, (0, 12 - len(placement))).reshape(4, 3)
    if not degrees:
        return points + shift
    axis, angle = (end - start) / np.linalg.norm(end - start), np.radians(degrees)
    arms = points + shift - start
    along = np.outer(arms @ axis, axis)
    return start + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)


def _words(data: str) -> list[str]:
    return [word for word in map(str.strip, re.split("[,\n]", data)) if word]


def _numbers(data: str) -> Floats:
    return np.array(data.replace(",", " ").split(), dtype=float)
