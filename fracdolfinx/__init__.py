"""Time-fractional diffusion on FEniCSx, in 1D, 2D and 3D, on one core or under MPI."""

from fracdolfinx import environment  # noqa: F401  # isort: skip

from mpi4py import MPI  # noqa: F401

from fracdolfinx import analysis, io, mesh
from fracdolfinx.boundary import Dirichlet, Neumann, Robin
from fracdolfinx.data import Nonlinear, Points, Separable, Time
from fracdolfinx.errors import InputError, SolveError
from fracdolfinx.methods.base import Report
from fracdolfinx.methods.bdf import BDF
from fracdolfinx.methods.krylov import Krylov
from fracdolfinx.methods.l1 import L1
from fracdolfinx.methods.spectral import Spectral
from fracdolfinx.problem import Problem
from fracdolfinx.solver import Evolution, Solution, eigenpairs, evolve, solve, sweep
from fracdolfinx.space.schemes import Galerkin, LumpedMass
from fracdolfinx.special import mittag_leffler

__version__ = "0.1.0"

__all__ = [
    "BDF",
    "L1",
    "Dirichlet",
    "Evolution",
    "Galerkin",
    "InputError",
    "Krylov",
    "LumpedMass",
    "Neumann",
    "Nonlinear",
    "Points",
    "Problem",
    "Report",
    "Robin",
    "Separable",
    "Solution",
    "SolveError",
    "Spectral",
    "Time",
    "analysis",
    "eigenpairs",
    "evolve",
    "io",
    "mesh",
    "mittag_leffler",
    "solve",
    "sweep",
]
