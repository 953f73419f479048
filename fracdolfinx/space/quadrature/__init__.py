"""Quadrature that adapts to the data.

`rule` builds points and weights for loads and coefficients, on simplices that it cuts along jumps.
It hands thin layers to `layers`, whose boxes can be divided across a layer alone. `squares` returns
only the norms of errors, which need far fewer digits.
"""
