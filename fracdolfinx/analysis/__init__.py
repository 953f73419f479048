"""Exact solutions, norms, the paper's discrete operators, and convergence studies."""

from fracdolfinx.analysis.convergence import ConvergenceStudy, converge
from fracdolfinx.analysis.error import Errors, error_norms, gradient_error, midpoint_error
from fracdolfinx.analysis.fitting.estimation import Fit, fit
from fracdolfinx.analysis.lumping import quadrature_error_norm
from fracdolfinx.analysis.norms import h1_seminorm, integral, l2_norm
from fracdolfinx.analysis.operators import DiscreteOperators
from fracdolfinx.analysis.probes import Probes
from fracdolfinx.analysis.recovery import recovered_gradient
from fracdolfinx.analysis.series.exact import ExactSolution

__all__ = [
    "ConvergenceStudy",
    "DiscreteOperators",
    "Errors",
    "ExactSolution",
    "Fit",
    "Probes",
    "converge",
    "error_norms",
    "fit",
    "gradient_error",
    "h1_seminorm",
    "integral",
    "l2_norm",
    "midpoint_error",
    "quadrature_error_norm",
    "recovered_gradient",
]
