"""Case files and measurements in; results and pictures out."""

from fracdolfinx.io.case import Case, read_case
from fracdolfinx.io.measurements import read_measurements

__all__ = ["Case", "read_case", "read_measurements"]
