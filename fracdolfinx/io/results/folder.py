"""The folder of a run: one run in it at a time, and no trace of a run that produced nothing."""

import fcntl
import itertools
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import writing

_MARK = ".fracdolfinx"  # in a folder of fields, says that we made it
_OURS = re.compile(
    r"(solution|merged|final_mesh|\d+)\.(h5|xdmf)|summary\.json|(probes|observations)\.csv|\..+\.draft"
)
_PATIENCE = 3.0  # seconds for the ranks of a killed run to go


@contextmanager
def claimed(comm: MPI.Comm, out: Path) -> Iterator[None]:
    """Make `out` and keep other runs from it. The lock goes with the process, however that ends."""
    with ExitStack() as held:
        on_root(comm, lambda: _claim(out, held))
        yield


def _claim(out: Path, held: ExitStack) -> None:
    with writing(out):
        for folder in reversed([path for path in (out, *out.parents) if not path.exists()]):
            folder.mkdir(exist_ok=True)
            held.callback(_remove_if_empty, folder)
        descriptor = os.open(out, os.O_RDONLY)
    held.callback(os.close, descriptor)
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(
                    f"Another run is writing in {out}. Wait for it, or change --out."
                ) from None
            time.sleep(0.05)
        except OSError:  # some cluster file systems have no locks
            return None


def new_fields_folder(out: Path) -> Path:
    """Make out/fields-N, with an N that no other folder has."""
    folder = next(p for n in itertools.count(1) if not os.path.lexists(p := out / f"fields-{n}"))
    with writing(out):
        folder.mkdir()
        (folder / _MARK).write_text("The next run that succeeds here removes these fields.\n")
    return folder


def remove_leftovers(out: Path) -> None:
    """Remove the drafts and the fields of this and earlier runs, but no file that is not ours."""
    with suppress(OSError):  # the results are safe by now
        for name in ("solution", "summary", "probes", "observations", "final_mesh", "mesh"):
            for draft in out.glob(f".{name}.*.draft"):
                draft.unlink()
        for folder in out.iterdir():
            named = re.fullmatch(r"fields-\d+", folder.name) and not folder.is_symlink()
            if named and (folder / _MARK).exists():
                for path in folder.iterdir():
                    if _OURS.fullmatch(path.name):
                        path.unlink()
                (folder / _MARK).unlink()
                _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
