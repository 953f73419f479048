"""Write result files so that a failure or a kill leaves the old ones whole."""

import csv
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracdolfinx.support.errors import InputError, SolveError, on_root


def check_folder(comm: MPI.Comm, folder: Path, names: Iterable[str] = ()) -> None:
    """Refuse a folder in which the named files cannot be written. Nothing is created."""

    def check() -> None:
        try:
            nearest = next(p for p in (folder, *folder.parents) if p.exists() or p.is_symlink())
            taken = [name for name in names if (folder / name).is_dir()]
        except OSError as error:
            raise InputError(f"Cannot use {folder}: {error.strerror}. Change --out.") from None
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder. Give --out a folder, new or existing.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write in {nearest}. Give --out a folder that you can write.")
        if taken:
            raise InputError(f"{folder / taken[0]} is a folder. Move it away, or change --out.")

    on_root(comm, check)


def replace_files(folder: Path, contents: Mapping[str, str | bytes]) -> None:
    """Write `contents` by file name, on one rank. No old file goes until all new are on disk."""
    drafts = {name: folder / f".{name}.{os.getpid()}.draft" for name in contents}
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, content in contents.items():
                data = content.encode(errors="replace") if isinstance(content, str) else content
                drafts[name].write_bytes(data)
                sync(drafts[name])
            for name, draft in drafts.items():
                draft.replace(folder / name)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn the system's refusal to write in `folder` into a message."""
    try:
        yield
    except OSError as error:
        raise SolveError(
            f"Cannot write in {folder}: {error.strerror or error}. Make room, or change --out."
        ) from None


def sync(path: Path) -> None:
    """Wait until a file is on disk, so that not even a power cut lets a rename overtake it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def json_text(data: Mapping[str, Any]) -> str:
    """Strict JSON, one top-level key a line: arrays become lists, NaN and infinity null."""
    loose = json.dumps(data, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    strict = json.loads(loose, parse_constant=lambda _: None)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in strict.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table with all digits, in which a spreadsheet takes no text for a formula."""

    def cell(value: Any) -> Any:
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if formula else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [header, *rows])
    return text.getvalue()
