import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # One report is enough. Other ranks speak only when they fail, below.
    if MPI.COMM_WORLD.rank > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = Path(os.devnull).open("w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    # A rank that fails alone would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(2, message.encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown():
    result = yield
    if MPI.COMM_WORLD.size > 1:
        # Meshes free their communicators collectively, so all ranks must collect together.
        gc.collect()
        MPI.COMM_WORLD.Barrier()
    return result


def pytest_collection_finish():
    gc.freeze()  # keeps the collection after each test quick


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def shared():
    if not (SHARED / "cases").is_dir():
        pytest.skip("the public meshes and cases in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def coloured_share():
    """The share of a picture's pixels that are not grey, as its axes and its text are."""

    def share(path):
        with Image.open(path) as image:
            return (np.ptp(np.array(image.convert("RGB")), axis=2) > 40).mean()

    return share


@pytest.fixture(scope="session")
def python_command():
    """The command line that starts Python on some ranks, for tests marked `serial`."""

    def command(*arguments, ranks=1):
        beside = Path(sys.executable).with_name("mpirun")
        mpirun = [str(beside) if beside.exists() else "mpirun", "-n", str(ranks)]
        return [*(mpirun if ranks > 1 else []), sys.executable, *map(str, arguments)]

    return command


@pytest.fixture(scope="session")
def launch(python_command):
    """Run Python to its end, as in `launch("-m", "fracdolfinx", "run", case, ranks=2)`."""

    def run(*arguments, ranks=1, timeout=300, **options):
        options.setdefault("env", dict(os.environ))  # without what MPI_Init has added
        command = python_command(*arguments, ranks=ranks)
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run
