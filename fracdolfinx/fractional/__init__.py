"""Memories, Mittag-Leffler functions and Laplace inversion, in NumPy alone."""
