"""A fit, or a comparison of fits, as one HTML page that needs no network."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

import numpy as np

from fracdolfinx.fitting.result import FitResult
from fracdolfinx.fitting.summary import interval, notes, rounded, side_by_side, with_unit
from fracdolfinx.support.display import TextTable
from fracdolfinx.support.versions import versions

type Equations = Mapping[str, Sequence[tuple[str, str]]]
"""For each case, the labelled lines that describe its equation."""

# More rows than this would make the page slow to open. readings.csv has them all.
_MOST_READINGS = 2000
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem } h3 { font-size: 1rem }
.verdict { background: #eef4fb; border-left: 4px solid #1f77b4; padding: .8rem 1rem }
.table { overflow-x: auto } img { max-width: 100% } summary { cursor: pointer }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; white-space: nowrap }
th { border-bottom: 1px solid #1c2128 } td { border-bottom: 1px solid #e3e6ea }
dl { display: grid; grid-template-columns: fit-content(35%) 1fr; gap: .1rem 1.4rem }
dt { color: #57606a } dd { margin: 0 }
</style>"""
_GENERAL_EQUATION = [
    ("equation", "S 𝒟u + w·∇u + ∇·(d u) − ∇·(k∇u) + c u = f, or the weak form that was given"),
    ("terms", "as the Python function makes them from the parameters"),
]
_MEMORIES = [
    ("fractional", "the equation as it is written"),
    ("classical", "∂u/∂t in place of its memory"),
    (
        "exchange",
        "∂u/∂t + β ∂m/∂t in place of its memory, where the immobile store follows "
        "∂m/∂t = ω (u − m), with β = exchange_capacity and ω = exchange_rate",
    ),
]
_METHOD = (
    "The estimates are those of least squares. Errors and intervals allow for noise that is "
    "correlated or uneven in size, and take the model to be linear near the fit."
)
_RANKING = (
    "ΔAIC is Akaike's criterion, under the noise that the intervals allow for, less that of the "
    "best model. Models within 4 of the lowest are not told apart, and of those the one with the "
    "fewest parameters is called best. The weights are Akaike's."
)


def report_page(
    title: str,
    models: Mapping[str, FitResult],
    verdict: str,
    picture: bytes,
    equations: Equations,
    whole: FitResult | None = None,
) -> str:
    """The page for these models, the best first. `whole` is the fit that holds them as rivals."""
    best, table = next(iter(models.values())), side_by_side(models, "")
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    warnings = [
        f"{name}: {message}" if len(models) > 1 else message
        for name, fit in models.items()
        for message in fit.warnings
    ]
    parts = [
        f"{_HEAD}<title>{escape(title)}</title></head><body>{_marked('h1', title)}",
        f'<p class="verdict">{escape(verdict)}</p>' if verdict else "",
        _marked("h2", "The models side by side" if len(models) > 1 else "The fit"),
        _marked("p", f"{table.title}. {_RANKING * (len(models) > 1)}"),
        _table(table.columns),
        f'<p><img alt="The readings, the fits and their residuals" src="{source}"></p>',
        _marked("h2", "Warnings"),
        _list(warnings) if warnings else _marked("p", "None."),
        _marked("h2", "Parameters"),
        _marked("p", _METHOD),
        *(part for name, fit in models.items() for part in _parameters(name, fit)),
        _marked("h2", "The equation"),
        *(_marked("h3", name) + _definitions(lines) for name, lines in equations.items()),
        "" if equations else _definitions(_GENERAL_EQUATION),
        _marked("h3", "The three models") + _definitions(_MEMORIES) if whole and whole.best else "",
        _marked("h2", "The data"),
        _definitions((n, each.account or f"{len(each)} readings") for n, each in best.data.items()),
        _marked("h2", "Residuals"),
        _list(notes(whole or best)),
        _residuals(models, whole or best),
        _marked("h2", "Versions"),
        _definitions(versions().items()),
        "</body></html>\n",
    ]
    return "\n".join(filter(None, parts))


def _parameters(model: str, fit: FitResult) -> Iterator[str]:
    estimates = fit.parameters | fit.derived
    errors = [each.standard_error for each in estimates.values()]
    columns = [
        ("", [name + " (derived)" * (name in fit.derived) for name in estimates]),
        ("value", [rounded(each.value, each.standard_error) for each in estimates.values()]),
        ("unit", [fit.parameter_units.get(name, "") for name in estimates]),
        ("standard error", [rounded(e, e) if np.isfinite(e) else "not bounded" for e in errors]),
        ("95% interval", [interval(each) for each in estimates.values()]),
    ]
    if profiled := fit.profile_intervals:
        cells = [interval(e, profiled[n]) if n in profiled else "" for n, e in estimates.items()]
        columns.append(("by profile likelihood", cells))
    yield _marked("h3", model)
    yield _table(columns)
    if fit.undetermined:
        yield _marked("p", f"Free to wander: {', '.join(fit.undetermined)}.")
    if held := [name for name in fit.values if name not in estimates]:
        words = [f"{n} = {fit.values[n]:g} {fit.parameter_units.get(n, '')}".strip() for n in held]
        yield _marked("p", f"Held: {', '.join(words)}.")


def _residuals(models: Mapping[str, FitResult], fit: FitResult) -> str:
    """Each reading less each model, in a table that is folded away."""
    readings = {key: column[:_MOST_READINGS] for key, column in fit.readings.items()}
    columns = [("series", readings["series"].tolist())]
    for key in [key for key in ("t", "x", "y", "z", "measured", "sd") if key in readings]:
        heading = with_unit(key, fit.time_unit * (key == "t"))
        columns.append((heading, [f"{x:g}" if np.isfinite(x) else "" for x in readings[key]]))
    for name, each in models.items():
        residuals = each.readings["residual"][:_MOST_READINGS]
        columns.append((f"less {name}", [f"{number:.3g}" for number in residuals]))
    shown = "Each" if fit.count <= _MOST_READINGS else f"Each of the first {_MOST_READINGS:,}"
    heading = _marked("summary", f"{shown} of the {fit.count:,} readings, less each model")
    return f"<details>{heading}{_table(columns)}</details>"


def _marked(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_marked('li', item) for item in items)}</ul>"


def _definitions(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(_marked('dt', key) + _marked('dd', text) for key, text in pairs)}</dl>"


def _table(columns: Sequence[tuple[str, Sequence[str]]]) -> str:
    return f'<div class="table">{TextTable(columns).html()}</div>'
