"""Draw the results in a folder, without solving again."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

from fracdolfinx.case.results import Results, read_results
from fracdolfinx.cli.common import say
from fracdolfinx.observation.solution import Solution
from fracdolfinx.plotting.curves import plot_displacement, plot_observations, plot_profiles
from fracdolfinx.plotting.fields import animate, plot, with_fields
from fracdolfinx.plotting.figures import FORMATS
from fracdolfinx.support.display import spread, time_labels
from fracdolfinx.support.errors import InputError
from fracdolfinx.support.files import check_folder

_PICTURES = ("curves", "fields", "profiles", "displacement", "animation")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder of a run")
    parser.add_argument(
        "--only", nargs="+", choices=_PICTURES, help="which to draw (default: all that apply)"
    )
    parser.add_argument("--format", choices=FORMATS, default="png", help="default: png")
    parser.add_argument(
        "--log",
        choices=("x", "y", "xy", "none"),
        help="the logarithmic axes of curves and profiles (default: those that span decades)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: the run's own folder")


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    results = read_results(comm, arguments.folder)
    folder, log = arguments.out or results.folder, "" if arguments.log == "none" else arguments.log
    draw: dict[str, Callable[[Solution, Path], object]] = {
        "curves": partial(plot_observations, log=log),
        "fields": _plot_fields,
        "profiles": partial(plot_profiles, log=log),
        "displacement": plot_displacement,
        "animation": animate,
    }
    # Each species gets files of its own.
    species = {f"_{name}": each for name, each in results.species.items() if name != "u"}
    files = {
        f"{name}{ending}.{'gif' if name == 'animation' else arguments.format}": (name, solution)
        for name in arguments.only or _applicable(results)
        for ending, solution in (species if species and name != "curves" else {"": results}).items()
    }
    check_folder(comm, folder, files)
    written = []
    for file, (name, solution) in files.items():
        try:
            draw[name](solution, folder / file)
        except InputError as error:
            if arguments.only:
                raise
            say(comm, f"No {file}: {error}")
        else:
            written.append(file)
    if not written:
        raise InputError(
            f"{results.folder} holds nothing to draw. Run with fields, or [[observe]]."
        )
    say(comm, f"Wrote {', '.join(written)} in {folder}")


def _applicable(results: Results) -> list[str]:
    is_line = len(results) and results[0].function_space.mesh.geometry.dim == 1
    applies = {
        "curves": len(results.observations) > 1,
        "fields": len(results) and not is_line,
        "profiles": len(results),
        "displacement": len(results) > 1,
        "animation": len(results) > 1,
    }
    return [name for name in _PICTURES if applies[name]]


def _plot_fields(results: Solution, path: Path) -> None:
    dim = with_fields(results)[0].function_space.mesh.topology.dim
    chosen = spread(len(results), 3 if dim == 3 else 6)
    labels = time_labels(results.field_times[chosen].tolist())
    plot({f"t = {label}": results[i] for label, i in zip(labels, chosen, strict=True)}, path)
