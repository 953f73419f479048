import os
import signal
import subprocess
import warnings

import pytest

import fracdolfinx as fd
from fracdolfinx.cli import run
from fracdolfinx.cli.main import main

CASE = 'alpha = 0.5\ntimes = [1]\ninitial = 1\n[mesh]\nshape = "square"\ncells = 4\n'


def test_version_names_the_stack_once(comm, capsys):
    assert main(["--version"]) == 0
    text = capsys.readouterr().out
    assert [text.count(word) for word in ("DOLFINx 0.", "PETSc 3.", "MPI:")] == [comm.rank == 0] * 3


@pytest.mark.parametrize("argv", [["--help"], ["run", "--help"]])
def test_help_is_printed_once(comm, capsys, argv):
    assert main(argv) == 0
    assert capsys.readouterr().out.count("usage:") == (comm.rank == 0)


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        ([], "Give a command"),
        (["rnu"], "Did you mean 'run'?"),
        (["run"], "required: CASE"),
        (["run", "case.toml", "--frobnicate"], "--frobnicate"),
        (["run", "case.toml", "--checkpoint-every", "often"], "often"),
    ],
)
def test_bad_arguments_give_one_line_and_status_2(comm, capsys, argv, words):
    assert main(argv) == 2
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == (comm.rank == 0) and all(words in line for line in lines)


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(fd.SolveError("It broke."), 1, "error: It broke."), (KeyError("bug"), 1, "Traceback")],
)
def test_failure_of_the_last_rank_alone(comm, capsys, monkeypatch, error, status, words):
    def execute(comm, arguments):
        for _ in range(2):
            warnings.warn("Mind this.", stacklevel=1)
        if comm.rank == comm.size - 1:
            raise error

    monkeypatch.setattr(run, "execute", execute)
    assert main(["run", "case.toml"]) == status
    text = capsys.readouterr().err
    assert text.count(words) == text.count("warning: Mind this.") == (comm.rank == 0)


@pytest.mark.serial
def test_a_rank_that_fails_while_others_wait_for_it_stops_them(launch):
    script = """
import sys
from fracdolfinx.cli import failures, main, run
failures._PATIENCE = 0.2
run.execute = lambda comm, arguments: comm.allreduce(1 / (1 - comm.rank))
sys.exit(main.main(["run", "case.toml"]))
"""
    result = launch("-c", script, ranks=2, timeout=60)
    assert result.returncode != 0 and result.stderr.count("ZeroDivisionError") == 1


@pytest.mark.serial
def test_bad_input_under_mpirun(launch, folder):
    (folder / "case.toml").write_text(CASE)
    arguments = "-m", "fracdolfinx", "run", "case.toml", "--set", "probes=[[2, 2]]"
    result = launch(*arguments, ranks=3, cwd=folder, timeout=120)
    assert (result.returncode, result.stdout) == (2, "")
    assert len(result.stderr.splitlines()) == 1 and "outside" in result.stderr


@pytest.mark.serial
def test_the_help_starts_neither_mpi_nor_numpy(launch):
    script = """
import sys
from fracdolfinx.cli.main import main
main(["--help"])
print(sorted({"mpi4py", "numpy", "dolfinx"} & set(sys.modules)))
"""
    lines = launch("-c", script).stdout.splitlines()
    assert lines[-1] == "[]" and any("Solve a case" in line for line in lines)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("version", "scalar", "words"),
    [("0.9.0", "float64", "DOLFINx 0.9.0"), ("0.11.0", "complex128", "complex128")],
)
def test_another_dolfinx_gets_one_clear_message(launch, folder, version, scalar, words):
    source = f"__version__, has_petsc4py, default_scalar_type = {version!r}, True, {scalar!r}"
    (folder / "dolfinx.py").write_text(source)
    result = launch("-m", "fracdolfinx", "run", "case.toml", cwd=folder)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and words in line and "pip install" in line
    result = launch("-c", "import fracdolfinx as fd; fd.Problem", cwd=folder)
    assert words in result.stderr.splitlines()[-1] and result.stderr.count("Traceback") == 1


@pytest.mark.serial
def test_a_closed_pipe_ends_nothing(python_command, folder):
    (folder / "case.toml").write_text(CASE)
    command = python_command("-m", "fracdolfinx", "run", "case.toml")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=dict(os.environ), **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert (folder / "results" / "summary.json").exists()


@pytest.mark.serial
def test_a_request_to_stop_is_no_crash(launch):
    script = """
import signal, sys
from fracdolfinx.cli import main, run
run.execute = lambda *_: signal.raise_signal(signal.SIGTERM)
sys.argv[1:] = ["run", "case.toml"]
main.main()
"""
    done = launch("-c", script)
    assert (done.stderr, done.returncode) == ("", -signal.SIGTERM)
