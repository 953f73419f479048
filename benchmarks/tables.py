"""What it costs to read a long table of measurements, against `csv.reader` and `float`."""

import csv
import tempfile
import time
import timeit
from pathlib import Path

from mpi4py import MPI

import fracdolfinx as fd

ROWS = 100_000


def plain_sum(path: Path) -> float:
    with path.open() as file:
        rows = csv.reader(file)
        next(rows)
        return sum(float(t) + float(level) for t, level in rows)


def our_sum(path: Path) -> float:
    series = fd.io.read_series(MPI.COMM_SELF, {"file": path})
    return float(series.times.sum() + series.values.sum())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "levels.csv")
        table.write_text("Time,Level\n" + "".join(f"{t},{t / 4}\n" for t in range(ROWS)))
        if our_sum(table) != plain_sum(table):
            raise SystemExit("The table was misread.")
        ours, plain = (
            min(
                timeit.repeat(
                    "read(table)", "import gc; gc.enable()", time.process_time, 3, 1, names
                )
            )
            for names in ({"read": read, "table": table} for read in (our_sum, plain_sum))
        )
    print(f"{ROWS:,} rows take {ours / plain:.1f} times as long as csv.reader and float")
