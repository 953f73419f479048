import json
import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from fracdolfinx.cli.main import main
from fracdolfinx.io.results import writer as results
from fracdolfinx.io.results.checkpoints import Checkpoints
from fracdolfinx.methods.stepping.fixed.stepper import Stepper
from fracdolfinx.support.errors import on_root

CASE = """
alpha = 0.6
times = [0, 0.001, 0.3456, 0.5, 1]
initial = "x < 0.5"
source = "cos(3*t)"
probes = [[0.3, 0.6]]
[mesh]
shape = "square"
cells = 4
[method]
name = "l1"
steps = 100
grading = "optimal"
"""
KEYS = ["times", "l2_norm", "h1_seminorm", "integral", "probes"]


@pytest.fixture
def case(comm, folder):
    on_root(comm, lambda: (folder / "case.toml").write_text(CASE))
    return folder / "case.toml"


@pytest.fixture
def run(comm, case, folder, monkeypatch):
    """Run into a named folder, and be interrupted after so many steps. Give status and steps."""
    monkeypatch.setattr(results, "draw_fields", lambda *_: b"")
    step = Stepper.step

    def run(out, *arguments, stop_after=None):
        taken = 0

        def counted(stepper):
            nonlocal taken
            if taken == stop_after:
                raise KeyboardInterrupt
            taken += 1
            step(stepper)

        monkeypatch.setattr(Stepper, "step", counted)
        comm.Barrier()
        return main(["run", str(case), "--out", str(folder / out), *map(str, arguments)]), taken

    return run


def assert_same(one, other):
    one, other = (json.loads((out / "summary.json").read_text()) for out in (one, other))
    for key in KEYS:
        np.testing.assert_allclose(one[key], other[key], rtol=1e-10)
    estimates = (np.array(summary["error_estimates"], dtype=float) for summary in (one, other))
    np.testing.assert_allclose(*estimates, atol=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["method={name='l1', steps=100, history='full'}"],
        ["method={name='bdf', order=4, steps=100}", "boundary=[{dirichlet='x*sin(t)'}]"],
        ["method={name='l1', steps=40, corrected=true, estimate_error=true}", "source=u - u^3"],
    ],
    ids=["graded", "full", "bdf", "nonlinear"],
)
def test_a_run_in_pieces_ends_as_an_unbroken_one(run, folder, overrides):
    sets = [word for override in overrides for word in ("--set", override)]
    _, steps = run("whole", *sets)
    assert run("pieces", *sets, "--checkpoint-every", 1, stop_after=1) == (130, 1)
    assert run("pieces", *sets, "--resume", "--checkpoint-every", 30, stop_after=95) == (130, 95)
    assert run("pieces", *sets, "--resume", stop_after=5) == (130, 5)
    assert run("pieces", *sets, "--resume") == (0, steps - 90)
    assert_same(folder / "whole", folder / "pieces")
    assert run("pieces", *sets, "--resume") == (0, 0)
    assert_same(folder / "whole", folder / "pieces")
    assert len(list((folder / "pieces" / "checkpoint").iterdir())) == 3


@pytest.mark.serial
@pytest.mark.parametrize(
    ("method", "source"),
    [("", "-u^2"), ("{name='alikhanov', steps=90, grading=2}", "1")],
    ids=["default", "alikhanov"],
)
def test_fluxes_and_several_memories_are_resumed(run, folder, monkeypatch, method, source):
    overrides = [f"method={method}", f"source={source}", "alpha=where(x < 0.5, 0.4, 0.9)"]
    overrides += ["observe=[{name='out', flux='xmin'}]", "times=[0.01, 0.02, 0.5, 1]"]
    sets = [word for override in overrides for word in ("--set", override)]
    save = Checkpoints._save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    assert run("whole", *sets)[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "_save", save_and_stop)
        for every in (1, 12 if method == "" else 70):
            assert run("pieces", *sets, "--resume", "--checkpoint-every", every)[0] == 130
    assert run("pieces", *sets, "--resume")[0] == 0
    whole, pieces = (
        json.loads((folder / out / "summary.json").read_text()) for out in ("whole", "pieces")
    )
    assert pieces["counts"]["steps"] == whole["counts"]["steps"]
    np.testing.assert_allclose(pieces["l2_norm"], whole["l2_norm"], rtol=1e-11)
    np.testing.assert_allclose(*(s["observations"]["out"] for s in (whole, pieces)), rtol=1e-8)


@pytest.mark.parametrize("method", ["{name='l1', steps=3}", "{name='krylov'}"])
def test_resume_without_a_checkpoint_starts_from_zero(comm, run, capsys, method):
    sets = ["--set", f"method={method}", "--set", "times=[1]"]
    assert run("out", "--resume", "--checkpoint-every", 9, *sets)[0] == 0
    assert ("starting from t = 0" in capsys.readouterr().out) == (comm.rank == 0)


def edit(pattern, change):
    def apply(checkpoint):
        (path,) = checkpoint.glob(pattern)
        path.write_bytes(change(path.read_bytes()))

    return apply


@pytest.mark.parametrize(
    ("damage", "arguments", "words"),
    [
        (None, ["--set", "alpha=0.7"], "different case"),
        (None, ["--set", "mesh.cells=5"], "different case"),
        (None, ["--set", "method={name='krylov'}"], "different case"),
        (None, ["--checkpoint-every", "0"], "whole number"),
        (edit("*.json", lambda old: old.replace(b'"format": 2', b'"format": 3')), [], "format 3"),
        (edit("*.json", lambda old: old.replace(b'"steps": 3', b'"steps": 4')), [], "altered"),
        (edit("*.json", lambda old: old[:100]), [], "cannot be read"),
        (edit("*.json", lambda old: b"[1]"), [], "cannot be read"),
        (edit("state*", lambda old: old[:-8]), [], "cut short"),
        (edit("outputs*", lambda old: old[:-1] + bytes([old[-1] ^ 1])), [], "altered"),
        (lambda checkpoint: next(checkpoint.glob("state*")).unlink(), [], "damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(
    comm, run, folder, capsys, damage, arguments, words
):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    run("out", "--checkpoint-every", 3, stop_after=3)
    if damage:
        on_root(comm, lambda: damage(folder / "out" / "checkpoint"))
    before, _ = contents(), capsys.readouterr()
    assert run("out", "--resume", *arguments) == (2, 0)
    assert (words in capsys.readouterr().err) == (comm.rank == 0)
    assert contents() == before


@pytest.mark.serial
def test_a_stored_checkpoint_of_format_1_still_resumes(comm, run, folder):
    stored = Path(__file__).with_name("checkpoint_format_1")
    on_root(comm, lambda: shutil.copytree(stored, folder / "old" / "checkpoint"))
    assert (run("old", "--resume"), run("whole")) == ((0, 20), (0, 200))
    assert_same(folder / "old", folder / "whole")


def descendants(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(each for child in children for each in descendants(int(child)))]


@pytest.mark.serial
def test_kills_at_any_moment_on_changing_ranks(run, case, folder, python_command):
    """With a checkpoint at every step, most kills fall while one is being written."""
    sets = ["--set", "space.degree=3", "--set", "method.steps=1500", "--set", "times=[0.01, 1]"]
    assert run("whole", *sets)[0] == run("out", "--set", "alpha=0.3")[0] == 0
    out, moments = folder / "out", random.Random(5)
    earlier = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    index = out / "checkpoint" / "checkpoint.json"

    def steps():
        return json.loads(index.read_text())["counts"]["steps"] if index.exists() else 0

    for ranks, every, goal in [(2, 20, 300), (3, 1, 1), (1, 1, 10)]:
        arguments = "run", case, "--out", out, *sets, "--resume", "--checkpoint-every", every
        command = python_command("-m", "fracdolfinx", *arguments, ranks=ranks)
        goal += steps()
        with subprocess.Popen(command, env=dict(os.environ), stdout=subprocess.DEVNULL) as process:
            while steps() < goal:
                assert process.poll() is None
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.02))
            for pid in descendants(process.pid):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        assert all(path.read_bytes() == content for path, content in earlier.items())
        unfinished = max(out.glob("fields-*/summary.json"))
        assert json.loads(unfinished.read_text())["times"] == [0.01]
    status, taken = run("out", *sets, "--resume", "--checkpoint-every", 1000)
    assert status == 0 and 0 < taken < 1190
    assert_same(out, folder / "whole")
    assert not list(out.glob("fields-*"))
