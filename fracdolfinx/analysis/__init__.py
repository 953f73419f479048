"""Norms, exact solutions, the paper's discrete operators, convergence studies and fits."""

from fracdolfinx.support.exports import export_lazily

export_lazily(__name__)
