"""The two ways to fail, and the means to fail on every rank at once."""

import difflib
import math
import numbers
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI


class InputError(ValueError):
    """The input is wrong. The message names the cause and the remedy; commands exit with 2."""


class SolveError(RuntimeError):
    """A solve failed or missed its tolerance; commands exit with 1."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Say in front of an error's message which key or file it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size == 1:
        return
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    if comm.rank == first and failure is not None:
        comm.bcast(_portable(failure), root=first)
        raise failure
    raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its error."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result, root=0)


def suggest(word: object, known: Iterable[object]) -> str:
    """The remedy for a misspelt word: the nearest of the `known` ones, and the full choice."""
    names = {str(name).lower(): str(name) for name in known}
    if not names:
        return "There is none to choose from."
    nearest = difflib.get_close_matches(str(word).lower()[:200], names, n=1, cutoff=0.5)
    choice = f"Choose from: {', '.join(list(names.values())[:30])}."
    return f"Did you mean '{names[nearest[0]]}'? {choice}" if nearest else choice


def real_number(name: str, value: object) -> float:
    """`value` as a finite float, or an InputError about `name`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            raise InputError(f"{name} is too large; give a number below 1e308.") from None
    raise InputError(f"{name} must be a finite number, not {value!r:.60}.")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`, or an InputError about `name`."""
    number = real_number(name, value)
    if not number.is_integer() or not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value}.")
    return int(number)


def tolerance(name: str, value: object) -> float:
    """`value` as a relative tolerance that double precision can meet."""
    number = real_number(name, value)
    if not 1e-14 <= number < 1:
        raise InputError(f"{name} must be at least 1e-14 and below 1, such as 1e-8, not {value}.")
    return number
