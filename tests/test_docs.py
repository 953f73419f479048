"""Every snippet of the manual runs and prints what is shown, and every link leads somewhere."""

import math
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A block of text right after one of code is what that prints.
OUTPUT = re.compile(r"^```\n\n```text\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def as_python(language, code):
    """A block as a statement of the one script that stands for its page."""
    if language == "python":
        return code
    if language == "sh":
        return f"__subprocess.run(['sh', '-ec', {code!r}], check=True, env=__environment)"
    if language == "toml":
        name = re.match(r"# (\S+\.toml)\n", code)[1]
        return f"__pathlib.Path({name!r}).write_text({code!r}, encoding='utf-8')"
    assert language in ("text", "console", "slurm"), "a block must say what it holds"
    return ""


@by_page
def test_snippets_run(page, tmp_path):
    statements = [as_python(*block) for block in FENCE.findall(page.read_text(encoding="utf-8"))]
    if not any(statements):
        pytest.skip("the page has nothing to run")
    for name in ("meshes", "demos"):
        shutil.copytree(ROOT / name, tmp_path / name)
    start = "import os, pathlib as __pathlib, subprocess as __subprocess"
    script = "\n".join([start, "__environment = dict(os.environ)", *statements])
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "page.py"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    printed = (done.stdout + done.stderr).splitlines()
    for shown in OUTPUT.findall(page.read_text(encoding="utf-8")):
        for line in shown.splitlines():
            assert any(reads_alike(line, each) for each in printed), f"{line}\n{done.stdout}"


def reads_alike(shown, printed):
    """The same words, and the same numbers to 2%; but for errors, which differ between machines.

    A line that ends in … stands for any that starts so.
    """
    ours, theirs = (NUMBER.split(" ".join(each.split())) for each in (shown, printed))
    if ours[-1].endswith("…"):
        ours[-1] = ours[-1].removesuffix("…").rstrip()
        theirs = theirs[: len(ours)]
        theirs[-1] = theirs[-1][: len(ours[-1])]
    numbers = zip(map(float, ours[1::2]), map(float, theirs[1::2]), strict=False)
    return ours[::2] == theirs[::2] and all(
        math.isclose(a, b, rel_tol=0.02) or max(abs(a), abs(b)) < 1e-4 for a, b in numbers
    )


def test_a_line_that_has_drifted_is_told_from_one_that_has_not():
    assert reads_alike("t 0.100  2e-9", "t  0.1005 7e-12") and reads_alike("by 3 …", "by 3 or 4")
    assert not reads_alike("t 0.100", "t 0.11") and not reads_alike("time 1", "t 1")


def test_commands_too_long_to_run_are_sound():
    """They parse, and name only targets and scripts that exist."""
    blocks = [
        re.sub(r"^\$ ", "", code, flags=re.MULTILINE)
        for page in PAGES
        for language, code in FENCE.findall(page.read_text(encoding="utf-8"))
        if language in ("console", "slurm")
    ]
    commands, makefile = "\n".join(blocks), (ROOT / "Makefile").read_text()
    subprocess.run(["sh", "-n"], input=commands, text=True, check=True)
    targets = set(re.findall(r"^make (\w+)", commands, flags=re.MULTILINE))
    assert {"demo", "test"} <= targets <= set(re.findall(r"^(\w+):", makefile, flags=re.MULTILINE))
    for script in re.findall(r"\b(?:demos|docker|benchmarks)/[\w.]+", commands):
        assert (ROOT / script).exists()


@by_page
def test_links_lead_somewhere(page):
    text = FENCE.sub("", page.read_text(encoding="utf-8"))
    assert text.startswith("# ")
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_reference_matches_the_docstrings():
    script = runpy.run_path(str(ROOT / "scripts/reference.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["render"](), "run python scripts/reference.py"
