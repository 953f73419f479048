"""Exact solutions, norms, the paper's discrete operators, and convergence studies."""

from fracdolfinx.analysis.norms import h1_seminorm, integral, l2_norm
from fracdolfinx.analysis.probes import Probes

__all__ = ["Probes", "h1_seminorm", "integral", "l2_norm"]
