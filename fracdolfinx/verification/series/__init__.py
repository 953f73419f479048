"""The exact solution on the unit interval, square and cube, as a series with a known tail."""
