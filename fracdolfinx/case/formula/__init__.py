"""Formulas in x, y, z, t and u. They are parsed into trees, and never executed."""
