"""Fit rival cases to the same readings, and rank them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracdolfinx.accuracy.trials import quiet
from fracdolfinx.case.experiments import Settings, case_experiment
from fracdolfinx.case.fitted import statement
from fracdolfinx.case.fitting import File, fit, named_sources
from fracdolfinx.case.reader import Case
from fracdolfinx.fitting.comparison import compare_fits, matched_series
from fracdolfinx.fitting.result import Comparison, FitResult
from fracdolfinx.io.results.fit import COMPARISON_FILES, comparison_files
from fracdolfinx.support.errors import InputError, on_root, suggest
from fracdolfinx.support.files import check_folder, replace_files

type Rival = Case | File | FitResult


def compare(
    models: Sequence[Rival] | Mapping[str, Rival],
    *,
    fix: Collection[str] = (),
    out: File | None = None,
) -> Comparison:
    """Fit rival models to the same readings, and rank them by Akaike's criterion. Collective.

    Args:
        models: Cases or their files, each fitted as it is written; or results of `fit`, which is
            how functions take part. In a list they are named by file stem; a dict names them.
        fix: The names of parameters to hold at their guess, in the cases that have them.
        out: A folder for `comparison.json`, `comparison.png` and `comparison.html`.
    """
    if not isinstance(models, list | tuple | Mapping) or len(models) < 2:
        raise InputError("Give two or more models to compare, as in ['a.toml', 'b.toml'].")
    sources: dict[str, Any]
    if isinstance(models, Mapping):
        sources = {str(name): named_sources([each]).popitem()[1] for name, each in models.items()}
    else:
        sources = named_sources(models)
    for each in sources.values():
        if not isinstance(each, Case | FitResult):
            raise InputError(f"Give cases, their files or results of fit, not {each!r:.60}.")
    cases = {name: each for name, each in sources.items() if isinstance(each, Case)}
    known = [key for case in cases.values() for key in case.parameters]
    for name in (fix := [fix] if isinstance(fix, str) else fix):
        if name not in known:
            raise InputError(f"There is no parameter {name!r:.60} to fix. {suggest(name, known)}")
    data = {
        name: case_experiment(each, None, Settings()).series if name in cases else each.data
        for name, each in sources.items()
    }
    matched_series(data)
    comm = next((case.comm for case in cases.values()), MPI.COMM_WORLD)
    if out is not None:
        check_folder(comm, Path(out), COMPARISON_FILES)
    for name, case in cases.items():
        held = [key for key in fix if key in case.parameters]
        with quiet():
            sources[name] = fit(case, data=data[name], fix=held, rivals=False)
        for message in sources[name].warnings:
            warnings.warn(f"{name}: {message}", stacklevel=2)
    comparison = compare_fits(sources)
    if out is not None:
        equations = {name: statement(case) for name, case in cases.items()}
        on_root(comm, lambda: replace_files(Path(out), comparison_files(comparison, equations)))
    return comparison
