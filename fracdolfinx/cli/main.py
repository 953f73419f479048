"""Time-fractional diffusion on FEniCSx. Every command runs alike under mpirun."""

import argparse
import ast
import atexit
import gc
import importlib
import io
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from fracdolfinx.support.environment import ranks_here
from fracdolfinx.support.versions import check_dolfinx, versions

if TYPE_CHECKING:
    from mpi4py import MPI

_COMMANDS = ("run", "check", "plot", "fit", "compare", "converge", "mesh", "example")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 2 for bad input, or 1 for a solve that failed."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Starting MPI takes longer than all the rest of the help.
    if words in (["--help"], ["-h"]) and ranks_here() == 1:
        _parser(None).print_help()
        return 0
    if argv is None:  # the process is ours, so spare it searching the modules for garbage
        atexit.register(gc.freeze)
        gc.disable()
    from fracdolfinx.cli.failures import exit_status

    return exit_status(lambda comm: _execute(comm, words, is_ours=argv is None))


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from fracdolfinx.support.errors import InputError

        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _parser(chosen: str | None) -> _ArgumentParser:
    """Only the `chosen` command is imported, and has its arguments."""
    parser = _ArgumentParser(prog="fracdolfinx", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="store_true", help="name the versions in use")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name in [chosen] if chosen else _COMMANDS:
        source = Path(__file__).with_name(f"{name}.py").read_bytes()
        about = ast.get_docstring(ast.parse(source)) or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        if chosen:
            module = importlib.import_module(f"fracdolfinx.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
    return parser


def _execute(comm: "MPI.Comm", words: list[str], *, is_ours: bool) -> None:
    from fracdolfinx.support.errors import InputError, suggest

    chosen = words[0] if words and not words[0].startswith("-") else None
    if chosen is not None and chosen not in _COMMANDS:
        raise InputError(f"There is no command {chosen!r:.60}. {suggest(chosen, _COMMANDS)}")
    if chosen and chosen != "example":
        check_dolfinx()
        importlib.import_module("petsc4py.PETSc")
    parser = _parser(chosen)
    if is_ours:
        # PETSc would print a crash report for a closed pipe, and for a request to stop.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        gc.freeze()
        gc.enable()
    with redirect_stdout(io.StringIO()) if comm.rank else nullcontext():
        try:
            arguments = parser.parse_args(words)
        except SystemExit:  # after --help
            return
        if arguments.version:
            own, *others = (f"{name} {version}" for name, version in versions().items())
            print(f"{own} ({', '.join(others).replace('MPI ', 'MPI: ', 1)})")
            return
    if "execute" not in arguments:
        parser.error(f"give a command: {', '.join(_COMMANDS)}")
    arguments.execute(comm, arguments)
