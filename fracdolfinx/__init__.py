"""Time-fractional diffusion on FEniCSx, in 1D, 2D and 3D, on one core or under MPI."""

from fracdolfinx.compatibility.paths import allow_old_paths
from fracdolfinx.support.environment import prepare
from fracdolfinx.support.exports import export_lazily

__version__ = "0.3.0"

prepare()
export_lazily(__name__)
allow_old_paths()
