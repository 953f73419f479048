"""Exact solutions, errors, convergence studies and the paper's discrete operators."""
