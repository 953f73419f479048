"""Progress bars: from one rank, on a terminal, and only for work that takes a while."""

import os
import re
import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI

from tqdm import tqdm

_LAUNCHER = re.compile("mpiexec|mpirun|hydra|prte|orte")


class _Bar(tqdm):
    monitor_interval = 0  # no helper thread beside MPI


def progress(comm: MPI.Comm, label: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A tqdm bar, to be used as a context manager. FRACDOLFINX_PROGRESS=0 or 1 overrides."""
    setting = os.environ.get("FRACDOLFINX_PROGRESS")
    shown = comm.rank == 0 and (setting != "0" if setting else _watched())
    return _Bar(desc=label, total=total, unit=unit, disable=not shown, delay=1, leave=False)


@cache
def _watched() -> bool:
    """Whether standard error ends on a terminal. MPI launchers put pipes in between."""
    if sys.stderr is None or sys.stderr.isatty():
        return sys.stderr is not None
    try:
        launcher, parent = None, Path("/proc", str(os.getppid()))
        while _LAUNCHER.search((parent / "comm").read_text()):
            launcher = parent
            parent = Path("/proc", (parent / "stat").read_text().rpartition(")")[2].split()[1])
        target = str((launcher / "fd/2").readlink()) if launcher else ""
    except OSError:
        return False
    return target.startswith(("/dev/pts", "/dev/tty"))
