"""Open HDF5 files with h5py, which unlike DOLFINx's own library can decompress them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """The file for reading, also if this process or another has it open already."""
    import h5py

    with ExitStack() as stack:
        try:
            # This shares a handle that h5py holds, and so sees what that has not yet written.
            file = h5py.File(path, "r")
        except OSError:
            # HDF5 neither locks a stream nor compares it with the files that are open.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)
