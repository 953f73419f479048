"""The versions of what we run on, and whether we can."""

import functools
import platform
import sys

_DOLFINX = "0.11"
_REMEDY = "Install one that is: from conda-forge, or on Linux by pip install dolfinx-solver-real."


@functools.cache
def check_dolfinx() -> None:
    """Raise one clear ImportError unless DOLFINx is of the version and the kind that we need."""
    needed = f"fracdolfinx needs DOLFINx {_DOLFINX}, built with PETSc for real double precision"
    if fault := _fault_of_dolfinx():
        raise ImportError(f"{needed}, but {fault}. {_REMEDY}") from None


def _fault_of_dolfinx() -> str | None:
    try:
        import dolfinx
        import numpy as np
    except ImportError as error:
        return f"cannot import it: {error}"
    if dolfinx.__version__.split(".")[:2] != _DOLFINX.split("."):
        return f"this is DOLFINx {dolfinx.__version__}"
    if not dolfinx.has_petsc4py:
        return "this one has no PETSc"
    scalar = np.dtype(dolfinx.default_scalar_type)
    return None if scalar == np.float64 else f"this one computes in {scalar.name}"


def versions() -> dict[str, str]:
    from mpi4py import MPI

    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    vendor, release = MPI.get_vendor()
    return {
        "fracdolfinx": sys.modules["fracdolfinx"].__version__,
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "MPI": f"{vendor} {'.'.join(map(str, release))}",
        "NumPy": np.__version__,
        "Python": platform.python_version(),
    }
