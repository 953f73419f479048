"""Show how a fit is going, and keep its best values in case it is interrupted."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from fracdolfinx.fitting.models.experiment import Values
from fracdolfinx.fitting.optimisation.descent import Listener
from fracdolfinx.fitting.readings import Readings
from fracdolfinx.support.arrays import Floats
from fracdolfinx.support.progress import progress

type Saver = Callable[[dict[str, Values]], str]
"""Writes the best values of each model, with no help from other ranks, and says where."""

# Seconds between two savings. A fit that is killed outright loses no more than these.
_SAVING_INTERVAL = 3

_log = logging.getLogger(__name__)


class FitProgress:
    """Hears of every trial.

    Attributes:
        best: The values with the least misfit so far, by name of the model.
    """

    def __init__(self, bar: tqdm, readings: Readings, save: Saver | None) -> None:
        self.best: dict[str, Values] = {}
        self._bar, self._readings, self._save = bar, readings, save
        self._misfits: dict[str, float] = {}
        self._saved_at, self._is_saved = time.monotonic(), True

    def listener(self, model: str) -> Listener:
        """For the trials of the model of this name."""

        def hear(values: Values, predicted: Floats) -> None:
            with np.errstate(over="ignore"):
                misfit = self._readings.misfit(predicted)
            if misfit < self._misfits.get(model, np.inf):
                self.best[model], self._misfits[model], self._is_saved = values, misfit, False
                self._bar.set_postfix_str(f"rms {self._readings.rms(predicted):.3g}", False)
            self._bar.set_description_str(f"Fitting the {model} model", False)
            self._bar.update()
            is_due = time.monotonic() > self._saved_at + _SAVING_INTERVAL
            if self._save and is_due and not self._is_saved:
                self._save(self.best)
                self._saved_at, self._is_saved = time.monotonic(), True

        return hear


@contextmanager
def fit_progress(comm: MPI.Comm, readings: Readings, save: Saver | None) -> Iterator[FitProgress]:
    """A progress bar for the block. If that is interrupted, the best values are told and saved."""
    save = save if comm.rank == 0 else None
    with progress(comm, "Fitting", unit="trial") as bar:
        heard = FitProgress(bar, readings, save)
        try:
            yield heard
        except KeyboardInterrupt as interruption:
            lines = [
                f"The best values so far, {model} model: "
                + ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
                for model, values in heard.best.items()
            ]
            for line in [*lines, save(heard.best)] if save and lines else lines:
                interruption.add_note(line)
                _log.info(line)
            raise
