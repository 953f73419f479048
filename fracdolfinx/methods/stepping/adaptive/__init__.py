"""Steps that follow a tolerance: the discontinuous Galerkin method in time."""
