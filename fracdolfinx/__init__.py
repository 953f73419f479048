"""Time-fractional diffusion on FEniCSx, in 1D, 2D and 3D, on one core or under MPI."""

from fracdolfinx.support import environment  # noqa: F401  # isort: skip

from mpi4py import MPI  # noqa: F401

from fracdolfinx.compatibility.paths import allow_old_paths
from fracdolfinx.support.exports import export_lazily

__version__ = "0.2.0"

export_lazily(__name__)
allow_old_paths()
