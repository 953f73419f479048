"""The scripts that install choose the right route and tool. Stand-ins record their calls."""

import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
UTILITIES = ("basename", "bash", "cat", "cmp", "cp", "dirname", "make", "mkdir", "rm", "sh")
WHEEL = "--editable .[test]"
PYTHON = """
case "$*" in
    *get_path*) echo "$TOOLS" ;;
    "-m venv"*) rm -rf .venv; mkdir -p .venv/bin; cp "$TOOLS/python3" .venv/bin/python ;;
    *"pip show"*) [ -e .venv/wheel ] ;;
    *"--editable .["*) [ -z "${NO_WHEEL:-}" ] && touch .venv/wheel ;;
esac
"""
CONDA = 'mkdir -p .venv/bin .venv/conda-meta; cp "$TOOLS/python3" .venv/bin/python'


class Machine:
    """A checkout, and a PATH with no real installer on it."""

    def __init__(self, folder):
        self.checkout, self.tools, self.log = folder / "a b", folder / "tools", folder / "log"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        for name in ("Makefile", "environment.yml", "pyproject.toml"):
            shutil.copy(ROOT / name, self.checkout)
        (self.checkout / "fracdolfinx").mkdir()
        (self.checkout / "fracdolfinx/__init__.py").touch()
        self.tools.mkdir()
        for name in (*UTILITIES, "touch", "tr"):
            (self.tools / name).symlink_to(shutil.which(name))
        (self.tools / "Python.h").touch()
        self.add("cc", "cat")
        self.add("python3", PYTHON)
        self.add("uname", "echo Linux x86_64")

    def add(self, name, script=""):
        tool = self.tools / name
        tool.write_text(f'#!/bin/sh\necho "{name} $*" >>"{self.log}"\n{script}\n')
        tool.chmod(0o755)

    def make(self, *arguments):
        """The finished process, and the calls that it made."""
        self.log.write_text("")
        env = {"PATH": str(self.tools), "TOOLS": str(self.tools)}
        done = subprocess.run(
            ["make", *arguments], cwd=self.checkout, env=env, capture_output=True, text=True
        )
        return done, self.log.read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_the_conda_environment_has_every_dependency_with_its_bounds():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    text = (ROOT / "environment.yml").read_text()
    text = text.replace("python-gmsh", "gmsh").replace("matplotlib-base", "matplotlib")
    listed = re.findall(r"^  - (\S+)", text, re.MULTILINE)
    assert [each for each in needed if each not in listed and "dolfinx" not in each] == []


def test_the_wheel_is_the_default_and_the_route_changes_only_on_request(machine):
    machine.add("micromamba", CONDA)
    for arguments, route in [
        ([], "wheel"),
        (["ROUTE=conda"], "conda"),
        ([], "conda"),
        (["ROUTE=wheel"], "wheel"),
    ]:
        done, calls = machine.make("setup", *arguments)
        assert done.returncode == 0, done.stderr
        assert (WHEEL in calls) == (route == "wheel")
        assert (machine.checkout / ".venv/conda-meta").exists() == (route == "conda")


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
@pytest.mark.parametrize("system", ["Darwin arm64", "Linux aarch64", "Linux x86_64"])
def test_without_the_wheel_conda_forge_is_taken(machine, system, tool):
    machine.add("uname", f"echo {system}")
    machine.add(tool, CONDA)
    done, calls = machine.make("setup", "NO_WHEEL=1")
    assert done.returncode == 0, done.stderr
    assert f"{tool} env create" in calls and calls.endswith("--no-deps --editable .\n")


def test_without_either_the_remedy_is_named(machine):
    done, _ = machine.make("setup", "NO_WHEEL=1")
    assert done.returncode and "brew install micromamba" in done.stderr
    assert not (machine.checkout / ".venv/ready").exists()


def test_a_failure_of_pip_does_not_replace_a_working_environment(machine):
    machine.add("micromamba", CONDA)
    machine.make("setup")
    done, calls = machine.make("docs", "NO_WHEEL=1")
    assert done.returncode and "micromamba" not in calls
    assert (machine.checkout / ".venv/wheel").exists()


def test_an_unknown_route_is_refused(machine):
    done, _ = machine.make("setup", "ROUTE=spack")
    assert done.returncode and "wheel or conda" in done.stderr


@pytest.mark.parametrize("engine", ["podman", "buildah"])
def test_the_image_is_built_and_checked_by_an_engine_that_works(machine, engine):
    machine.add("docker", "false")
    assert "docker, podman or buildah" in machine.make("image")[0].stderr
    machine.add(engine)
    done, calls = machine.make("image")
    assert done.returncode == 0, done.stderr
    assert re.search(f"{engine} build .*{engine} run .*check.py", calls, re.DOTALL)
    machine.add(engine, '[ "$1" != run ]')
    assert machine.make("image")[0].returncode
