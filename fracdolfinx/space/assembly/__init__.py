"""Matrices and vectors on the nodes of one function space."""
