"""A file in which each rank reads and writes its own stretch, through MPI-IO."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import collective


@contextmanager
def opened(comm: MPI.Comm, path: Path, mode: int) -> Iterator[MPI.File]:
    """The file, whose changes are on disk when the block ends. Failures raise OSError."""
    try:
        file = MPI.File.Open(comm, str(path), mode)  # type: ignore[arg-type]
        try:
            yield file
            if mode != MPI.MODE_RDONLY:
                file.Sync()
        finally:
            file.Close()
    except MPI.Exception as error:
        cause = MPI.Get_error_string(error.Get_error_class()).strip().lower()
        raise OSError(f"{path.name}: {cause}") from None


def write_at(comm: MPI.Comm, file: MPI.File, offset: int, values: Floats) -> None:
    """Write this rank's values as little-endian doubles, from its own offset in bytes."""
    stretch, status = values.astype("<f8", order="C", copy=False), MPI.Status()
    with collective(comm):
        file.Write_at(offset, [stretch, MPI.DOUBLE], status)
        if status.Get_count(MPI.DOUBLE) != stretch.size:
            raise OSError("the disk is full")
