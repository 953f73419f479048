"""List the ready cases, or write one, with its mesh, to start from."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.cli.common import say
from fracdolfinx.support.errors import InputError, on_root, suggest
from fracdolfinx.support.files import check_folder, replace_files

# An example is NAME.toml, whose first line says what it is, and all other files of that name.
_EXAMPLES = Path(__file__).parents[1] / "examples"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the example; left out: list them")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, default=Path(), help="where to write (default: here)"
    )


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    cases = {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}
    if arguments.name is None:
        for name, path in cases.items():
            title = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
            say(comm, f"{name:<{max(map(len, cases))}}  {title}")
        say(comm, "\nWrite one with: fracdolfinx example NAME [--out DIR]")
        return
    name, folder = arguments.name.removesuffix(".toml"), arguments.out
    if name not in cases:
        raise InputError(f"There is no example {name!r:.60}. {suggest(name, cases)}")
    files = {path.name: path.read_bytes() for path in sorted(_EXAMPLES.glob(f"{name}.*"))}
    check_folder(comm, folder, files)
    on_root(comm, lambda: _write_new(folder, files))
    say(comm, f"Wrote {', '.join(str(folder / file) for file in files)}. Go on with:")
    command = "fit" if b"\ndata = " in files[cases[name].name] else "run"
    say(comm, f"fracdolfinx {command} {shlex.quote(str(folder / cases[name].name))}")


def _write_new(folder: Path, files: dict[str, bytes]) -> None:
    """Write all the files or, if any would replace something else, none."""
    missing = {}
    for name, content in files.items():
        path = folder / name
        if not path.exists(follow_symlinks=False):
            missing[name] = content
        elif not _holds(path, content):
            raise InputError(f"{path} exists, and is left as it is. Move it away, or give --out.")
    replace_files(folder, missing)


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.is_file() and path.read_bytes() == content
    except OSError:
        return False
