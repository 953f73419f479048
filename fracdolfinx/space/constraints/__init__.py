"""The map u = P U + g(t) from the unknowns to the nodal values, and what goes into it."""
