"""Checkpoints of a stepping run, which any number of ranks can resume.

In the folder, state-N.bin holds the history, and outputs-N.bin the outputs so far, after a first
vector that tells where the unknowns lie. checkpoint.json names those two and holds all else. It is
replaced in one rename once they are on disk, so a kill leaves the old checkpoint or the new.
"""

import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx.io.results.adapted_mesh import adaptation_name
from fracdolfinx.io.results.vectors import VectorFiles
from fracdolfinx.linalg.matrices import total
from fracdolfinx.methods.interface import Outputs, Report, TimeMethod
from fracdolfinx.methods.stepping.fixed.l1 import L1
from fracdolfinx.methods.stepping.method import SteppingMethod
from fracdolfinx.space.discretization import Discretization
from fracdolfinx.space.system import System
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.errors import InputError, on_root
from fracdolfinx.support.files import json_text, replace_files, writing

_FORMAT = 2
_FIRST_FORMAT = 1  # it knew no adaptive method, one memory only, and no fluxes
_INDEX = "checkpoint.json"
_DATA = re.compile(r"(?:state|outputs)-(\d+)\.bin")
_START_AGAIN = "Leave out --resume to start again."


class Checkpoints:
    """The checkpoint in `folder`, for the case with this fingerprint. Collective.

    Args:
        every: The number of steps from one checkpoint to the next; None for as before, or never.
    """

    def __init__(
        self, folder: Path, fingerprint: str, discretization: Discretization, every: int | None
    ) -> None:
        self._folder, self._fingerprint, self._every = folder, fingerprint, every
        self._discretization, self._comm = discretization, discretization.system.comm
        self._saved: dict[str, Any] | None = None
        self._outputs: dict[str, Any] = {"file": None, "checksums": [], "error_estimates": []}

    def load(self) -> int | None:
        """Check the whole checkpoint, and return the steps that it holds; None if there is none."""
        saved = on_root(self._comm, self._read_index)
        if saved is None:
            return None
        self._saved, self._outputs = saved, saved["outputs"]
        self._every = self._every or saved["every"]
        try:
            state = saved["state"]
            self._state = self._files.read(self._folder / state["file"], state["checksums"])
            for number in range(1, len(self._outputs["checksums"])):
                self._read_output(number)
            then, now = self._read_output(0), self._positions()
        except OSError as error:
            raise self._damaged(error) from None
        moved = np.abs(then - now) > 1e-9 * np.abs(now).max(initial=1)
        if total(self._comm, moved.sum()):
            raise InputError(f"The checkpoint in {self._folder} has another mesh. {_START_AGAIN}")
        return saved["counts"]["steps"]

    @staticmethod
    def supports(method: TimeMethod) -> bool:
        """Whether the method takes steps, between which it can be saved."""
        return isinstance(method, SteppingMethod)

    def default_method(self) -> TimeMethod | None:
        """For a case that names none, the checkpoint's method, unless it is today's default."""
        is_old = self._saved and self._saved["format"] == _FIRST_FORMAT
        return L1(1000, grading="optimal") if is_old else None

    def evolve(
        self, method: TimeMethod, system: System, times: Floats, report: Report
    ) -> Iterator[Outputs]:
        """`method.evolve`: the outputs that the loaded checkpoint holds, then the rest."""
        assert isinstance(method, SteppingMethod)
        run, count = method.start(system, times, report), len(times)
        estimates = self._outputs["error_estimates"]
        derivatives = self._outputs.setdefault("derivatives", [])
        if self._saved:
            report.counts.update(self._saved["counts"])
            report.linear_solver = self._saved["linear_solver"]
            for row, estimate in enumerate(estimates):
                of_stored = np.array(derivatives[row]) if derivatives else None
                yield Outputs.at(times[row], self._read_output(row + 1), estimate, of_stored)
            if len(estimates) == count:
                return
            run.restore(self._saved["run"], self._state)
            del self._state

        def after_step() -> None:
            if self._every and report.counts["steps"] % self._every == 0:
                self._save(*run.state(), report)

        for outputs in run.outputs(after_step):
            if self._every:
                self._append_outputs(row @ outputs.basis for row in outputs.coefficients)
                derivatives += [] if outputs.derivatives is None else outputs.derivatives.tolist()
                estimates += outputs.error_estimates
                if len(estimates) == count:  # the history is no longer needed
                    self._save(None, [], report)
            yield outputs

    def _save(self, numbers: dict[str, Any] | None, vectors: list[Floats], report: Report) -> None:
        self._append_outputs([])
        name = self._new_name("state")
        with writing(self._folder):
            checksums = self._files.write(self._folder / name, vectors)
        index = {
            "format": self._saved["format"] if self._saved else _FORMAT,
            "case": self._fingerprint,
            "every": self._every,
            "run": numbers,
            "state": {"file": name, "checksums": checksums},
            "outputs": self._outputs,
            "counts": report.counts,
            "linear_solver": report.linear_solver,
        }

        kept = name, self._outputs["file"], adaptation_name(self._fingerprint)

        def commit() -> None:
            replace_files(self._folder, {_INDEX: json_text({**index, "digest": _digest(index)})})
            for path in self._folder.iterdir():
                ours = _DATA.fullmatch(path.name) or path.match(f".{_INDEX}.*.draft")
                ours = ours or path.match(adaptation_name("*"))
                if ours and path.name not in kept:
                    path.unlink()

        on_root(self._comm, commit)

    def _append_outputs(self, vectors: Iterable[Floats]) -> None:
        """What a checkpoint counts as written is never written again."""
        outputs = self._outputs
        if outputs["file"] is None:
            outputs["file"] = self._new_name("outputs")
            vectors = itertools.chain([self._positions()], vectors)
        with writing(self._folder):
            path, start = self._folder / outputs["file"], len(outputs["checksums"])
            outputs["checksums"] += self._files.write(path, vectors, start)

    def _read_output(self, number: int) -> Floats:
        path, checksums = self._folder / self._outputs["file"], self._outputs["checksums"]
        return self._files.read(path, [checksums[number]], number)[0]

    def _new_name(self, kind: str) -> str:
        def choose() -> str:
            with writing(self._folder):
                self._folder.mkdir(exist_ok=True)
                matches = [_DATA.fullmatch(path.name) for path in self._folder.iterdir()]
            return f"{kind}-{1 + max((int(match[1]) for match in matches if match), default=0)}.bin"

        return on_root(self._comm, choose)

    def _read_index(self) -> dict[str, Any] | None:
        try:
            index = json.loads((self._folder / _INDEX).read_bytes())
            version, digest = index["format"], index.pop("digest", None)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            raise self._damaged(f"{_INDEX} cannot be read") from None
        if version not in (_FIRST_FORMAT, _FORMAT):
            raise InputError(
                f"The checkpoint in {self._folder} has format {version!r:.20}, and this version "
                f"reads formats up to {_FORMAT}. Resume with the version that wrote it."
            )
        if digest != _digest(index):
            raise self._damaged(f"{_INDEX} is altered")
        if index["case"] != self._fingerprint:
            raise InputError(
                f"The checkpoint in {self._folder} is from a different case. Resume with the same "
                "case file, mesh and --set, or leave out --resume to start again."
            )
        return index

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"The checkpoint in {self._folder} is damaged: {cause}. {_START_AGAIN}")

    def _positions(self) -> Floats:
        return self._discretization.unknown_positions() @ np.sqrt([1.0, 2.0, 3.0])

    @cached_property
    def _files(self) -> VectorFiles:
        unknowns = self._discretization.constraints.unknowns
        return VectorFiles(self._comm, unknowns.input_order()[unknowns.free])


def _digest(index: dict[str, Any]) -> str:
    return hashlib.sha256(json_text(index).encode()).hexdigest()
