"""What is measured of a solution: probes, means, integrals, fluxes and norms."""
