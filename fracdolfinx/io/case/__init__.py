"""Case files: a problem and the way to solve it, in TOML."""

from fracdolfinx.io.case.reader import Case, read_case

__all__ = ["Case", "read_case"]
