from pathlib import Path

import numpy as np
import pytest

import fracdolfinx
from fracdolfinx.cli.main import main

pytestmark = pytest.mark.serial

NAMES = sorted(
    path.stem for path in (Path(fracdolfinx.__file__).parent / "examples").glob("*.toml")
)


def test_the_list_describes_every_example(capsys):
    assert main(["example"]) == 0
    listed = [line.split() for line in capsys.readouterr().out.partition("\n\n")[0].splitlines()]
    assert [words[0] for words in listed] == NAMES and len(NAMES) >= 5
    assert all(len(words) > 5 and "#" not in words for words in listed)


@pytest.mark.parametrize("name", NAMES)
def test_every_example_runs(comm, folder, name):
    assert main(["example", name, "--out", str(folder / "new")]) == 0
    assert main(["run", str(folder / "new" / f"{name}.toml"), "--out", str(folder)]) == 0
    _, *series = fracdolfinx.io.read_results(comm, folder).observations.values()
    assert series and all(values.max() > 1e-3 and values.min() > -1e-2 for values in series)
    if name in ("aquifer", "column", "front", "square"):  # their data lie between 0 and 1
        assert np.max(series) <= 1


def test_a_users_file_is_never_overwritten(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(["example", "square"]) == main(["example", "square"]) == 0
    Path("aquifer.msh").write_text("mine")
    assert main(["example", "aquifer"]) == 2
    assert "aquifer.msh exists" in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["aquifer.msh", "square.toml"]
    assert Path("aquifer.msh").read_text() == "mine"


def test_a_misspelt_name_gets_the_nearest(capsys):
    assert main(["example", "sqare"]) == 2
    assert "Did you mean 'square'" in capsys.readouterr().err
