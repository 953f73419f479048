"""Species, interfaces between regions, and stirred reservoirs, as a problem states them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Any

from fracdolfinx.problem.data import Data
from fracdolfinx.support.errors import InputError, suggest


@dataclass(frozen=True, kw_only=True)
class Species:
    """One of several fields. Each argument is that of `Problem`, whose value is its default.

    In `Nonlinear` data, u is then a dict of the fields by name, with the species' own under "u"
    as well. Sources that are linear in those fields keep the problem on the fast path. A species
    with `diffusivity=0` and no flow is immobile, and takes no boundary condition.
    """

    alpha: Data = None
    initial: Data = None
    initial_rate: Data = None
    source: Data = None
    diffusivity: Data = None
    reaction: Data = None
    storage: Data = None
    content: Data = None
    velocity: Data = None
    drift: Data = None
    tempering: Data = None
    exchange: Mapping[str, Data] | None = None


@dataclass(frozen=True)
class Interface:
    """Where two regions meet, and u may jump. The total flux is continuous there.

    Args:
        between: The regions a and b, by name or number.
        partition: K > 0. At equilibrium u_b = K u_a.
        permeance: h ≥ 0, as any data in x. The flux per area from a to b is h (u_a − u_b/K). Left
            out, there is no resistance, and u_b = K u_a at all times.
        species: The one species for which it holds. Left out: all.
    """

    between: Sequence[str | int]
    _: KW_ONLY
    partition: float = 1.0
    permeance: Data = None
    species: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "between", two_regions(self.between))


@dataclass(frozen=True)
class Reservoir:
    """A well-stirred volume with the one value U: C 𝒟U + c U = (all that flows in) + f.

    A `ReservoirWall` among the boundary conditions joins it to the domain.

    Args:
        capacity: C > 0, such as its volume.
        initial: U(0).
        source: f: a number, a function of an array of times, a `Signal`, or a list of those.
        reaction: c.
        alpha: The order of its own memory, such as 1 for a real tank. Left out, it has the
            problem's whole memory, with any tempering and exchange.
        initial_rate: U′(0), for orders above 1.
    """

    capacity: float
    _: KW_ONLY
    initial: float = 0.0
    source: Data = 0
    reaction: float = 0.0
    alpha: Data = None
    initial_rate: float = 0.0


def two_regions(between: Any) -> tuple[str | int, str | int]:
    """The value of `between`, checked."""
    pair = tuple(between) if isinstance(between, list | tuple) else ()
    if len(pair) != 2 or pair[0] == pair[1] or not all(type(each) in (str, int) for each in pair):
        raise InputError(
            f"between cannot be {between!r:.60}. Name two different regions, as in "
            "['patch', 'skin']."
        )
    return pair


def as_instance[T](kind: type[T], given: Any) -> T:
    """An instance of one of the classes above, which may be given as a dict of its arguments."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            f"Give {kind.__name__}(...) or a dict of its arguments, not {given!r:.60}."
        )
    defaults = {field.name: field.default for field in fields(kind)}  # type: ignore[arg-type]
    for key in given.keys() - defaults:
        raise InputError(f"{kind.__name__} has no argument {key!r:.60}. {suggest(key, defaults)}")
    for key in defaults.keys() - given:
        if defaults[key] is MISSING:
            raise InputError(f"{kind.__name__} needs the argument '{key}'; add it.")
    return kind(**given)


def by_name[T](kind: type[T], given: Any, key: str) -> dict[str, T]:
    """Instances under their names, as `species` and `reservoirs` take them."""
    if given is None:
        return {}
    is_name = lambda name: isinstance(name, str) and name.strip() and name.isprintable()  # noqa: E731
    if not isinstance(given, Mapping) or not all(map(is_name, given)):
        raise InputError(
            f"{key} cannot be {given!r:.60}. Give a dict by name, as in "
            f"{{'first': {kind.__name__}(...)}}."
        )
    return {name: as_instance(kind, each) for name, each in given.items()}
