"""Defaults for ranks that share a machine. BLAS and MPI read them as they load."""

import os

_RANKS_HERE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_NUM_TASKS")


def _share_the_cores() -> None:
    ranks = next((os.environ[name] for name in _RANKS_HERE if name in os.environ), "1")
    if not ranks.isdecimal() or int(ranks) < 2:
        return
    # Otherwise each rank starts a thread for every core, and all wait on each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if int(ranks) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # MPICH yields while it waits


_share_the_cores()
