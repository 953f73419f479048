"""Users' options for PETSc and SLEPc, which never stay in the global database."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fracdolfinx.support.errors import InputError, SolveError

type PetscOptions = Mapping[str, Any]

_OUTER_SOLVERS = ("eps", "snes")

_prefixes = (f"fracdolfinx_{number}_" for number in itertools.count())


def check_options(options: object, outer: str = "") -> None:
    """Refuse what is not a table of PETSc's options.

    Args:
        outer: "eps" or "snes", if the method has such a solver beside its linear one.
    """
    if options is not None and not (
        isinstance(options, Mapping)
        and all(isinstance(name, str) and re.fullmatch(r"-?\w{1,200}", name) for name in options)
        and all(isinstance(value, str | Real | None) for value in options.values())
    ):
        raise InputError(
            f"petsc_options cannot be {options!r:.60}. Give names and values, as in "
            "{'pc_type': 'gamg'}."
        )
    for solver in _OUTER_SOLVERS:
        if solver != outer:
            _warn_of_unused(options_for(options, solver))


def options_for(options: PetscOptions | None, solver: str) -> dict[str, Any]:
    """Those of the options that are meant for an "eps", a "snes", or else the linear "ksp"."""
    named = {name.lstrip("-"): value for name, value in (options or {}).items()}
    owners = {name: name.partition("_")[0] for name in named}
    if solver == "ksp":
        return {name: value for name, value in named.items() if owners[name] not in _OUTER_SOLVERS}
    return {name: value for name, value in named.items() if owners[name] == solver}


@contextmanager
def configured(solver: Any, options: PetscOptions, given: Iterable[str] = ()) -> Iterator[None]:
    """Give a KSP, SNES or EPS its options under a prefix of its own, for the length of the block.

    Set the solver up inside the block, since nested solvers read their options only then. A
    warning names those of the user's options, `given`, that no solver has read. Collective.
    """
    prefix = next(_prefixes)
    solver.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    names = [name.lstrip("-") for name in options]
    for name, value in zip(names, options.values(), strict=True):
        database[name] = value
    try:
        try:
            solver.setFromOptions()
        except (PETSc.Error, SystemError) as error:
            raise InputError(
                f"PETSc refuses petsc_options {dict(options)}: {petsc_cause(error)}. "
                "Correct them, or leave them out."
            ) from None
        yield
        # Unlike the database's other methods, this one wants the prefix written out.
        comm, used = solver.comm.tompi4py(), PETSc.Options().used
        _warn_of_unused(
            [name for name in given if not comm.allreduce(used(prefix + name), MPI.LOR)]
        )
    finally:
        for name in names:
            del database[name]


def _warn_of_unused(names: Iterable[str]) -> None:
    if listed := ", ".join(names):
        warnings.warn(
            f"PETSc has not used {listed} in petsc_options. Check the spelling, and that it is an "
            "option of the solver that is in use.",
            stacklevel=1,
        )


@contextmanager
def explained(task: str) -> Iterator[None]:
    """Turn an error of PETSc's or SLEPc's within the block into one that says what to do."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        raise SolveError(
            f"PETSc could not {task}: {petsc_cause(error)}. "
            "Change petsc_options, or leave them out."
        ) from None


def sets_tolerance(options: PetscOptions | None, solver: str) -> bool:
    """Whether the options say when a "ksp" or an "eps" stops."""
    names = {f"{solver}_{name}" for name in ("rtol", "atol", "tol", "conv_abs", "conv_norm")}
    return any(name.lstrip("-") in names for name in options or ())


def petsc_cause(error: BaseException) -> str:
    """The one line of a PETSc error that says what went wrong."""
    error = error.__cause__ or error  # SLEPc's errors arrive inside a SystemError
    return str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".") or str(error)
