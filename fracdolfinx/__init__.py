"""Time-fractional diffusion on FEniCSx."""

from mpi4py import MPI  # noqa: F401
