"""Case files and measurements in; results and pictures out."""

from fracdolfinx.io.case import Case, read_case
from fracdolfinx.io.convergence import write_convergence
from fracdolfinx.io.convergence_plot import plot_rates
from fracdolfinx.io.fit import write_fit
from fracdolfinx.io.measurements import read_measurements
from fracdolfinx.io.plots import plot

__all__ = [
    "Case",
    "plot",
    "plot_rates",
    "read_case",
    "read_measurements",
    "write_convergence",
    "write_fit",
]
