"""Compile forms so that neither a killed compile nor a concurrent one can stall a run."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, jit

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, SolveError, collective

_cleared: dict[Path, int] = {}  # when each cache had last changed, as it was cleared


def compile_form(comm: MPI.Comm, form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, through the guarded cache."""
    with _guarded_cache(comm) as folder:
        return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=comm)


def compile_expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: Floats) -> fem.Expression:
    """`dolfinx.fem.Expression`, through the guarded cache."""
    with _guarded_cache(comm) as folder:
        return fem.Expression(value, points, comm=comm, jit_options={"cache_dir": folder})


@contextmanager
def _guarded_cache(comm: MPI.Comm) -> Iterator[Path]:
    """Our own folder in DOLFINx's cache, locked by rank 0 and cleared of unfinished compiles.

    FFCx takes a `.c` file with no `.c.cached` beside it for a compile in progress, and waits.
    Whoever holds the lock knows that none is in progress, and a killed holder frees the lock.
    """
    folder = jit.get_options()["cache_dir"] / "fracdolfinx"
    # Otherwise rank 0 could hold the lock while a peer needs it for another communicator.
    comm.Barrier()
    with ExitStack() as held:
        with collective(comm):
            if comm.rank == 0:
                _lock_and_clear(folder, held)
        try:
            yield folder
        except RecursionError:
            raise InputError("An expression is too long to be compiled. Shorten it.") from None
        except Exception as error:
            raise SolveError(
                f"Compiling a form failed: {error}. Check that a C compiler and the Python "
                f"headers are installed; if they are, delete {folder}."
            ) from error


def _lock_and_clear(folder: Path, held: ExitStack) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("a"))
    except OSError as error:
        raise SolveError(
            f"Cannot write the form cache {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write."
        ) from error
    with suppress(OSError):  # some cluster file systems have no locks
        fcntl.flock(lock, fcntl.LOCK_EX)
        # A listing costs more than loading a form, so an unchanged folder is spared it.
        if _cleared.get(folder) == folder.stat().st_mtime_ns:
            return
        names = {entry.name for entry in os.scandir(folder)}
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (folder / name).unlink()
        _cleared[folder] = folder.stat().st_mtime_ns
