"""Space: from a problem to matrices and vectors."""
