import base64
import io
import re
from pathlib import Path

import pytest

import fracdolfinx

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]


def test_the_notebook_goes_from_data_to_a_figure(tmp_path, coloured_share):
    # The image has no Jupyter.
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "docs/tracer.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output["data"] for output in outputs if "data" in output]
    order = re.search(r"<td>order</td><td>([\d.]+)", "".join(d.get("text/html", "") for d in shown))
    assert float(order[1]) == pytest.approx(0.8, abs=0.01)
    assert 0.003 < coloured_share(io.BytesIO(base64.b64decode(shown[-1]["image/png"]))) < 0.1
    assert (tmp_path / "tracer.pdf").read_bytes().startswith(b"%PDF")


def test_the_gallery_shows_every_example():
    shown = re.findall(r"\(images/(\w+)\.png\)", (ROOT / "docs/gallery.md").read_text())
    examples = Path(fracdolfinx.__file__).with_name("examples")
    assert set(shown) == {path.stem for path in examples.glob("*.toml")}
