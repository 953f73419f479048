"""Build the manual as a site in build/site, with the gallery drawn afresh. Warnings are errors.

With --pictures, draw the gallery into docs/images instead.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

from PIL import Image

import fracdolfinx as fd
from fracdolfinx.cli.main import main as command

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "fracdolfinx/examples"
# The examples that are not shown by their fields.
PICTURES = dict.fromkeys(["column", "skin", "slug", "permeation"], "curves") | {"well": "profiles"}
# The sidebar. It is kept out of index.md, so that the pages read well as plain Markdown too.
CONTENTS = {
    "Start": "install tutorial gallery",
    "Experiments": "modelling fitting accuracy",
    "Analysis": "problems weak-forms methods time-stepping convergence paper",
    "Files": "commands case-files formulas meshes results plots",
    "Large runs": "performance clusters",
    "Programming": "reference architecture changelog",
}


def draw_gallery(images: Path) -> None:
    for name in re.findall(r"images/(\w+)\.png", (ROOT / "docs/gallery.md").read_text("utf-8")):
        case = EXAMPLES / f"{name}.toml"
        with tempfile.TemporaryDirectory() as folder:
            if fd.io.read_case(MPI.COMM_WORLD, case).data:
                fd.fit(case, out=folder)
                picture = "fit"
            else:
                fd.run(case, folder)
                picture = PICTURES.get(case.stem, "fields")
                if command(["plot", folder, "--only", picture]):
                    raise SystemExit(f"{case.name} could not be drawn.")
            with Image.open(Path(folder, f"{picture}.png")) as image:
                image.convert("RGB").quantize(256).save(images / f"{case.stem}.png", optimize=True)


def build(site: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copytree(ROOT / "docs", Path(folder, "docs"))
        shutil.copy(ROOT / "CHANGELOG.md", source / "changelog.md")
        with (source / "index.md").open("a", encoding="utf-8") as index:
            for caption, pages in CONTENTS.items():
                lines = ["```{toctree}", f":caption: {caption}", ":hidden:", *pages.split(), "```"]
                index.write("\n" + "\n".join(lines) + "\n")
        draw_gallery(source / "images")
        sphinx = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--fresh-env"]
        return subprocess.run([*sphinx, str(source), str(site)]).returncode


if __name__ == "__main__":
    if sys.argv[1:] == ["--pictures"]:
        draw_gallery(ROOT / "docs/images")
    else:
        sys.exit(build(ROOT / "build/site"))
