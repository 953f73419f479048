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
from fracdolfinx.mesh.reading.elements import ElementBlock, Elements, node_indices, vtk_block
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
# For each node of VTK's 27-node hexahedron, its place in Abaqus's: the centre, then S1 to S6.
_HEX27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]

type _Card = tuple[str, dict[str, str], str]
"""A keyword, its parameters, and the lines of data after it."""


@dataclass
class _AbaqusModel:
    """What the cards have given so far. Sets are kept by their names in upper case.

    The assembly has labels and names of its own. So once the `instance` has ended, its sets and
    surfaces are known as INSTANCE.NAME, and a bare label means none of its nodes or elements.
    """

    nodes: list[Floats] = field(default_factory=list)
    blocks: list[tuple[Indices, ElementBlock]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=lambda: defaultdict(list))
    surfaces: dict[str, list[tuple[Indices, int]]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    instance: str = ""

    def add(self, kind: str, options: dict[str, str], labels: Indices) -> None:
        if name := options.get(kind):
            self.sets[kind, name.upper()].append(labels.astype(np.int64))
            if "INTERNAL" not in options:
                self.spellings.setdefault(name.upper(), name)

    def labels(self, kind: str, words: list[str], *, of_instance: bool = False) -> Indices:
        """Numbers, and the members of the sets that are named among them."""
        numbers = [word for word in words if word.isdecimal()]
        found = [np.array(numbers if of_instance or not self.instance else [], dtype=np.int64)]
        for name in (word.replace('"', "").upper() for word in words if not word.isdecimal()):
            keys = [name, f"{self.instance.upper()}.{name}"][:: -1 if of_instance else 1]
            if known := [key for key in keys if (kind, key) in self.sets]:
                found += self.sets[kind, known[0]]
            elif (label := name.rpartition(".")[2]).isdecimal():
                found.append(np.array([int(label)]))
            else:
                raise InputError(f"It uses the set {name!r:.60} before defining it. Define it.")
        return np.concatenate(found)

    def end_instance(self, name: str) -> None:
        self.instance, prefix = name, f"{name.upper()}."
        self.sets = defaultdict(list, {(k, prefix + n): s for (k, n), s in self.sets.items()})
        self.spellings = {prefix + key: f"{name}.{text}" for key, text in self.spellings.items()}
        self.surfaces = {f"{name}.{key}": faces for key, faces in self.surfaces.items()}

    def shortest(self, name: str) -> str:
        """A name without its instance, unless the assembly uses that for something else."""
        short = name.removeprefix(f"{self.instance}.")
        return name if short.upper() in self.spellings or short in self.surfaces else short


def read_abaqus(path: Path) -> Elements:
    """Read one part, with its element sets, node sets and surfaces."""
    model, cards = _AbaqusModel(), list(_cards(_text(path)))
    placements = [_numbers(data) for keyword, _, data in cards if keyword == "INSTANCE"]
    if len(placements) > 1 or sum(keyword == "PART" for keyword, _, _ in cards) > 1:
        raise InputError("It has several parts or instances. Merge them into one, and export that.")
    instance = next((o.get("NAME", "") for keyword, o, _ in cards if keyword == "INSTANCE"), "")
    for card in cards:
        if card[0] == "ENDINSTANCE":
            model.end_instance(instance)
        _interpret(model, *card)
    if not model.nodes:
        raise InputError("It has no *NODE lines. Export the mesh again.")
    nodes = np.vstack(model.nodes)
    if len(np.unique(nodes, axis=0)) > len(np.unique(nodes[:, 0])):
        raise InputError("It gives one label to two nodes. Export the mesh again.")
    points = _placed(nodes[:, 1:], placements[0]) if placements else nodes[:, 1:]
    blocks = [
        (ids, b._replace(nodes=node_indices(nodes[:, 0], b.nodes))) for ids, b in model.blocks
    ]
    elements = Elements(points, [block for _, block in blocks], warnings=model.warnings)
    named = [
        (kind, model.shortest(model.spellings[key]), members)
        for (kind, key), members in model.sets.items()
        if key in model.spellings
    ]
    for name, members in ((n, np.concatenate(s)) for kind, n, s in named if kind == "ELSET"):
        add_set(elements, name, [b._replace(nodes=b.nodes[np.isin(i, members)]) for i, b in blocks])
    for name, faces in model.surfaces.items():
        rows = [
            (b, np.flatnonzero(np.isin(i, ids)), side) for ids, side in faces for i, b in blocks
        ]
        add_set(
            elements,
            model.shortest(name),
            [sides(b, r, np.full(len(r), side)) for b, r, side in rows if len(r)],
        )
    # gmsh writes a node set beside each element set, under the same name.
    of_facets = {name for (dim, _), name in elements.names.items() if dim < elements.dim}
    for name, members in ((n, np.concatenate(s)) for kind, n, s in named if kind == "NSET"):
        if len(members) and name not in of_facets:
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
        # A keyword line that ends in a comma goes on, if parameters follow.
        head, _, data = re.sub(r",\s*\n(?=[^\n]*=)", ",", card).partition("\n")
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        yield (
            "".join(keyword.split()).upper(),
            {k.strip().upper(): v.strip(' "\t') for k, _, v in pairs},
            data,
        )


def _interpret(model: _AbaqusModel, keyword: str, options: dict[str, str], data: str) -> None:
    of_instance = "INSTANCE" in options
    if keyword in ("NODE", "ELEMENT") and model.instance:
        # The assembly's own are reference points, springs and the like: no part of the domain.
        if any(re.match(_FAMILIES[dim], options.get("TYPE", "").upper()) for dim in (2, 3)):
            raise InputError("Its assembly has cells beside the part's. Merge them into the part.")
        model.add("NSET" if keyword == "NODE" else "ELSET", options, np.zeros(0, dtype=np.int64))
    elif keyword == "NODE" and data.strip():
        model.nodes.append(rows := _nodes(data, options.get("SYSTEM", "R").upper()))
        model.add("NSET", options, rows[:, 0])
    elif keyword == "ELEMENT" and data.strip():
        labels, block = _elements(data, options.get("TYPE", "").upper())
        model.blocks.append((labels, block))
        model.add("ELSET", options, labels)
    elif keyword in ("NSET", "ELSET") and "GENERATE" in options:
        for first, last, *step in map(_numbers, data.strip().splitlines()):
            labels = np.arange(first, last + 1, *step)
            model.add(keyword, options, labels if of_instance or not model.instance else labels[:0])
    elif keyword == "NSET" and "ELSET" in options:
        cells = model.labels("ELSET", [options["ELSET"]], of_instance=of_instance)
        for labels, block in model.blocks:
            model.add(keyword, options, block.nodes[np.isin(labels, cells)].ravel())
    elif keyword in ("NSET", "ELSET"):
        model.add(keyword, options, model.labels(keyword, _words(data), of_instance=of_instance))
    elif keyword == "SURFACE":
        lines = [words for words in map(_words, data.upper().splitlines()) if words]
        if options.get("TYPE", "").upper() == "NODE":
            model.add(
                "NSET", {"NSET": options["NAME"]}, model.labels("NSET", [w[0] for w in lines])
            )
        elif all(len(words) > 1 and re.fullmatch(r"[SE]\d", words[-1]) for words in lines):
            by_side = defaultdict(list)
            for words in lines:
                by_side[int(words[-1][1]) - 1].append(words[0])
            model.surfaces[options["NAME"]] = [
                (model.labels("ELSET", w), s) for s, w in by_side.items()
            ]
        else:
            model.warnings.append(
                f"The mesh's surface {options['NAME']!r:.60} is left out, since it does not name "
                "a side of each element, as S1 or E1 do."
            )
    elif keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (
        keyword == "SYSTEM" and data.strip()
    ):
        raise InputError(f"It builds its mesh with *{keyword}. Export it with every node listed.")


def _nodes(data: str, system: str) -> Floats:
    """A row (label, x, y, z) for each line. A coordinate that is blank or left out is 0."""
    lines = (line.split(",") for line in data.upper().replace("D", "E").split("\n") if line.strip())
    rows = np.array([[w.strip() or "0" for w in [*line, "", "", ""][:4]] for line in lines], float)
    if system == "C":
        radius, angle = rows[:, 1], np.radians(rows[:, 2])
        rows[:, 1:3] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    elif system != "R":
        raise InputError(f"It has nodes in SYSTEM={system:.20}. Export Cartesian coordinates.")
    return rows


def _elements(data: str, name: str) -> tuple[Indices, ElementBlock]:
    """The elements' labels, and a block of their nodes' labels."""
    shape, count = _element_type(name)
    if len(_numbers(data.strip().partition("\n")[0])) > 1 + count:
        raise InputError(
            f"Its elements of type {name:.40} have more than that type's {count} nodes. Abaqus "
            "has no cells of the third order: save those as .msh."
        )
    rows = _numbers(data).astype(np.int64).reshape(-1, 1 + count)
    order = {("interval", 3): [0, 2, 1], ("hexahedron", 27): _HEX27}.get((shape, count))
    return rows[:, 0], vtk_block(shape, rows[:, 1:][:, order or slice(None)])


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
