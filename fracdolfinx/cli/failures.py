"""From warnings and errors on any rank to one message each, and an exit status."""

import inspect
import logging
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fracdolfinx.cli.common import say
from fracdolfinx.support.errors import InputError, SolveError

_PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too
_MESSENGERS = (__name__, "warnings", "_py_warnings")


def exit_status(work: Callable[[MPI.Comm], None]) -> int:
    """Do the work on all ranks. Return 0, or 2 for bad input, or 1 for a solve that failed."""
    comm = MPI.COMM_WORLD
    # A channel of its own, since a failure may leave other ranks inside a collective call.
    endings = comm.Dup()
    status, message = 0, ""
    try:
        with _warnings_shown_once(comm), _log_shown(comm):
            work(comm)
    except InputError as error:
        status, message = 2, f"error: {error}"
    except (SolveError, ImportError) as error:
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


@contextmanager
def _log_shown(comm: MPI.Comm) -> Iterator[None]:
    class Shown(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(comm, record.getMessage())

    log, handler = logging.getLogger("fracdolfinx"), Shown()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _warnings_shown_once(comm: MPI.Comm) -> Iterator[None]:
    seen: set[str] = set()

    def show(
        message: Warning | str, category: type, filename: str, *_: object, **__: object
    ) -> None:
        text = str(message)
        if _is_from_library(category):
            # Whether a result is wrong is for our own checks to say, with a cause and a remedy.
            logging.getLogger("fracdolfinx").debug("%s in %s: %s", category, filename, text)
        elif comm.rank == 0 and text not in seen:
            seen.add(text)
            print(f"fracdolfinx: warning: {text}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def _is_from_library(category: type) -> bool:
    """Whether the warning that is being shown was raised by an installed library.

    Its file name cannot tell, since a library blames its caller. The stack can.
    """
    if category is not UserWarning:
        return not category.__module__.startswith("fracdolfinx")
    modules = (frame.f_globals for frame, _ in traceback.walk_stack(inspect.currentframe()))
    origin = next(m for m in modules if m.get("__name__") not in _MESSENGERS)
    is_installed = "-packages" in origin.get("__file__", "")
    return is_installed and not origin["__name__"].startswith("fracdolfinx")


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
