"""Time-fractional diffusion on FEniCSx. Every command runs alike under mpirun."""

import argparse
import atexit
import gc
import importlib
import importlib.metadata
import io
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import NoReturn

from mpi4py import MPI

from fracdolfinx.support.errors import InputError, SolveError, suggest

_COMMANDS = ("run", "converge", "fit", "mesh", "example")
_PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 2 for bad input, or 1 for a solve that failed."""
    if argv is None:  # the process is ours, so spare it searching the modules for garbage
        gc.freeze()
        atexit.register(gc.freeze)
    comm = MPI.COMM_WORLD
    # A channel of its own, since a failure may leave other ranks inside a collective call.
    endings = comm.Dup()
    status, message = 0, ""
    try:
        with _warnings_shown_once(comm):
            _execute(comm, list(sys.argv[1:] if argv is None else argv))
    except InputError as error:
        status, message = 2, f"error: {error}"
    except SolveError as error:
        status, message = 1, f"error: {error}"
    except MemoryError:
        status, message = 1, "error: Out of memory. Use a coarser mesh, or more machines."
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except Exception:
        status, message = 1, f"unexpected error\n{traceback.format_exc().rstrip()}"
    status = _end_together(endings, status, message)
    endings.Free()
    return status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _execute(comm: MPI.Comm, argv: list[str]) -> None:
    names = list(_COMMANDS)
    if argv and argv[0] in names:
        names = argv[:1]  # importing the others would only cost time
    elif argv and not argv[0].startswith("-"):
        raise InputError(f"There is no command {argv[0]!r:.60}. {suggest(argv[0], names)}")
    parser = _Parser(prog="fracdolfinx", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="store_true", help="name the versions in use")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name in names:
        module = importlib.import_module(f"fracdolfinx.cli.{name}")
        about = module.__doc__ or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    with redirect_stdout(io.StringIO()) if comm.rank else nullcontext():
        try:
            arguments = parser.parse_args(argv)
        except SystemExit:  # after --help
            return
        if arguments.version:
            print(_versions())
            return
    if "execute" not in arguments:
        parser.error(f"give a command: {', '.join(names)}")
    arguments.execute(comm, arguments)


def _versions() -> str:
    import dolfinx
    from petsc4py import PETSc

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    vendor, release = MPI.get_vendor()
    return (
        f"fracdolfinx {importlib.metadata.version('fracdolfinx')} (DOLFINx {dolfinx.__version__}, "
        f"PETSc {petsc}, MPI: {vendor} {'.'.join(map(str, release))})"
    )


@contextmanager
def _warnings_shown_once(comm: MPI.Comm) -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if comm.rank == 0 and str(message) not in seen:
            seen.add(str(message))
            print(f"fracdolfinx: warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def _end_together(comm: MPI.Comm, status: int, message: str) -> int:
    """Print the first failure once. If other ranks still wait for this one, stop them all."""
    arrived, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not arrived.Test():
        if status and time.monotonic() > deadline:
            print(f"fracdolfinx, rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # lets the launcher pass the message on
            comm.Abort(status)
        time.sleep(0.002)
    failures = [ending for ending in comm.allgather((status, message)) if ending[0]]
    if not failures:
        return 0
    status, message = failures[0]
    if comm.rank == 0:
        print(f"fracdolfinx: {message}", file=sys.stderr, flush=True)
    return status
