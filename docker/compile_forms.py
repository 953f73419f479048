"""Compile the usual forms into the folder given, by solving small problems that use them.

A form depends on the kind of cell, the degree and the terms, but not on the mesh's size or on a
case's numbers. So the ready examples and a few small cases serve most runs.
"""

import os
import shutil
import sys
import tempfile
from contextlib import chdir
from itertools import product
from pathlib import Path

import fracdolfinx
from fracdolfinx.cli.main import main

EXAMPLES = Path(fracdolfinx.__file__).with_name("examples")
DEMO = Path(__file__).resolve().parents[1] / "demos/polygon.toml"

# A case has the usual terms and boundary conditions, with coefficients that are constant or vary.
CASE = """
alpha = 0.5
times = [1]
initial = "x < 0.5"
source = "{value}"
diffusivity = "{value}"
reaction = "{value}"
storage = "{value}"
velocity = {velocity}
mesh = {{ shape = "{shape}", cells = 3 }}
space = {{ degree = {degree} }}
boundary = [
    {{ on = "xmin", dirichlet = 1 }},
    {{ on = "xmax", robin = {{ coefficient = 1, value = 1 }} }},
]
observe = [{{ name = "mean", mean = true }}, {{ name = "leaving", flux = "xmin" }}]
"""
DIMENSIONS = {"interval": 1, "square": 2, "cube": 3}


def command(*words: object) -> None:
    if main([str(word) for word in words]):
        sys.exit(f"fracdolfinx failed on {words}.")


def solve_usual_cases() -> None:
    for case in [DEMO, *sorted(EXAMPLES.glob("*.toml"))]:
        command("run", case)
    command("fit", EXAMPLES / "tracer.toml", "--out", "fit")
    for shape, degree, value in product(DIMENSIONS, (1, 2), ("1", "1 + x")):
        velocity = [1, 0, 0][: DIMENSIONS[shape]]
        text = CASE.format(shape=shape, degree=degree, value=value, velocity=velocity)
        Path("case.toml").write_text(text)
        command("run", "case.toml")


def keep_compiled(cache: Path, target: Path) -> None:
    """Copy the libraries. FFCx only asks whether the two files beside each one exist."""
    target.mkdir()
    for path in cache.iterdir():
        if path.suffix == ".so":
            shutil.copy(path, target)
        elif path.suffix in (".c", ".cached"):
            (target / path.name).touch()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch  # DOLFINx reads it when the first command imports it
        with chdir(scratch):
            solve_usual_cases()
        keep_compiled(Path(scratch, "fenics/fracdolfinx"), Path(sys.argv[1]))
