"""Integrals of data that may jump inside cells."""
