"""Observations as rows on the unknowns of a `System`."""
