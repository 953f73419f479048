"""The measurements that a case names."""

from fracdolfinx.case.document.entries import about, data_keys, defined
from fracdolfinx.case.reader import Case
from fracdolfinx.fitting.measurements import Measurements
from fracdolfinx.io.measurements.series import read_series


def read_data(case: Case) -> dict[str, Measurements]:
    """The series that the case's observations name, each with its `account`. Collective."""
    series = {}
    for name, entry in case.data.items():
        with about(f"{case.name}: the data of {name!r:.60}"):
            with defined({key: p.guess for key, p in case.parameters.items() if not p.fitted}):
                entry = data_keys(entry) if isinstance(entry, dict) else entry
            entry = {"file": entry} if isinstance(entry, str) else entry
            series[name] = read_series(case.comm, entry, case.folder, negative_times=False)
    return series
