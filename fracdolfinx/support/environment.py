"""What must happen before BLAS, MPI and DOLFINx load, without loading them."""

import importlib
import os
import sys

_RANKS_HERE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_NUM_TASKS")


def ranks_here() -> int:
    """The number of ranks that the launcher has started on this machine."""
    ranks = next((os.environ[name] for name in _RANKS_HERE if name in os.environ), "1")
    return int(ranks) if ranks.isdecimal() else 1


def prepare() -> None:
    sys.meta_path.insert(0, _MpiFirst())
    if ranks_here() > 1:
        # Otherwise each rank starts a thread for every core, and all wait on each other.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    if ranks_here() > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # MPICH yields while it waits


class _MpiFirst:
    """Imports mpi4py just before DOLFINx or PETSc, which find the MPI library only through it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py"):
            importlib.import_module("mpi4py.MPI")
